"""The files that dry runs would have deleted. They have a table of their own, so nothing takes them for deletions."""

from collections.abc import Collection, Iterable

from sqlalchemy import delete, exists, func, select
from sqlalchemy.orm import Session

from lotkeeper.store import batch_files
from lotkeeper.store.batch_files import RecordedFile
from lotkeeper.store.models import PlannedRow, RunRow


def write_batch(session: Session, run_id: int, batch: int, now: int, files: Iterable[RecordedFile]) -> None:
    """Record one batch of a dry run, replacing any earlier record of the same batch."""
    batch_files.write(session, PlannedRow, run_id, batch, now, files)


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
    return batch_files.page(session, PlannedRow, run_id, after_id, limit, lot)


def count_objects(session: Session, run_id: int) -> int:
    """Return how many files the rows of a dry run stand for."""
    return int(session.scalar(select(func.sum(PlannedRow.objects)).filter_by(run_id=run_id)) or 0)
