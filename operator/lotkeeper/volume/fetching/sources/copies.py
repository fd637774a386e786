"""Reads files of the cache itself."""

import stat
from collections.abc import Iterator
from contextlib import closing

from lotkeeper.lots.paths import is_in_leftover, join, printable, split
from lotkeeper.volume.fetching.sources.base import Address, FetchFailed, Opened, Reader, SourceFile
from lotkeeper.volume.storage.base import Stat, Storage
from lotkeeper.volume.walk import Walker


class CacheReader(Reader):
    def __init__(self, cache: Storage) -> None:
        self._cache = cache

    def open(self, address: Address, offset: int, validator: str | None) -> Opened:
        path = address.source.path
        folder, name = split(path)
        try:
            stream, found = self._cache.open(folder).open_to_read(name)
        except OSError as error:
            raise _unreadable(path, error) from None
        start = stream.seek(offset if validator == _version(found) else 0)
        return Opened(stream, start, found.st_size, _version(found))

    def files_in(self, address: Address) -> Iterator[SourceFile]:
        def give_up(folder: str, error: OSError) -> None:
            raise _unreadable(folder, error)

        top = address.source.path
        with closing(self._cache.reopened()) as storage:
            for listing in Walker(storage, give_up).walk(top):
                for name, found in zip(listing.names, listing.stats, strict=True):
                    path = join(listing.folder.path, name)
                    if is_in_leftover(path):
                        continue
                    if not stat.S_ISREG(found.st_mode):
                        raise FetchFailed(f"{printable(path)} is no regular file; copy a folder that has only those")
                    yield SourceFile(path[len(top) :].lstrip("/"), found.st_size, _version(found))

    def close(self) -> None:
        """The storage is the run's."""


def _version(found: Stat) -> str:
    return f"{found.st_ino}-{found.st_mtime_ns}"


def _unreadable(path: str, error: OSError) -> FetchFailed:
    return FetchFailed(f"cannot read the source {printable(path)} ({error.strerror}); name a file of the cache")
