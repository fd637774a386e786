"""Keeps history from growing without end."""

from dataclasses import dataclass

from sqlalchemy import Select, delete, exists, func, select

from lotkeeper.lots.times import DAY, HOUR
from lotkeeper.protocol import ROUTINE_KINDS
from lotkeeper.store import chunks, holds, inventory, replication
from lotkeeper.store.database import Database
from lotkeeper.store.models import (
    DeletionRow,
    FillSample,
    FindingRow,
    LotRow,
    PlannedRow,
    PolicyRow,
    ReportRow,
    RunRow,
    UsageSample,
    UseRow,
    VolumeRow,
)

_ROWS_AT_ONCE = 50_000
_USES_KEPT_FOR = 365 * DAY


@dataclass(frozen=True)
class Retention:
    days: int = 30
    rows: int = 2_000_000  # in each table that has a row for a file or a sample


def prune(database: Database, retention: Retention, now: int) -> None:
    old = now - retention.days * DAY
    for table in (DeletionRow, PlannedRow, FindingRow, UsageSample, FillSample):
        while _trim(database, table, retention.rows):
            pass
    with database.write() as session:
        holds.drop_lapsed_locks(session, now)
        replication.drop_finished_evictions(session)
        for volume_id in session.scalars(_departed_volumes(old)).all():
            inventory.clear(session, volume_id)
        chunks.drop_those_of_ended_runs(session)
        for statement in (
            delete(RunRow).where(RunRow.finished_at < old),
            delete(RunRow).where(RunRow.finished_at < now - DAY, RunRow.kind.in_(ROUTINE_KINDS)),
            delete(UsageSample).where(UsageSample.time < old),
            delete(FillSample).where(FillSample.time < old),
            delete(ReportRow).where(ReportRow.time < now - 6 * HOUR),
            delete(UseRow).where(UseRow.used_at < now - _USES_KEPT_FOR),
            delete(LotRow).where(LotRow.deleted_at < old),
            delete(PolicyRow).where(PolicyRow.deleted_at < old),
        ):
            session.execute(statement)


def _departed_volumes(since: int) -> Select[int]:
    """Those that have left their policies. A marked one keeps its inventory for a while, in case it comes back."""
    has_history = exists().where(FillSample.volume_id == VolumeRow.id, FillSample.time >= since)
    return select(VolumeRow.id).where(VolumeRow.identity == "", VolumeRow.marker != "", ~has_history)


def _trim(
    database: Database, table: type[DeletionRow | PlannedRow | FindingRow | UsageSample | FillSample], most: int
) -> bool:
    """In small transactions, so that locks and purges are not kept waiting."""
    with database.write() as session:
        first, last = (session.scalar(select(end(table.id))) or 0 for end in (func.min, func.max))
        through = min(last - most, first + _ROWS_AT_ONCE) if last else -1
        if through >= first:
            session.execute(delete(table).where(table.id <= through))
        return through >= first
