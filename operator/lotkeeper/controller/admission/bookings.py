"""Changes that were admitted and are not seen yet, so that a racing request is denied too.

The API server stores a Lot only after its webhook has answered, and the watch tells of it later still. In between, a
second request could be admitted for the same room.

The guarantee: of two such requests, the later is judged as if the earlier were in force. It holds because a request
books first and is judged after, against the bookings before its own. With several replicas, bookings are rows that are
numbered under one lock, so all agree on the order. A request that is denied cancels its booking, and any other lapses
after 5 s, since the API server may still have refused it.

This only makes the answer come early. Where the database is away, or the watch is more than 5 s behind, both requests
may be admitted, and the reconciler then refuses the later one.
"""

import asyncio
import itertools
import logging
import time
from contextlib import suppress

from lotkeeper.clock import clock
from lotkeeper.lots.times import SECOND, is_in_future
from lotkeeper.store import bookings
from lotkeeper.store.bookings import Booking
from lotkeeper.store.database import Database, DatabaseUnavailable

_HELD = 5 * SECOND
_DATABASE_SECONDS = 2
_DATABASE_REST_SECONDS = 5

log = logging.getLogger(__name__)


def made_at(booking: Booking) -> int:
    """At the earliest: another replica's clock may be ahead."""
    return booking.expires_at - _HELD - SECOND


def _is_live(booking: Booking, now: int) -> bool:
    return booking.expires_at > now and not is_in_future(booking.expires_at, now + _HELD)


class Bookings:
    """A request books first and is judged after, against those before it. So all replicas agree on the order."""

    def __init__(self, database: Database | None) -> None:
        """Without a database, this replica books alone."""
        self._database = database
        self._own: dict[str, list[Booking]] = {}
        self._ids = itertools.count(-1, -1)
        self._database_rests_until = 0.0

    def known(self, policy: str) -> list[Booking]:
        now = clock()
        live = {key: [booking for booking in own if _is_live(booking, now)] for key, own in self._own.items()}
        self._own = {key: own for key, own in live.items() if own}
        return list(self._own.get(policy, ()))

    async def book(self, policy: str, lot: str, spec_text: str) -> list[Booking]:
        """The policy's bookings, the new one last."""
        if self._database and time.monotonic() >= self._database_rests_until:
            try:
                async with asyncio.timeout(_DATABASE_SECONDS):
                    return await asyncio.to_thread(
                        bookings.book, self._database, policy, lot, spec_text, clock(), clock() + _HELD
                    )
            except (DatabaseUnavailable, TimeoutError) as error:
                # Admission goes on. At worst two replicas admit rivals, and the reconciler refuses the later one.
                log.warning("booking on this replica alone: %s", error)
                self._database_rests_until = time.monotonic() + _DATABASE_REST_SECONDS
        self._own[policy] = [*self.known(policy), Booking(next(self._ids), lot, spec_text, clock() + _HELD)]
        return list(self._own[policy])

    async def cancel(self, policy: str, booking: Booking) -> None:
        if booking.id < 0 or not self._database:
            self._own[policy] = [other for other in self.known(policy) if other is not booking]
            return
        with suppress(DatabaseUnavailable, TimeoutError):  # it lapses by itself
            async with asyncio.timeout(_DATABASE_SECONDS):
                await asyncio.to_thread(bookings.cancel, self._database, booking.id)
