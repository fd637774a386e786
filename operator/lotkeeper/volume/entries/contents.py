"""What a folder holds, for those who must tell what kind of folder it is."""

import stat
from collections.abc import Iterator

from lotkeeper.lots.paths import join, split
from lotkeeper.volume.storage.base import Folder, Stat, Storage


class Contents:
    """`storage` is not the one that opened the folder, which must stay open."""

    def __init__(self, folder: Folder, storage: Storage) -> None:
        self.path = folder.path
        self._folder = folder
        self._storage = storage

    def has_file(self, name: str) -> bool:
        found = self._stat(name)
        return found is not None and not stat.S_ISDIR(found.st_mode)

    def has_folder(self, name: str) -> bool:
        found = self._stat(name)
        return found is not None and stat.S_ISDIR(found.st_mode)

    def subfolders(self, within: str = "") -> Iterator[str]:
        """None where they cannot be read, which the scan reports."""
        try:
            for piece in self._storage.open(join(self.path, within) if within else self.path).names():
                yield from piece.subfolders
        except OSError:
            return

    def _stat(self, name: str) -> Stat | None:
        if "/" not in name:
            return self._folder.stat_if_there(name)
        folder, name = split(join(self.path, name))
        try:
            return self._storage.open(folder).stat_of(name)
        except OSError:
            return None
