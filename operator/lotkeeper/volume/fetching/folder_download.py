"""Writes the files of a source's folder into a hidden one, several at a time."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from lotkeeper.lots.paths import join, printable, split
from lotkeeper.protocol import OrderVoid
from lotkeeper.volume.fetching.room import Reservation
from lotkeeper.volume.fetching.sources.base import Address, SourceFile
from lotkeeper.volume.fetching.transfer import PIECE, TELL_SECONDS, SharedByFetches
from lotkeeper.volume.folder_files import files_below

_USUAL_BLOCK = 4096
_ASK_AGAIN_SECONDS = 0.05  # for a connection to borrow

WithRetries = Callable[[Callable[[], None]], None]


class SourceChanged(Exception):
    """It no longer is as it was listed."""


class _Abandoned(Exception):
    """Another of the files has failed."""


def on_disk(length: int) -> int:
    """About what a file takes, which for many small ones is far more than their lengths."""
    return -(-length // _USUAL_BLOCK) * _USUAL_BLOCK


class FolderDownload:
    def __init__(
        self,
        shared: SharedByFetches,
        address: Address,
        place: str,
        files: list[tuple[int, SourceFile]],
        reservation: Reservation,
        tell: Callable[[], None],
    ) -> None:
        """`files` have their numbers in the listing. `tell` gives the keeper the progress."""
        self.bytes_done = 0
        self.files_begun = 0  # of the whole listing, in its order
        self._shared = shared
        self._cache = shared.run.cache
        self._address = address
        self._place = place
        self._reservation = reservation
        self._counting = threading.Lock()
        self._has_failed = threading.Event()
        self._tell = tell
        self._told_at = time.monotonic()
        self._lengths: dict[str, int] = {}  # as far as each is written
        begun = {name: found.st_size for name, found in files_below(self._cache, place)}
        for _, file in files:
            self._note(file, begun[file.name] if begun.get(file.name, file.length + 1) <= file.length else 0)
        self._waiting = deque((number, file) for number, file in files if begun.get(file.name) != file.length)

    def run(self, with_retries: WithRetries) -> None:
        """The calling thread has a connection. Its helpers borrow those that are to spare."""
        helpers = min(self._shared.connections.count, len(self._waiting)) - 1
        with ThreadPoolExecutor(max(helpers, 1)) as threads:
            helping = [threads.submit(self._work, with_retries, self._fetch_next_if_spare) for _ in range(helpers)]
            self._work(with_retries, self._fetch_next)
        for helper in helping:
            helper.result()

    def _work(self, with_retries: WithRetries, step: Callable[[WithRetries], None]) -> None:
        try:
            while self._waiting and not self._has_failed.is_set():
                step(with_retries)
        except _Abandoned:
            pass
        except BaseException:
            self._has_failed.set()
            raise
        finally:
            self._cache.rewind()

    def _fetch_next_if_spare(self, with_retries: WithRetries) -> None:
        with self._shared.connections.borrowed() as is_borrowed:
            if is_borrowed:
                self._fetch_next(with_retries)
            else:
                time.sleep(_ASK_AGAIN_SECONDS)

    def _fetch_next(self, with_retries: WithRetries) -> None:
        with self._counting:
            if not self._waiting:
                return
            number, file = self._waiting.popleft()
            self.files_begun = number + 1
        with_retries(partial(self._fetch, file))

    def _fetch(self, file: SourceFile) -> None:
        self._look_up()
        folder, name = split(join(self._place, file.name))
        begun = self._cache.open(folder, create=True).stat_if_there(name) if self._lengths[file.name] else None
        offset = begun.st_size if begun and begun.st_size < file.length else 0
        with self._shared.readers.open(self._address.below(file.name), offset, file.validator) as source:
            if source.length != file.length:
                raise SourceChanged(f"{printable(file.name)} has changed at the source since it was listed")
            written = source.offset
            self._note(file, written)
            with self._cache.open(folder, create=True).open_to_write(name, written) as output:
                while written < file.length and (piece := source.stream.read(min(PIECE, file.length - written))):
                    if output.write(piece) < len(piece):
                        raise OSError("the volume is full")
                    written += len(piece)
                    self._note(file, written)
                    self._look_up()
        if written < file.length:
            raise OSError(f"the connection ended after {written} of the {file.length} bytes of {printable(file.name)}")

    def _note(self, file: SourceFile, length: int) -> None:
        with self._counting:
            before = self._lengths.get(file.name, 0)
            self._lengths[file.name] = length
            self.bytes_done += length - before
            self._reservation.written += on_disk(length) - on_disk(before)

    def _look_up(self) -> None:
        """Whether to go on. Now and then it tells the keeper, which may say that the pin has ended."""
        if self._shared.is_over.is_set():
            raise OrderVoid("the fetch was stopped")
        if self._has_failed.is_set():
            raise _Abandoned
        if time.monotonic() > self._told_at + TELL_SECONDS:
            self._told_at = time.monotonic()
            self._tell()
