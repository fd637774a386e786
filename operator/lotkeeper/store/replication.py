"""Which files may lack a copy, which versions were evicted, and what each lot's last review found."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, and_, bindparam, case, delete, exists, false, func, or_, select, true, update
from sqlalchemy.orm import InstrumentedAttribute, Session

from lotkeeper.lots.versions import Version
from lotkeeper.protocol import BUCKETS, SHA256, bucket_of
from lotkeeper.store.bulk import insert_rows
from lotkeeper.store.columns import path_bytes
from lotkeeper.store.models import CopyTaskRow, EvictionRow, FileRow, ReplicationRow, VolumeRow
from lotkeeper.store.values import Replication

_MOST_STARTS = 200
_MOST_NEEDS = 50
_PATHS_AT_ONCE = 5000
_ROWS_IN_A_RANGE = 5000
_SHA256_LENGTH = len(SHA256) + 64


class CopyNeed(NamedTuple):
    """Files that are on one of the volumes `if_on` are to be on at least so many of the volumes `counted`."""

    if_on: frozenset[int]
    counted: frozenset[int]
    least: int


def starts_with(path: InstrumentedAttribute[Any], starts: Collection[str]) -> ColumnElement[bool]:
    """It may take in more paths, since it only narrows a search."""
    if len(starts) > _MOST_STARTS or "/" in starts:
        return true()
    return or_(false(), *(path.between(start, start + "\udcff\udcff") for start in sorted(starts)))


def _count_on(volume_ids: Collection[int]) -> ColumnElement[int]:
    return func.sum(case((FileRow.volume_id.in_(sorted(volume_ids)), 1), else_=0))


def unsettled_paths(
    session: Session, volume_ids: Collection[int], starts: Collection[str], needs: Mapping[CopyNeed, Collection[str]]
) -> list[str]:
    """Of the files and entries with those starts: the ones whose copies may differ, or that miss a need.

    Each need comes with the starts of the paths that it is for. The database does this for all files, so that a review
    need look at only a few.
    """
    row = FileRow
    copies = func.count()
    compared = func.count(case((func.length(row.checksum) == _SHA256_LENGTH, 1)))
    may_differ = and_(copies > 1, or_(compared < copies, func.min(row.checksum) != func.max(row.checksum)))
    missed = [
        and_(
            starts_with(row.path, its_starts),
            (copies if need.counted.issuperset(volume_ids) else _count_on(need.counted)) < need.least,
            true() if need.if_on.issuperset(volume_ids) else _count_on(need.if_on) > 0,
        )
        for need, its_starts in needs.items()
    ]
    is_item = or_(row.entry.is_(None), row.entry_files.is_not(None))
    query = select(row.path).where(row.volume_id.in_(volume_ids), is_item, starts_with(row.path, starts))
    query = query.group_by(row.path)
    if len(needs) <= _MOST_NEEDS:
        query = query.having(or_(may_differ, func.max(row.damage) > 0, *missed))
    query = query.where(row.bucket >= bindparam("start"), row.bucket < bindparam("end"))
    connection = session.connection()
    rows = connection.scalar(select(func.count()).where(row.volume_id.in_(volume_ids))) or 0
    return [path for bounds in bucket_ranges(rows) for path in connection.scalars(query, bounds).all()]


def bucket_ranges(rows: int) -> Iterator[dict[str, int]]:
    """Ranges of buckets. Grouping many small sets of rows in memory is twice as fast as sorting them all on disk."""
    width = max(BUCKETS * _ROWS_IN_A_RANGE // max(rows, 1), 1)
    for start in range(0, BUCKETS, width):
        yield {"start": start, "end": start + width}


def evictions(session: Session, policy_id: int, paths: Sequence[str]) -> dict[str, Version]:
    query = select(EvictionRow.path, EvictionRow.version).filter_by(policy_id=policy_id)
    found: dict[str, Version] = {}
    for start in range(0, len(paths), _PATHS_AT_ONCE):
        rows = session.connection().execute(query.where(EvictionRow.path.in_(paths[start : start + _PATHS_AT_ONCE])))
        found |= {path: Version.parse(version) for path, version in rows}
    return found


def _is_listed() -> ColumnElement[bool]:
    """Whether a volume of the eviction's policy has a file at its path."""
    volumes = select(VolumeRow.id).where(VolumeRow.policy_id == EvictionRow.policy_id).correlate(EvictionRow)
    row = FileRow
    return exists().where(row.volume_id.in_(volumes), row.bucket == EvictionRow.bucket, row.path == EvictionRow.path)


def evicted_paths(session: Session, policy_id: int) -> list[str]:
    """Those at which some volume still has a file."""
    return list(session.scalars(select(EvictionRow.path).filter_by(policy_id=policy_id).where(_is_listed())))


def add_evictions(session: Session, policy_id: int, versions: Mapping[str, Version]) -> None:
    earlier = evictions(session, policy_id, list(versions))
    if earlier:
        session.execute(delete(EvictionRow).filter_by(policy_id=policy_id).where(EvictionRow.path.in_(earlier)))
    rows = [
        (policy_id, path_bytes(path), bucket_of(path), str(version.joined(earlier.get(path, version))))
        for path, version in versions.items()
    ]
    insert_rows(session, (EvictionRow.policy_id, EvictionRow.path, EvictionRow.bucket, EvictionRow.version), rows)


def drop_finished_evictions(session: Session) -> None:
    """A copy that is under way may yet bring the version back."""
    is_finished = ~_is_listed() & EvictionRow.path.not_in(select(CopyTaskRow.path))
    session.execute(delete(EvictionRow).where(is_finished), execution_options={"synchronize_session": False})


def rename_writer(session: Session, policy_id: int, old: int, new: int) -> None:
    """In each of the policy's versions."""
    volumes = select(VolumeRow.id).filter_by(policy_id=policy_id)
    for table, is_of_the_policy in (
        (FileRow, FileRow.volume_id.in_(volumes)),
        (CopyTaskRow, CopyTaskRow.volume_id.in_(volumes)),
        (EvictionRow, EvictionRow.policy_id == policy_id),
    ):
        chosen = update(table).where(is_of_the_policy, table.version.contains(f" {old}:"))
        session.connection().execute(chosen.values(version=func.replace(table.version, f" {old}:", f" {new}:")))


def reports(session: Session, policy_id: int, lots: Iterable[str] | None = None) -> dict[str, Replication]:
    query = select(ReplicationRow.lot, ReplicationRow.report).filter_by(policy_id=policy_id)
    query = query if lots is None else query.where(ReplicationRow.lot.in_(list(lots)))
    return dict(session.execute(query.order_by(ReplicationRow.lot)).all())


def keep_reports(session: Session, policy_id: int, by_lot: Mapping[str, Replication]) -> None:
    rows = {row.lot: row for row in session.scalars(select(ReplicationRow).filter_by(policy_id=policy_id))}
    for lot in rows.keys() - by_lot.keys():
        session.delete(rows[lot])
    for lot, report in by_lot.items():
        if lot not in rows:
            session.add(ReplicationRow(policy_id=policy_id, lot=lot, report=report))
        elif rows[lot].report != report:
            rows[lot].report = report
