"""One process's part of a scan."""

from collections.abc import Callable, Iterator

from lotkeeper.volume.entries.recognition import FoundEntry, FoundStores, Recogniser
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.counter import FileCounter
from lotkeeper.volume.scanning.entry_counter import EntryCounter
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import Folder, Names
from lotkeeper.volume.walk import Walker


class FolderCounter:
    """It counts all that lies below the folders that its walker is given."""

    def __init__(self, run: VolumeRun, spool: Spool, is_wanted: Callable[[str], bool] = lambda _: True) -> None:
        """In a store, it counts only the entries whose folders are wanted."""
        self.files = FileCounter(run, spool)
        self._storage = run.cache.reopened()
        self._recogniser = Recogniser(run.policy, self._storage)
        self._entries = EntryCounter(run, spool, self.files, self._recogniser, is_wanted)
        self.walker = Walker(run.cache, self.files.note_unread, stops_at=self._stops_at)
        self._found: list[FoundEntry | FoundStores] = []

    def step(self) -> Iterator[int]:
        """One step of the walk, and all of the entries and stores that it finds. Yields how many names it has seen."""
        entered = self.walker.entered
        for listing in self.walker.step():
            self.files.add(listing)
            yield len(listing.names)
        self.files.totals.inodes += self.walker.entered - entered
        if self._found:
            yield from self._entries.count(self._found)
            self._found.clear()
        yield 0  # there may be no file for a long way

    def recognise(self, folder: Folder) -> FoundEntry | FoundStores | None:
        return self._recogniser.recognise(folder, None)

    def _stops_at(self, folder: Folder, names: Names | None) -> bool:
        if found := self._recogniser.recognise(folder, names):
            self._found.append(found)
        return found is not None

    def close(self) -> None:
        self.walker.close()
        self._storage.close()
