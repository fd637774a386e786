"""Notices folders that have become entries or stores since the walk, which took their files for plain ones.

That happens when a writer puts the marker last, or copies a store's blobs before its models.
"""

from contextlib import closing
from functools import partial

from lotkeeper.lots.paths import parent_of, upwards
from lotkeeper.volume.entries.recognition import FoundEntry, FoundStores, Recogniser, StoreKey
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import Storage

_MOST_REMEMBERED = 100_000


class NewEntries:
    """It looks at each folder once, before the first file below it goes. After that it would not be whole anyway."""

    def __init__(self, run: VolumeRun, counted_stores: set[StoreKey] | None) -> None:
        """`counted_stores` is None where the files were not picked from a walk. Then no store is new."""
        self._run = run
        self._walked_by = run.protection
        self._counted_stores = counted_stores
        self._is_within_one: dict[str, bool] = {}

    def among(self, files: list[File]) -> list[int]:
        """The positions of those that are within one."""
        if self._run.order.task.evict_path:  # which may take a part
            return []
        if len(self._is_within_one) > _MOST_REMEMBERED:
            self._is_within_one.clear()
        folders = [file.folder if file.name else parent_of(file.folder) for file in files]
        if unseen := {above for folder in set(folders) for above in upwards(folder)} - self._is_within_one.keys():
            self._look_at(sorted(unseen))
        return [position for position, folder in enumerate(folders) if self._is_within_one[folder]]

    def _look_at(self, folders: list[str]) -> None:
        """Each comes after the one that it is in."""
        cache = self._run.cache
        with closing(cache.reopened()) as storage, closing(cache.reopened()) as for_clues:
            has_become_one = partial(
                self._has_become_one, storage, Recogniser(self._run.policy, for_clues, self._is_divided)
            )
            for folder, is_one in zip(folders, cache.pool.map(has_become_one, folders), strict=True):
                self._is_within_one[folder] = is_one or self._is_within_one.get(parent_of(folder), False)

    def _is_divided(self, entry: FoundEntry) -> bool:
        return bool(self._run.protection.divides(entry.folder))

    def _has_become_one(self, storage: Storage, recogniser: Recogniser, path: str) -> bool:
        run = self._run
        run.progress("looking for new entries")
        try:
            storage.look_again(path, below=False)
            folder = storage.open(path)
            # A lot's folder can also become an entry when the lots that divided it are gone.
            may_be_new = run.may_have_changed(folder.fresh_stat()) or self._walked_by.divides(path)
            found = may_be_new and recogniser.recognise(folder, None)
        except OSError:
            return False  # deleting will fail too, and say why
        if isinstance(found, FoundStores):
            return self._counted_stores is not None and not self._counted_stores.issuperset(found.keys)
        return isinstance(found, FoundEntry)
