"""Removes the folders that deletions have emptied."""

from itertools import compress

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
        cache = self._run.cache
        removed = 0
        while self._thinned:  # the deepest first, since a folder can go only after those in it
            depth = max(folder.count("/") for folder in self._thinned)
            deepest = {folder for folder in self._thinned if folder.count("/") == depth}
            self._thinned -= deepest
            folders = sorted(folder for folder in deepest if not self._keeps(folder))
            gone = list(compress(folders, cache.pool.map(self._remove_if_empty, folders)))
            self._thinned.update(map(parent_of, gone))
            removed += len(gone)
        return removed

    def _remove_if_empty(self, folder: str) -> bool:
        self._run.progress("removing empty folders")
        return self._run.cache.remove_if_empty(folder)

    def _keeps(self, folder: str) -> bool:
        """Lots' own folders stay, and those at the top of a store, by which it is recognised."""
        return folder == "/" or parent_of(folder) in self._store_tops or self._run.protection.keeps_folder(folder)
