"""The files that dry runs would have deleted. They have a table of their own, so nothing takes them for deletions."""

from collections.abc import Collection, Iterable

from sqlalchemy import delete, exists, func, select
from sqlalchemy.orm import Session

from lotkeeper.lots.quantities import saturated
from lotkeeper.store.bulk import insert_rows
from lotkeeper.store.columns import path_bytes
from lotkeeper.store.models import PlannedRow, RunRow
from lotkeeper.store.runs import RecordedFile


def write_batch(session: Session, run_id: int, batch: int, now: int, files: Iterable[RecordedFile]) -> None:
    """Record one batch of a dry run, replacing any earlier record of the same batch."""
    session.execute(delete(PlannedRow).filter_by(run_id=run_id, batch=batch))
    row = PlannedRow
    same = (run_id, batch, now)
    columns = (row.run_id, row.batch, row.time, row.path, row.lot, row.stage, row.bytes, row.objects, row.entry_kind)
    rows = [
        (*same, path_bytes(path), lot, str(stage), saturated(size), *rest) for path, lot, stage, size, *rest in files
    ]
    insert_rows(session, columns, rows)


def runs_with_files(session: Session, volume_id: int) -> list[tuple[int, str]]:
    """Return the id and trigger of each of the volume's dry runs that has files on record, the latest first."""
    has_files = exists().where(PlannedRow.run_id == RunRow.id)
    query = select(RunRow.id, RunRow.trigger).where(RunRow.volume_id == volume_id, has_files)
    return [(run_id, trigger) for run_id, trigger in session.execute(query.order_by(RunRow.id.desc()))]


def drop_files(session: Session, run_ids: Collection[int], limit: int) -> None:
    """Remove up to `limit` of the rows of these dry runs."""
    if run_ids:
        some = select(PlannedRow.id).where(PlannedRow.run_id.in_(run_ids)).limit(limit)
        session.execute(
            delete(PlannedRow).where(PlannedRow.id.in_(some)), execution_options={"synchronize_session": False}
        )


def files_in(session: Session, run_id: int, after_id: int, limit: int, lot: str | None = None) -> list[PlannedRow]:
    """Return one page of a dry run's files, from all lots or from one."""
    query = select(PlannedRow).where(PlannedRow.run_id == run_id, PlannedRow.id > after_id)
    if lot is not None:
        query = query.filter_by(lot=lot)
    return list(session.scalars(query.order_by(PlannedRow.id).limit(limit)))


def count_objects(session: Session, run_id: int) -> int:
    """Return how many files the rows of a dry run stand for."""
    return int(session.scalar(select(func.sum(PlannedRow.objects)).filter_by(run_id=run_id)) or 0)
