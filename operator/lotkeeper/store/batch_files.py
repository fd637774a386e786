"""Writes and reads the files of batches. Real runs and dry runs each have a table, with the same columns."""

from collections.abc import Iterable
from typing import TypeVar

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from lotkeeper.lots.quantities import saturated
from lotkeeper.lots.stages import Stage
from lotkeeper.store.bulk import insert_rows
from lotkeeper.store.columns import path_bytes
from lotkeeper.store.models import BatchFileRow

RecordedFile = tuple[str, str, Stage, int, int, str]  # Its path, lot, stage, bytes, objects and kind of entry.
Row = TypeVar("Row", bound=BatchFileRow)


def write(
    session: Session, row: type[BatchFileRow], run_id: int, batch: int, now: int, files: Iterable[RecordedFile]
) -> None:
    """Record one batch in the table of `row`, replacing any earlier record of the same batch."""
    session.execute(delete(row).filter_by(run_id=run_id, batch=batch))
    same = (run_id, batch, now)
    columns = (row.run_id, row.batch, row.time, row.path, row.lot, row.stage, row.bytes, row.objects, row.entry_kind)
    rows = [
        (*same, path_bytes(path), lot, str(stage), saturated(size), *rest) for path, lot, stage, size, *rest in files
    ]
    insert_rows(session, columns, rows)


def page(session: Session, row: type[Row], run_id: int, after_id: int, limit: int, lot: str | None) -> list[Row]:
    """Return one page of a run's files from the table of `row`, for all lots or for one."""
    query = select(row).where(row.run_id == run_id, row.id > after_id)
    if lot is not None:
        query = query.filter_by(lot=lot)
    return list(session.scalars(query.order_by(row.id).limit(limit)))
