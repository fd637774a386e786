"""Usage as scans found it, its history, and the reports since."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from sqlalchemy import delete, func, select, update
from sqlalchemy.orm import Session

from lotkeeper.lots.counts import Count
from lotkeeper.lots.protection import Hold
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.protocol import SeenEntry
from lotkeeper.store.bulk import insert_rows
from lotkeeper.store.models import CountRow, FillSample, ReportRow, UsageRow, UsageSample, VolumeRow
from lotkeeper.store.values import MergedReport

_FIGURES = (UsageRow.bytes, UsageRow.objects, UsageRow.bytes_being_written, UsageRow.objects_being_written)


class StoredReport(NamedTuple):
    time: int
    id: int
    content: MergedReport


def of_volume(session: Session, volume_id: int) -> dict[str, Tally]:
    rows = session.execute(select(UsageRow.lot, *_FIGURES).filter_by(volume_id=volume_id))
    return {lot: Tally(*figures) for lot, *figures in rows}


def of_volumes(session: Session, volume_ids: Collection[int]) -> dict[int, dict[str, Tally]]:
    """By volume, and then by lot."""
    query = select(UsageRow.volume_id, UsageRow.lot, UsageRow.bytes, UsageRow.objects)
    found: dict[int, dict[str, Tally]] = {volume_id: {} for volume_id in volume_ids}
    for volume_id, lot, size, objects in session.execute(query.where(UsageRow.volume_id.in_(volume_ids))):
        found[volume_id][lot] = Tally(size, objects)
    return found


def replace(session: Session, volume_id: int, lots: Mapping[str, Tally], now: int) -> None:
    """Also adds a sample to the history of each lot whose usage changed."""
    old = of_volume(session, volume_id)
    session.execute(delete(UsageRow).filter_by(volume_id=volume_id))
    rows = [(volume_id, lot, *tally) for lot, tally in lots.items() if any(tally)]
    insert_rows(session, (UsageRow.volume_id, UsageRow.lot, *_FIGURES), rows)
    samples = []
    for lot in old.keys() | lots.keys():
        before = old.get(lot, EMPTY)
        after = lots.get(lot, EMPTY)
        if (before.bytes, before.objects) != (after.bytes, after.objects):
            samples.append((volume_id, now, lot, after.bytes, after.objects))
    columns = (UsageSample.volume_id, UsageSample.time, UsageSample.lot, UsageSample.bytes, UsageSample.objects)
    insert_rows(session, columns, samples)
    mark_changed(session, volume_id)


def _count_row(session: Session, volume_id: int) -> CountRow:
    row = session.get(CountRow, volume_id) or CountRow(volume_id=volume_id, parts={}, linked=[], entries=[])
    session.add(row)
    return row


def keep_count(session: Session, volume: VolumeRow, count: Count) -> None:
    row = _count_row(session, volume.id)
    row.parts = dict(count.parts)
    row.lots_digest = ""
    volume.count_revision += 1


def counts_by_lot(session: Session, volume_ids: Collection[int], lots_digest: str) -> dict[int, dict[str, Tally]]:
    """Of the volumes whose counts have been shared out among these lots."""
    query = select(CountRow.volume_id, CountRow.lots).where(CountRow.volume_id.in_(volume_ids))
    return dict(session.execute(query.filter_by(lots_digest=lots_digest)).all())


def keep_count_by_lot(session: Session, volume_id: int, lots_digest: str, lots: dict[str, Tally]) -> None:
    session.execute(update(CountRow).filter_by(volume_id=volume_id).values(lots=lots, lots_digest=lots_digest))


def keep_linked(session: Session, volume_id: int, linked: list[Hold]) -> None:
    _count_row(session, volume_id).linked = linked


def keep_entries(session: Session, volume_id: int, entries: list[SeenEntry]) -> None:
    _count_row(session, volume_id).entries = entries


def entries_on(session: Session, volume_id: int) -> list[SeenEntry]:
    return session.scalar(select(CountRow.entries).filter_by(volume_id=volume_id)) or []


def count_of(session: Session, volume_id: int) -> Count:
    return Count(session.scalar(select(CountRow.parts).filter_by(volume_id=volume_id)) or {})


def linked_on(session: Session, volume_id: int) -> list[Hold]:
    return session.scalar(select(CountRow.linked).filter_by(volume_id=volume_id)) or []


def mark_changed(session: Session, volume_id: int) -> None:
    """Also locks the volume's row, so that its reports get their ids in the order of their commits."""
    statement = update(VolumeRow).filter_by(id=volume_id).values(revision=VolumeRow.revision + 1)
    session.execute(statement, execution_options={"synchronize_session": False})


def add_report(session: Session, volume_id: int, key: str, time: int, content: MergedReport) -> bool:
    """False if that report is there already."""
    mark_changed(session, volume_id)
    if session.scalar(select(ReportRow.id).filter_by(volume_id=volume_id, key=key)):
        return False
    session.add(ReportRow(volume_id=volume_id, key=key, time=time, content=content))
    return True


def reports(session: Session, volume_id: int, after_time: int, after_id: int = 0) -> list[StoredReport]:
    """In the order of their times."""
    query = select(ReportRow.time, ReportRow.id, ReportRow.content).filter_by(volume_id=volume_id)
    query = query.where(ReportRow.time > after_time, ReportRow.id > after_id).order_by(ReportRow.time, ReportRow.id)
    return [StoredReport(*row) for row in session.execute(query)]


def last_report(session: Session, volume_id: int, key_prefix: str, after_time: int) -> MergedReport | None:
    query = select(ReportRow.content).filter_by(volume_id=volume_id).where(ReportRow.time > after_time)
    return session.scalar(query.where(ReportRow.key.startswith(key_prefix)).order_by(ReportRow.id.desc()).limit(1))


def fill_history(session: Session, volume_id: int, since: int, most: int) -> list[FillSample]:
    """Where there are more than `most`, every so many, and the last."""
    chosen = (FillSample.volume_id == volume_id, FillSample.time >= since)
    count = session.scalar(select(func.count()).select_from(FillSample).where(*chosen)) or 0
    step = count // most + 1
    rows = session.scalars(select(FillSample).where(*chosen).order_by(FillSample.id).execution_options(yield_per=1000))
    return [row for index, row in enumerate(rows) if index % step == 0 or index == count - 1]


def lot_history(session: Session, volume_ids: Iterable[int], lot: str, most: int) -> list[UsageSample]:
    query = select(UsageSample).filter_by(lot=lot).where(UsageSample.volume_id.in_(volume_ids))
    return list(session.scalars(query.order_by(UsageSample.id.desc()).limit(most)))
