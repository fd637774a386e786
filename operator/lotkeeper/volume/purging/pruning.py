"""Removes the folders that deletions have emptied."""

from collections.abc import Iterable
from itertools import compress

from lotkeeper.lots.paths import join, parent_of
from lotkeeper.volume.entries.base import StoreKind
from lotkeeper.volume.entries.recognition import KINDS, StoreKey
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.run import VolumeRun

_MOST_THINNED = 50_000


class Pruner:
    def __init__(self, run: VolumeRun, stores: Iterable[StoreKey]) -> None:
        self._run = run
        self._thinned: set[str] = set()
        self._store_tops: set[str] = set()
        self._required: set[str] = set()
        for top, name in stores:
            if isinstance(kind := KINDS[name], StoreKind):
                self._required.update(join(top, folder) for folder in (*kind.clues, *kind.required_folders))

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

    def remove_empty(self, folders: list[str]) -> int:
        """Remove folders that were found empty, and those above that this empties. Return how many went."""
        self._thinned.update(folders)
        return self.prune()

    def prune(self) -> int:
        """Returns how many folders went."""
        by_depth: dict[int, set[str]] = {}
        while self._thinned:
            folder = self._thinned.pop()
            by_depth.setdefault(folder.count("/"), set()).add(folder)
        removed = 0
        for depth in range(max(by_depth, default=0), 0, -1):  # A folder can go only after those in it.
            folders = sorted(folder for folder in by_depth.pop(depth, ()) if not self.keeps(folder))
            gone = list(compress(folders, self._run.cache.pool.map(self._remove_if_empty, folders)))
            by_depth.setdefault(depth - 1, set()).update(map(parent_of, gone))
            removed += len(gone)
        return removed

    def _remove_if_empty(self, folder: str) -> bool:
        self._run.progress("removing empty folders")
        return self._run.cache.remove_if_empty(folder)

    def keeps(self, folder: str) -> bool:
        """Lots' own folders stay, and those at the top of a store, by which it is recognised."""
        is_a_stores = folder in self._required or parent_of(folder) in self._store_tops
        return folder == "/" or is_a_stores or self._run.protection.keeps_folder(folder)
