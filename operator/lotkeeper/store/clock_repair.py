"""Corrects the stored times of a policy after the clock has jumped.

History keeps its times, since a clock that has gone back may itself be the wrong one.
"""

from sqlalchemy import ColumnElement, select, update
from sqlalchemy.orm import InstrumentedAttribute, Session

from lotkeeper.lots.times import HOUR, MAX_CLOCK_SKEW, SECOND
from lotkeeper.protocol import BATCH_SECONDS
from lotkeeper.store.database import Database
from lotkeeper.store.models import (
    CopyTaskRow,
    HoldRow,
    LotRow,
    PeerVolumeRow,
    ReportRow,
    RunRow,
    UseRow,
    VolumeRow,
)

MAX_BATCH_TIME = (BATCH_SECONDS + 10) * SECOND  # From the confirmation of a batch to its deadline.
_MAX_LEASE = HOUR


def _cap(
    session: Session,
    column: InstrumentedAttribute[int] | InstrumentedAttribute[int | None],
    latest: int,
    *conditions: ColumnElement[bool],
) -> bool:
    """Set the values that lie well after `latest` to that time, and return whether there were any."""
    statement = update(column.class_).where(column > latest + MAX_CLOCK_SKEW, *conditions).values({column: latest})
    return session.connection().execute(statement).rowcount > 0


def rewind_policy(session: Session, policy_id: int, now: int) -> None:
    """Bring back the times at which the volumes of peers were harvested."""
    of_policy = PeerVolumeRow.peer_id.in_(select(VolumeRow.id).filter_by(policy_id=policy_id))
    _cap(session, PeerVolumeRow.harvested_at, now, of_policy)
    _cap(session, PeerVolumeRow.compared_at, now, of_policy)


def rewind_batches(session: Session, policy_id: int, now: int) -> None:
    """Give every unsettled batch a deadline no later than that of a batch confirmed now."""
    of_policy = RunRow.volume_id.in_(select(VolumeRow.id).filter_by(policy_id=policy_id))
    _cap(session, RunRow.batch_deadline, now + MAX_BATCH_TIME, of_policy, RunRow.batch > RunRow.settled_batch)


def rewind_reports(session: Session, volume_id: int, now: int) -> bool:
    """Bring back the times of a volume's usage reports, and return whether any was in the future."""
    return _cap(session, ReportRow.time, now, ReportRow.volume_id == volume_id)


def rewind_copy_tasks(session: Session, volume_id: int, now: int) -> bool:
    """Bring back the times of a volume's copy tasks, and return whether any was in the future."""
    return _cap(session, CopyTaskRow.updated_at, now, CopyTaskRow.volume_id == volume_id)


def rewind_protection(session: Session, policy_id: int, now: int) -> None:
    """Bring back the times that keep files from being purged: those of deleted lots, leases, pins and reads."""
    _cap(session, LotRow.deleted_at, now, LotRow.policy_id == policy_id)
    of_policy = HoldRow.policy_id == policy_id
    _cap(session, HoldRow.expires_at, now + _MAX_LEASE, of_policy, ~HoldRow.is_pin)
    _cap(session, HoldRow.fitted_at, now, of_policy)
    _cap(session, UseRow.used_at, now, UseRow.policy_id == policy_id)


def extend_leases(database: Database, jump: int, now: int) -> None:
    """Give the locks and batches that were open before a forward jump of the clock the time that they had left."""
    with database.write() as session:
        for column, condition in (
            (HoldRow.expires_at, ~HoldRow.is_pin),
            (RunRow.batch_deadline, RunRow.batch > RunRow.settled_batch),
        ):
            was_open = column.between(now - jump, now - jump + _MAX_LEASE + MAX_CLOCK_SKEW)
            session.connection().execute(
                update(column.class_).where(condition, was_open).values({column: column + jump})
            )
