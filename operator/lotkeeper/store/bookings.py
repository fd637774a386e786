"""Changes that a webhook admitted a moment ago, shared among replicas."""

from sqlalchemy import delete, select

from lotkeeper.store.database import Database
from lotkeeper.store.models import BookingRow, Json

_BOOKING_LOCK = -1


def book(database: Database, policy: str, lot: str, spec: Json, now: int, until: int) -> list[BookingRow]:
    """The policy's bookings in their order, the new one last. Every replica sees the same ones before it."""
    with database.write(_BOOKING_LOCK) as session:
        session.execute(delete(BookingRow).where(BookingRow.expires_at <= now))
        session.add(BookingRow(policy=policy, lot=lot, spec=spec, expires_at=until))
        return list(session.scalars(select(BookingRow).filter_by(policy=policy).order_by(BookingRow.id)))


def cancel(database: Database, booking_id: int) -> None:
    with database.write() as session:
        session.execute(delete(BookingRow).filter_by(id=booking_id))
