"""Changes that a webhook admitted a moment ago, shared among replicas."""

from typing import NamedTuple

from sqlalchemy import delete, insert, select

from lotkeeper.lots.times import MAX_CLOCK_SKEW
from lotkeeper.store.database import Database
from lotkeeper.store.models import BookingRow

_BOOKING_LOCK = -1


class Booking(NamedTuple):
    id: int  # below zero for one that is not in the database
    lot: str
    spec_text: str
    expires_at: int


def book(database: Database, policy: str, lot: str, spec: str, now: int, until: int) -> list[Booking]:
    """The policy's bookings, the new one last. Every replica sees the same order."""
    query = select(BookingRow.id, BookingRow.lot, BookingRow.spec, BookingRow.expires_at).filter_by(policy=policy)
    with database.write(_BOOKING_LOCK, durable=False) as session:
        connection = session.connection()
        # A booking that was made while the clock was ahead would never lapse.
        connection.execute(delete(BookingRow).where(~BookingRow.expires_at.between(now + 1, until + MAX_CLOCK_SKEW)))
        connection.execute(insert(BookingRow), {"policy": policy, "lot": lot, "spec": spec, "expires_at": until})
        return list(map(Booking._make, connection.execute(query.order_by(BookingRow.id))))


def cancel(database: Database, booking_id: int) -> None:
    with database.write(durable=False) as session:
        session.execute(delete(BookingRow).filter_by(id=booking_id))
