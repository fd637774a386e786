"""Fetches one file into the cache. It appears whole and verified, or not at all."""

import hashlib
import io
import itertools
import os
import stat
import threading
import time
from contextlib import ExitStack, suppress

from lotkeeper.lots.paths import printable, split
from lotkeeper.lots.plan import Pick
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import (
    BATCH_SECONDS,
    OrderVoid,
    Replace,
    Settle,
    Transfer,
    TransferState,
    TransferUpdate,
    UpdateTransfers,
)
from lotkeeper.volume.checksums import checksum_of
from lotkeeper.volume.fetching.combiner import Combiner
from lotkeeper.volume.fetching.room import Reservation, Rooms
from lotkeeper.volume.fetching.sources.access import Access
from lotkeeper.volume.fetching.sources.base import FetchFailed, Opened
from lotkeeper.volume.fetching.sources.readers import TRANSIENT, Readers
from lotkeeper.volume.layouts.base import Changed, InUse
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.purging.picks import batch_file
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import NANOSECONDS

_PAUSES_SECONDS = (1, 2, 4, 8, 16)
_PIECE = 2**18
_ROOM_STEP = 64 * 2**20  # asked for at a time, where the source does not tell its size


class SharedByFetches:
    def __init__(self, run: VolumeRun, access: Access, readers: Readers, connections: threading.Semaphore) -> None:
        self.run = run
        self.access = access
        self.readers = readers
        self.connections = connections
        self.rooms = Rooms(run)
        self.updates = Combiner[TransferUpdate, bool](lambda updates: run.coordinator.ask(UpdateTransfers(updates)))
        self.replacing = threading.Lock()  # a run has one batch open at a time
        self.batches = itertools.count(1)
        self.is_over = threading.Event()


class FileFetch:
    _reservation: Reservation

    def __init__(self, shared: SharedByFetches, transfer: Transfer) -> None:
        self._shared = shared
        self._run = shared.run
        self._transfer = transfer
        self._folder, self._name = split(transfer.path)
        self._partial = f".lotkeeper-{hashlib.sha256(os.fsencode(self._name)).hexdigest()[:24]}.partial"
        self._validator = transfer.validator
        self._changed = 0
        # It is kept between attempts. A file that has room must never wait for one of those that wait for room.
        self._connection = ExitStack()

    def carry_out(self) -> None:
        state = TransferState.DONE
        message = ""
        with self._connection, self._shared.rooms.reservation(self._transfer.id) as self._reservation:
            self._connection.enter_context(self._shared.connections)
            try:
                self._attempt_with_retries()
            except FetchFailed as failure:
                state = TransferState.FAILED
                message = str(failure)
            with suppress(OSError):
                self._run.cache.open(self._folder).unlink(self._partial)
        self._tell(state, message)

    def _attempt_with_retries(self) -> None:
        for pause in (*_PAUSES_SECONDS, None):
            try:
                self._attempt()
                return
            except (PermissionError, NotADirectoryError, IsADirectoryError) as error:
                raise FetchFailed(f"user {os.getuid()} cannot read or write the file there: {error.strerror}") from None
            except TRANSIENT as error:
                if pause is None:
                    raise FetchFailed(f"gave up after {len(_PAUSES_SECONDS) + 1} attempts: {error}") from None
                self._tell(TransferState.TRANSFERRING, f"{error}; trying again in {pause}s")
                time.sleep(pause)

    def _attempt(self) -> None:
        run = self._run
        transfer = self._transfer
        self._check_goes_on()
        old = run.look_through_links(transfer.path)
        if not (cause := self._mismatch(old) if old else "the file is absent"):
            return
        if not transfer.source:
            raise FetchFailed(f"{cause}, and it has no source; give one, or add origins to the policy")
        if run.layout.fetch_refusal:
            raise FetchFailed(run.layout.fetch_refusal)
        entry = run.cache.open(self._folder, create=True).stat_if_there(self._name)
        if entry and not stat.S_ISREG(entry.st_mode):
            raise FetchFailed(f"{cause}, and a fetch replaces no symlink or folder; remove it, or name another path")
        if old:
            self._ask_to_replace(old, 0)
        self._fetch()
        if old:
            with self._shared.replacing:
                self._replace(old)
        else:
            run.cache.open(self._folder).rename_if_absent(self._partial, self._name)
        folder = run.cache.open(self._folder)
        folder.sync()
        self._changed = folder.stat_of(self._name).st_ctime_ns // NANOSECONDS

    def _fetch(self) -> None:
        run = self._run
        transfer = self._transfer
        folder = run.cache.open(self._folder, create=True)
        partial = folder.stat_if_there(self._partial)
        if partial and partial.st_nlink > 1:  # a fetch was cut off just after it had put this file in place
            folder.unlink(self._partial)
            partial = None
        # Two halves may be joined only if something would show that they come from different versions.
        offset = partial.st_size if partial and (self._validator or transfer.checksum) else 0
        address = self._shared.access.address(transfer.source or "", transfer.path)
        with self._shared.readers.open(address, offset, self._validator) as source:
            # Some stores send a file that is compressed itself in this way, so only a checksum can tell what is meant.
            if source.encoding != "identity" and not transfer.checksum:
                message = f"the source sent it with Content-Encoding {printable(source.encoding[:50])}"
                raise FetchFailed(f"{message}; have it sent as it is, or give the checksum of the encoded bytes")
            if None not in (source.length, transfer.size) and source.length != transfer.size:
                raise FetchFailed(f"the source has {source.length} bytes, but the size given is {transfer.size}")
            self._download(source)
        if (fetched := run.layout.look(run.cache.open(self._folder), self._partial)) is None:
            raise OSError("the partial file was removed")
        if cause := self._mismatch(fetched):
            raise FetchFailed(cause)

    def _ask_to_replace(self, old: File, batch: int) -> None:
        pick = Pick(Stage.REPLACED, self._run.protection.place_of(old.path).lot, old)
        if refusal := self._run.coordinator.ask(Replace(self._transfer.id, batch, [batch_file(pick)])):
            raise FetchFailed(f"the file that is there does not match, and may not be replaced: {refusal}")

    def _replace(self, old: File) -> None:
        run = self._run
        batch = next(self._shared.batches)
        spared = [old.path]
        deadline = time.monotonic() + BATCH_SECONDS
        self._ask_to_replace(old, batch)
        try:
            folder = run.cache.open_as_it_is_now(self._folder)
            run.layout.check(folder, old, by_name=True)
            if time.monotonic() > deadline:
                raise OSError("the storage took too long")
            folder.replace(self._partial, self._name)
            spared = []
        except (Changed, InUse):
            raise OSError("the file that is there was changed or locked") from None
        finally:
            run.coordinator.ask(Settle(batch, spared))

    def _download(self, source: Opened) -> None:
        rooms = self._shared.rooms
        room = self._reservation
        length = self._transfer.size if source.length is None else source.length
        is_small = source.length is not None and source.length <= _PIECE
        stream = io.BytesIO(source.stream.read(_PIECE + 1)) if is_small else source.stream
        if is_small:
            self._connection.close()
        room.written = source.offset
        rooms.await_room(room, source.offset + _PIECE if length is None else length, is_whole=length is not None)
        with self._run.cache.open(self._folder, create=True).open_to_write(self._partial, source.offset) as file:
            self._validator = source.validator
            reported_at = time.monotonic()
            if not is_small:  # with the validator, by which a later run can go on
                self._tell(TransferState.TRANSFERRING)
            while piece := stream.read(_PIECE):
                self._check_goes_on()
                if length is not None and room.written + len(piece) > length:
                    raise FetchFailed(f"the source sent more than the {length} bytes expected")
                if room.written + len(piece) > room.granted:
                    rooms.await_room(room, room.granted + min(room.granted, _ROOM_STEP), is_whole=False)
                if file.write(piece) < len(piece):
                    raise OSError("the volume is full")
                room.written += len(piece)
                if time.monotonic() - reported_at > 1:
                    self._tell(TransferState.TRANSFERRING)
                    reported_at = time.monotonic()
        if source.length is not None and room.written < source.length:
            raise OSError(f"the connection ended after {room.written} of {source.length} bytes")

    def _check_goes_on(self) -> None:
        if self._shared.is_over.is_set():
            raise OrderVoid("the fetch was stopped")

    def _mismatch(self, file: File) -> str:
        """How the file differs from the size and checksum that were given. Empty if it does not."""
        run = self._run
        size = self._transfer.size
        checksum = self._transfer.checksum
        if size is not None and file.length != size:
            return f"the file has {file.length} bytes, but the size given is {size}"
        if checksum and (found := checksum_of(run, file.path, checksum)) != checksum:
            return f"the checksum is {found}, but {checksum} was given"
        self._reservation.written = file.length
        return ""

    def _tell(self, state: TransferState, message: str = "") -> None:
        written = self._reservation.written
        hide = self._shared.access.without_secrets
        validator = self._validator and hide(self._validator)
        update = TransferUpdate(self._transfer.id, state, written, validator, hide(message), self._changed)
        wanted = self._shared.updates.ask(update)
        if not wanted and state is TransferState.TRANSFERRING:
            raise FetchFailed("the pin or lock has ended")
