"""What the fetches of a file and of a folder have in common: their attempts, and what they tell the keeper."""

import itertools
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack

from lotkeeper.protocol import OrderVoid, Transfer, TransferState, TransferUpdate, UpdateTransfers
from lotkeeper.volume.fetching.combiner import Combiner
from lotkeeper.volume.fetching.connections import Connections
from lotkeeper.volume.fetching.room import Reservation, Rooms
from lotkeeper.volume.fetching.sources.access import SourceAccess
from lotkeeper.volume.fetching.sources.base import FetchFailed
from lotkeeper.volume.fetching.sources.readers import TRANSIENT, Readers
from lotkeeper.volume.run import VolumeRun

PIECE = 2**18
TELL_SECONDS = 1

_PAUSES_SECONDS = (1, 2, 4, 8, 16)


class SharedByFetches:
    def __init__(self, run: VolumeRun, access: SourceAccess, readers: Readers, connections: Connections) -> None:
        self.run = run
        self.access = access
        self.readers = readers
        self.connections = connections
        self.rooms = Rooms(run)
        self.updates = Combiner[TransferUpdate, bool](lambda updates: run.coordinator.ask(UpdateTransfers(updates)))
        self.replacing = threading.Lock()  # a run has one batch open at a time
        self.batches = itertools.count(1)
        self.is_over = threading.Event()


class Fetch(ABC):
    _reservation: Reservation

    def __init__(self, shared: SharedByFetches, transfer: Transfer) -> None:
        self._shared = shared
        self._run = shared.run
        self._transfer = transfer
        self._validator = transfer.validator
        # It is kept between attempts. A file that has room must never wait for one of those that wait for room.
        self._connection = ExitStack()

    @abstractmethod
    def _attempt(self) -> None: ...

    @abstractmethod
    def _clear_up(self) -> None:
        """Removes what it has under a hidden name. Not when the run is cut off, since the next one goes on with it."""

    @abstractmethod
    def _progress(self, state: TransferState) -> TransferUpdate: ...

    def carry_out(self) -> None:
        state = TransferState.DONE
        message = ""
        with self._connection, self._shared.rooms.reservation(self._transfer.id) as self._reservation:
            self._connection.enter_context(self._shared.connections.taken())
            try:
                self._with_retries(self._attempt)
            except FetchFailed as failure:
                state = TransferState.FAILED
                message = str(failure)
            self._run.cache.rewind()
            self._clear_up()
        self._tell(state, message)

    def _with_retries(self, attempt: Callable[[], None]) -> None:
        for pause in (*_PAUSES_SECONDS, None):
            try:
                self._check_goes_on()
                attempt()
                return
            except (PermissionError, NotADirectoryError, IsADirectoryError) as error:
                raise FetchFailed(f"user {os.getuid()} cannot read or write the file there: {error.strerror}") from None
            except TRANSIENT as error:
                if pause is None:
                    raise FetchFailed(f"gave up after {len(_PAUSES_SECONDS) + 1} attempts: {error}") from None
                self._tell(TransferState.TRANSFERRING, f"{error}; trying again in {pause}s")
                time.sleep(pause)
                self._run.cache.rewind()

    def _check_goes_on(self) -> None:
        if self._shared.is_over.is_set():
            raise OrderVoid("the fetch was stopped")

    def _tell(self, state: TransferState, message: str = "") -> None:
        hide = self._shared.access.without_secrets
        update = self._progress(state)
        validator = self._validator and hide(self._validator)
        wanted = self._shared.updates.ask(update._replace(validator=validator, message=hide(message or update.message)))
        if not wanted and state is TransferState.TRANSFERRING:
            raise FetchFailed("the pin or lock has ended")
