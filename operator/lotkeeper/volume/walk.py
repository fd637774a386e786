"""The one walker. It lists a tree in small pieces, so that memory does not grow with the number of files."""

import errno
import os
import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from lotkeeper.lots.paths import SNAPSHOT_FOLDERS, join, split
from lotkeeper.volume.storage.posix import GONE, Folders

_PIECE = 1024
_SHARD_DEPTH = 2


class Listing(NamedTuple):
    """Some of the entries of one folder, other than folders."""

    folder: str
    descriptor: int
    names: list[str]
    stats: list[os.stat_result]
    folder_stat: os.stat_result  # from before it was listed


class Walker:
    """`unread` is told of each folder that is there, and could not be read to its end."""

    def __init__(
        self, folders: Folders, unread: Callable[[str, OSError], None], shard: int = 0, shards: int = 1
    ) -> None:
        self.folders = folders
        self.entered = 0  # folders
        self._unread = unread
        self._shard, self._shards = shard, shards
        self._with_mounts = {split(mount)[0] for mount in folders.mounts}

    def walk(self, top: str, *, only_links: bool = False) -> Iterator[Listing]:
        pending = [top]
        while pending:
            yield from self.list(pending.pop(), pending, only_links=only_links)

    def list(self, folder: str, subfolders: list[str], *, only_links: bool = False) -> Iterator[Listing]:
        """Lists one folder, and adds the folders in it to `subfolders`."""
        ours = self._is_ours(folder)
        if not ours and folder.count("/") >= _SHARD_DEPTH:
            return
        try:
            descriptor = self.folders.open(folder)
            own = os.fstat(descriptor)
            self.entered += ours
            with os.scandir(descriptor) as entries:
                while piece := list(islice(entries, _PIECE)):
                    if folder in self._with_mounts:
                        piece = [entry for entry in piece if join(folder, entry.name) not in self.folders.mounts]
                    names = [entry.name for entry in piece if not entry.is_dir(follow_symlinks=False)]
                    if len(names) < len(piece):
                        below = [entry.name for entry in piece if entry.is_dir(follow_symlinks=False)]
                        subfolders += [join(folder, name) for name in below if name not in SNAPSHOT_FOLDERS]
                    if only_links:
                        names = [entry.name for entry in piece if entry.is_symlink()]
                    if ours and names:
                        yield Listing(folder, descriptor, *_stat_all(descriptor, names), own)
        except OSError as error:
            if ours and not folder.endswith("/lost+found") and not self._is_gone(folder, error):
                self._unread(folder, error)

    def _is_gone(self, folder: str, error: OSError) -> bool:
        if error.errno == errno.ESTALE:  # which NFS also says of a folder that another client has removed
            self.folders.rewind()
            try:
                self.folders.open(folder)
            except OSError as second_error:
                error = second_error
        return error.errno in GONE

    def _is_ours(self, folder: str) -> bool:
        if self._shards == 1:
            return True
        top = "/".join(folder.split("/", _SHARD_DEPTH + 1)[: _SHARD_DEPTH + 1])
        return zlib.crc32(os.fsencode(top)) % self._shards == self._shard


def _stat_all(descriptor: int, names: list[str]) -> tuple[list[str], list[os.stat_result]]:
    lstat = os.lstat
    try:
        return names, [lstat(name, dir_fd=descriptor) for name in names]
    except FileNotFoundError:
        found = {name: stat for name in names if (stat := stat_if_there(name, descriptor))}
        return list(found), list(found.values())


def stat_if_there(name: str, descriptor: int) -> os.stat_result | None:
    try:
        return os.lstat(name, dir_fd=descriptor)
    except FileNotFoundError:
        return None
