"""Fetches files into the cache. Each appears whole and verified, or not at all."""

import hashlib
import os
import time
from contextlib import suppress
from http.client import HTTPException

from lotkeeper.lots.paths import split
from lotkeeper.volume.files import open_quietly
from lotkeeper.volume.inventory import checksum_of
from lotkeeper.volume.protocol import AskRoom, NextTransfer, Transfer, TransferState, TransferUpdate
from lotkeeper.volume.site import Site
from lotkeeper.volume.sources import FetchFailed, Opened, open_source
from lotkeeper.volume.walk import stat_if_there

_PAUSES_SECONDS = (1, 2, 4, 8, 16)
_PIECE = 2**18
_ROOM_STEP = 64 * 2**20  # asked for at a time, where the source does not tell its size


def fetch_all(site: Site) -> None:
    while transfer := site.overseer.ask(NextTransfer()):
        _Fetch(site, transfer).run()


class _Fetch:
    def __init__(self, site: Site, transfer: Transfer) -> None:
        self._site, self._transfer = site, transfer
        self._folder, self._name = split(transfer.path)
        self._partial = f".lotkeeper-{hashlib.sha256(os.fsencode(self._name)).hexdigest()[:24]}.partial"
        self._validator = transfer.validator
        self._done = 0

    def run(self) -> None:
        try:
            if not self._is_there():
                self._fetch_with_retries()
        except FetchFailed as failure:
            with suppress(OSError):
                os.unlink(self._partial, dir_fd=self._site.cache.open(self._folder))
            self._tell(TransferState.FAILED, str(failure))
        else:
            self._tell(TransferState.DONE)

    def _is_there(self) -> bool:
        self._site.cache.rewind()
        try:
            self._verify(self._name)
        except (OSError, FetchFailed) as fault:
            if not self._transfer.source:
                cause = "the file is absent" if isinstance(fault, OSError) else fault
                raise FetchFailed(f"{cause}, and it has no source; give one, or add origins to the policy") from None
            return False
        return True

    def _fetch_with_retries(self) -> None:
        if self._site.policy.volumes.layout != "Files":
            raise FetchFailed("XRootD serves only what it fetched itself; read the file through the cache instead")
        for pause in (*_PAUSES_SECONDS, None):
            try:
                self._fetch()
                return
            except (PermissionError, NotADirectoryError, IsADirectoryError) as error:
                raise FetchFailed(f"user {os.getuid()} cannot write the file there: {error.strerror}") from None
            except (OSError, HTTPException) as error:
                if pause is None:
                    raise FetchFailed(f"gave up after {len(_PAUSES_SECONDS) + 1} attempts: {error}") from None
                self._tell(TransferState.TRANSFERRING, f"{error}; trying again in {pause}s")
                time.sleep(pause)

    def _fetch(self) -> None:
        site, transfer = self._site, self._transfer
        partial = stat_if_there(self._partial, site.cache.open(self._folder, create=True))
        # Two halves may be joined only if something would show that they come from different versions.
        offset = partial.st_size if partial and (self._validator or transfer.checksum) else 0
        with open_source(site, transfer.source or "", offset, self._validator) as source:
            if None not in (source.length, transfer.size) and source.length != transfer.size:
                raise FetchFailed(f"the source has {source.length} bytes, but the size given is {transfer.size}")
            self._download(source)
        self._verify(self._partial)
        folder = site.cache.open(self._folder)
        os.rename(self._partial, self._name, src_dir_fd=folder, dst_dir_fd=folder)
        os.fsync(folder)

    def _download(self, source: Opened) -> None:
        length = self._transfer.size if source.length is None else source.length
        self._done = source.offset
        allowed = self._await_room(source.offset + _PIECE if length is None else length)
        flags = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_CLOEXEC
        descriptor = os.open(self._partial, flags, 0o666, dir_fd=self._site.cache.open(self._folder, create=True))
        with open(descriptor, "wb", buffering=0) as file:
            file.truncate(file.seek(source.offset))
            self._validator, told = source.validator, time.monotonic()
            self._tell(TransferState.TRANSFERRING)
            while piece := source.stream.read(_PIECE):
                if self._done + len(piece) > allowed:
                    if length is not None:
                        raise FetchFailed(f"the source sent more than the {length} bytes expected")
                    allowed = self._await_room(allowed + min(allowed, _ROOM_STEP))
                if file.write(piece) < len(piece):
                    raise OSError("the volume is full")
                self._done += len(piece)
                if time.monotonic() - told > 1:
                    self._tell(TransferState.TRANSFERRING)
                    told = time.monotonic()
            os.fsync(descriptor)
        if source.length is not None and self._done < source.length:
            raise OSError(f"the connection ended after {self._done} of {source.length} bytes")

    def _await_room(self, size: int) -> int:
        site = self._site
        while True:
            clearance = site.overseer.ask(AskRoom(self._transfer.id, size, size - self._done, site.cache.disk()))
            if clearance.refusal:
                raise FetchFailed(clearance.refusal)
            if clearance.granted:
                return size
            time.sleep(0.5)

    def _verify(self, name: str) -> None:
        size, checksum = self._transfer.size, self._transfer.checksum
        descriptor = open_quietly(self._site.cache.open(self._folder), name)
        length = os.fstat(descriptor).st_size
        if checksum:
            found = checksum_of(self._site, descriptor, checksum.partition(":")[0])
            if found != checksum:
                raise FetchFailed(f"the checksum is {found}, but {checksum} was given")
        else:
            os.close(descriptor)
        if size is not None and length != size:
            raise FetchFailed(f"the file has {length} bytes, but the size given is {size}")
        self._done = length

    def _tell(self, state: TransferState, message: str = "") -> None:
        wanted = self._site.overseer.ask(TransferUpdate(self._transfer.id, state, self._done, self._validator, message))
        if not wanted and state is TransferState.TRANSFERRING:
            raise FetchFailed("the pin or lock has ended")
