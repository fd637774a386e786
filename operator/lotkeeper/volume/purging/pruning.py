"""Removes the folders that deletions have emptied."""

from lotkeeper.lots.paths import parent_of
from lotkeeper.volume.entries.base import StoreKind
from lotkeeper.volume.entries.recognition import KINDS
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.run import VolumeRun

_MOST_THINNED = 50_000


class Pruner:
    def __init__(self, run: VolumeRun) -> None:
        self._run = run
        self._thinned: set[str] = set()
        self._store_tops: set[str] = set()

    def note_gone(self, file: File) -> None:
        if not file.facts:
            self._thinned.add(file.folder)
            return
        self._thinned.update(parent_of(each.path.removesuffix("/")) for each in (file, *file.companions))
        if isinstance(KINDS[file.entry.kind], StoreKind):
            self._store_tops.add(file.entry.store)

    def prune_if_many(self) -> None:
        if len(self._thinned) > _MOST_THINNED:
            self.prune()

    def prune(self) -> int:
        """Returns how many folders went."""
        removed = 0
        for folder in sorted(self._thinned, reverse=True):
            while not self._keeps(folder) and self._run.cache.remove_if_empty(folder):
                removed = removed + 1
                folder = parent_of(folder)
        self._thinned.clear()
        return removed

    def _keeps(self, folder: str) -> bool:
        """Lots' own folders stay, and those at the top of a store, by which it is recognised."""
        return folder == "/" or parent_of(folder) in self._store_tops or self._run.protection.keeps_folder(folder)
