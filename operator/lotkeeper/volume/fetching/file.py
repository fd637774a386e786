"""Fetches one file into the cache. It appears whole and verified, or not at all."""

import hashlib
import io
import os
import stat
import time
from contextlib import suppress

from lotkeeper.lots.paths import printable, split
from lotkeeper.lots.plan import Pick
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import BATCH_SECONDS, Replace, Settle, Transfer, TransferState, TransferUpdate
from lotkeeper.volume.checksums import checksum_of
from lotkeeper.volume.fetching.sources.base import FetchFailed, Opened
from lotkeeper.volume.fetching.transfer import PIECE, TELL_SECONDS, Fetch, SharedByFetches
from lotkeeper.volume.fetching.view import mounted_target
from lotkeeper.volume.layouts.base import InUse
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.purging.picks import batch_file
from lotkeeper.volume.storage.base import NANOSECONDS, Changed

_ROOM_STEP = 64 * 2**20  # asked for at a time, where the source does not tell its size


class FileFetch(Fetch):
    def __init__(self, shared: SharedByFetches, transfer: Transfer) -> None:
        super().__init__(shared, transfer)
        self._folder, self._name = split(transfer.path)
        self._partial = f".lotkeeper-{hashlib.sha256(os.fsencode(self._name)).hexdigest()[:24]}.partial"
        self._changed = 0

    def _clear_up(self) -> None:
        with suppress(OSError):
            self._run.cache.open(self._folder).unlink(self._partial)

    def _progress(self, state: TransferState) -> TransferUpdate:
        return TransferUpdate(self._transfer.id, state, self._reservation.written, changed=self._changed)

    def _attempt(self) -> None:
        run = self._run
        transfer = self._transfer
        if transfer.mounts:
            mounted_target(run, transfer.path)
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
            run.cache.open_as_it_is_now(self._folder).rename_if_absent(self._partial, self._name)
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
        fetched = run.layout.look(run.cache.open_as_it_is_now(self._folder), self._partial)
        if fetched is None or fetched.length != self._reservation.written:
            self._validator = None
            raise OSError("the partial file was removed or changed")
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
        is_small = source.length is not None and source.length <= PIECE
        stream = io.BytesIO(source.stream.read(PIECE + 1)) if is_small else source.stream
        if is_small:
            self._connection.close()
        room.written = source.offset
        rooms.await_room(room, source.offset + PIECE if length is None else length, is_whole=length is not None)
        with self._run.cache.open(self._folder, create=True).open_to_write(self._partial, source.offset) as file:
            self._validator = source.validator
            reported_at = time.monotonic()
            if not is_small:  # with the validator, by which a later run can go on
                self._tell(TransferState.TRANSFERRING)
            while piece := stream.read(PIECE):
                self._check_goes_on()
                if length is not None and room.written + len(piece) > length:
                    raise FetchFailed(f"the source sent more than the {length} bytes expected")
                if room.written + len(piece) > room.granted:
                    rooms.await_room(room, room.granted + min(room.granted, _ROOM_STEP), is_whole=False)
                if file.write(piece) < len(piece):
                    raise OSError("the volume is full")
                room.written += len(piece)
                if time.monotonic() - reported_at > TELL_SECONDS:
                    self._tell(TransferState.TRANSFERRING)
                    reported_at = time.monotonic()
        if source.length is not None and room.written < source.length:
            raise OSError(f"the connection ended after {room.written} of {source.length} bytes")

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
