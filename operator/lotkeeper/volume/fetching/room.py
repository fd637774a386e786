"""Gets room on the volume for files that are written side by side.

Far from the high mark and the cap, many get theirs in one request. Near either, one file at a time waits until the
others are written, so that the purge which it may ask for sees all that is on the volume.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from lotkeeper.protocol import AskRoom, ReserveRoom, RoomWanted
from lotkeeper.volume.fetching.combiner import Combiner
from lotkeeper.volume.fetching.sources.base import FetchFailed
from lotkeeper.volume.run import VolumeRun

_PAUSE_SECONDS = 0.5


@dataclass
class Reservation:
    """Of one transfer, in bytes."""

    transfer: int
    granted: int = 0
    written: int = 0

    def room_for(self, size: int) -> RoomWanted:
        return RoomWanted(self.transfer, size, size - self.written)


class _Wish(NamedTuple):
    reservation: Reservation
    size: int


class Rooms:
    def __init__(self, run: VolumeRun) -> None:
        self.has_granted = False
        self._run = run
        self._reservations: dict[int, Reservation] = {}  # by transfer
        self._together = Combiner(self._reserve)
        self._granting = threading.Lock()
        self._released = threading.Event()

    @contextmanager
    def reservation(self, transfer: int) -> Iterator[Reservation]:
        reservation = self._reservations[transfer] = Reservation(transfer)
        try:
            yield reservation
        finally:
            del self._reservations[transfer]
            self._released.set()

    def await_room(self, reservation: Reservation, size: int, *, is_whole: bool) -> None:
        """Until the file may grow to that size. Raises FetchFailed if it may not."""
        if 0 < size <= reservation.granted:  # in an earlier attempt
            return
        reservation.granted = reservation.written  # while it waits, nobody waits for it
        self._released.set()
        if not self._together.ask(_Wish(reservation, size)):
            with self._granting:
                self._await_the_others()
                self._ask_alone(reservation, size, is_whole=is_whole)
        self.has_granted = True

    def _unwritten(self) -> int:
        return sum(max(each.granted - each.written, 0) for each in list(self._reservations.values()))

    def _reserve(self, wishes: list[_Wish]) -> list[bool]:
        with self._granting:
            rooms = [reservation.room_for(size) for reservation, size in wishes]
            unwritten = self._unwritten()  # before the disk's figures, so that no byte is in neither
            if is_granted := self._run.coordinator.ask(ReserveRoom(rooms, self._run.cache.disk(), unwritten)):
                for reservation, size in wishes:
                    reservation.granted = size
        return [is_granted] * len(wishes)

    def _await_the_others(self) -> None:
        while self._unwritten():
            self._released.wait(_PAUSE_SECONDS)
            self._released.clear()

    def _ask_alone(self, reservation: Reservation, size: int, *, is_whole: bool) -> None:
        run = self._run
        while not (
            grant := run.coordinator.ask(AskRoom(reservation.room_for(size), run.cache.disk(), is_whole))
        ).granted:
            if grant.refusal:
                raise FetchFailed(grant.refusal)
            time.sleep(_PAUSE_SECONDS)
        reservation.granted = size
