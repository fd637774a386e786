"""The one walker. It lists a tree in small pieces, so that memory does not grow with the number of files."""

import os
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from lotkeeper.lots.paths import join, printable, split
from lotkeeper.volume.folders import GONE, Folders

_PIECE = 1024
_SHARD_DEPTH = 2


class Listing(NamedTuple):
    """Some of the entries of one folder, other than folders."""

    folder: str
    descriptor: int
    names: list[str]
    stats: list[os.stat_result]


class Walker:
    def __init__(self, folders: Folders, shard: int = 0, shards: int = 1) -> None:
        self.folders = folders
        self.entered = 0  # folders
        self.unreadable = 0
        self.unreadable_example = ""
        self._shard, self._shards = shard, shards
        self._with_mounts = {split(mount)[0] for mount in folders.mounts}

    def walk(self, top: str) -> Iterator[Listing]:
        pending = [top]
        while pending:
            yield from self.list(pending.pop(), pending)

    def list(self, folder: str, subfolders: list[str]) -> Iterator[Listing]:
        """Lists one folder, and adds the folders in it to `subfolders`."""
        ours = self._is_ours(folder)
        if not ours and folder.count("/") >= _SHARD_DEPTH:
            return
        try:
            descriptor = self.folders.open(folder)
            self.entered += ours
            with os.scandir(descriptor) as entries:
                while piece := list(islice(entries, _PIECE)):
                    if folder in self._with_mounts:
                        piece = [entry for entry in piece if join(folder, entry.name) not in self.folders.mounts]
                    names = [entry.name for entry in piece if not entry.is_dir(follow_symlinks=False)]
                    if len(names) < len(piece):
                        subfolders += [join(folder, e.name) for e in piece if e.is_dir(follow_symlinks=False)]
                    if ours and names:
                        yield _stat_all(folder, descriptor, names)
        except OSError as error:
            if error.errno not in GONE and ours and not folder.endswith("/lost+found"):
                self.unreadable += 1
                self.unreadable_example = f"{printable(folder[:200])}: {error.strerror}"

    def _is_ours(self, folder: str) -> bool:
        if self._shards == 1:
            return True
        top = "/".join(folder.split("/", _SHARD_DEPTH + 1)[: _SHARD_DEPTH + 1])
        return zlib.crc32(os.fsencode(top)) % self._shards == self._shard


def _stat_all(folder: str, descriptor: int, names: list[str]) -> Listing:
    lstat = os.lstat
    try:
        return Listing(folder, descriptor, names, [lstat(name, dir_fd=descriptor) for name in names])
    except FileNotFoundError:
        found = {name: stat for name in names if (stat := stat_if_there(name, descriptor))}
        return Listing(folder, descriptor, list(found), list(found.values()))


def stat_if_there(name: str, descriptor: int) -> os.stat_result | None:
    try:
        return os.lstat(name, dir_fd=descriptor)
    except FileNotFoundError:
        return None
