"""Reads files of the cache itself."""

import stat
from collections.abc import Iterator

from lotkeeper.lots.paths import join, printable, split
from lotkeeper.volume.fetching.sources.base import Address, FetchFailed, Opened, Reader, SourceFile
from lotkeeper.volume.folder_files import files_below
from lotkeeper.volume.storage.base import Stat, Storage


class CacheReader(Reader):
    def __init__(self, cache: Storage) -> None:
        self._cache = cache

    def open(self, address: Address, offset: int, validator: str | None) -> Opened:
        path = address.source.path
        folder, name = split(path)
        try:
            stream, found, _ = self._cache.open(folder).open_to_read(name)
        except OSError as error:
            raise _unreadable(path, error) from None
        start = stream.seek(offset if validator == _version(found) else 0)
        return Opened(stream, start, found.st_size, _version(found))

    def files_in(self, address: Address) -> Iterator[SourceFile]:
        top = address.source.path
        try:
            for name, found in files_below(self._cache, top):
                if not stat.S_ISREG(found.st_mode):
                    path = printable(join(top, name))
                    raise FetchFailed(f"{path} is no regular file; copy a folder that has only those")
                yield SourceFile(name, found.st_size, _version(found))
        except OSError as error:
            raise _unreadable(error.filename or top, error) from None

    def close(self) -> None:
        """The storage is the run's."""


def _version(found: Stat) -> str:
    return f"{found.st_ino}-{found.st_mtime_ns}"


def _unreadable(path: str, error: OSError) -> FetchFailed:
    return FetchFailed(f"cannot read the source {printable(path)} ({error.strerror}); name a file of the cache")
