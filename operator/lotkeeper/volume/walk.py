"""The one walker. It lists a tree in small pieces, so that memory does not grow with the number of files."""

import errno
import os
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from lotkeeper.lots.paths import SNAPSHOT_FOLDERS, join
from lotkeeper.volume.storage.base import GONE, Folder, Stat, Storage

_SHARD_DEPTH = 2


class Listing(NamedTuple):
    """Some of the entries of one folder, other than folders."""

    folder: Folder
    names: list[str]
    stats: list[Stat]
    folder_stat: Stat  # from before it was listed


class Walker:
    """`unread` is told of each folder that is there, and could not be read to its end."""

    def __init__(
        self, storage: Storage, unread: Callable[[str, OSError], None], shard: int = 0, shards: int = 1
    ) -> None:
        self._storage = storage
        self.entered = 0  # folders
        self._unread = unread
        self._shard = shard
        self._shards = shards

    def walk(self, top: str, *, only_links: bool = False) -> Iterator[Listing]:
        pending = [top]
        while pending:
            yield from self.list(pending.pop(), pending, only_links=only_links)

    def list(self, path: str, subfolders: list[str], *, only_links: bool = False) -> Iterator[Listing]:
        """Lists one folder, and adds the folders in it to `subfolders`."""
        ours = self._is_ours(path)
        if not ours and path.count("/") >= _SHARD_DEPTH:
            return
        try:
            folder = self._storage.open(path)
            own = folder.stat()
            if ours:
                self.entered += 1
            for piece in folder.names(only_links=only_links):
                subfolders += [join(path, name) for name in piece.subfolders if name not in SNAPSHOT_FOLDERS]
                if ours and piece.files:
                    yield Listing(folder, *folder.stat_all(piece.files), own)
        except OSError as error:
            if ours and not path.endswith("/lost+found") and not self._is_gone(path, error):
                self._unread(path, error)

    def _is_gone(self, folder: str, error: OSError) -> bool:
        if error.errno == errno.ESTALE:  # which NFS also says of a folder that another client has removed
            self._storage.rewind()
            try:
                self._storage.open(folder)
            except OSError as second_error:
                error = second_error
        return error.errno in GONE

    def _is_ours(self, folder: str) -> bool:
        if self._shards == 1:
            return True
        top = "/".join(folder.split("/", _SHARD_DEPTH + 1)[: _SHARD_DEPTH + 1])
        return zlib.crc32(os.fsencode(top)) % self._shards == self._shard
