"""The one walker. It lists a tree in small pieces, so that memory does not grow with the number of files."""

import errno
import os
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

from lotkeeper.lots.paths import SNAPSHOT_FOLDERS, join
from lotkeeper.volume.storage.base import GONE, Folder, Names, Stat, Storage

_SHARD_DEPTH = 2
_EMPTY = Names([], [], is_all=True)


class Listing(NamedTuple):
    """Some of the entries of one folder, other than folders."""

    folder: Folder
    names: list[str]
    stats: list[Stat]
    folder_stat: Stat  # from before it was listed


class Walker:
    """`unread` is told of each folder that is there, and could not be read to its end.

    `stops_at` is shown each folder first, with all its names if they are few. Where it says True, the
    folder is neither listed nor entered.
    """

    def __init__(
        self,
        storage: Storage,
        unread: Callable[[str, OSError], None],
        shard: int = 0,
        shards: int = 1,
        *,
        stops_at: Callable[[Folder, Names | None], bool] | None = None,
        lists_every_folder: bool = False,
    ) -> None:
        self._storage = storage
        self.entered = 0  # folders
        self.left_out = 0  # snapshots, mounts, and folders that could not be read
        self._unread = unread
        self._stops_at = stops_at
        self._lists_every_folder = lists_every_folder
        self._shard = shard
        self._shards = shards

    def walk(self, top: str, *, only_links: bool = False) -> Iterator[Listing]:
        pending = [top]
        while pending:
            yield from self.list(pending.pop(), pending, only_links=only_links)

    def list(self, path: str, subfolders: list[str], *, only_links: bool = False) -> Iterator[Listing]:
        """Lists one folder, and adds the folders in it to `subfolders`."""
        ours = self.is_ours(path)
        if not ours and path.count("/") >= _SHARD_DEPTH:
            return
        try:
            folder = self._storage.open(path)
            own = folder.stat()
            pieces = folder.names(only_links=only_links)
            first = next(pieces, _EMPTY)
            if self._stops_at and self._stops_at(folder, first if first.is_all else None):
                return
            if ours:
                self.entered += 1
            for piece in chain([first], pieces):
                entered = [join(path, name) for name in piece.subfolders if name not in SNAPSHOT_FOLDERS]
                subfolders += entered
                self.left_out += piece.mounted + len(piece.subfolders) - len(entered)
                if ours and (piece.files or self._lists_every_folder):
                    yield Listing(folder, *folder.stat_all(piece.files), own)
        except OSError as error:
            self.left_out += 1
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

    def is_ours(self, folder: str) -> bool:
        if self._shards == 1:
            return True
        top = "/".join(folder.split("/", _SHARD_DEPTH + 1)[: _SHARD_DEPTH + 1])
        return zlib.crc32(os.fsencode(top)) % self._shards == self._shard
