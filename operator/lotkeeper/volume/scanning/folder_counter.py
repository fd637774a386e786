"""One process's part of a scan."""

from collections.abc import Callable, Iterator

from lotkeeper.lots.paths import printable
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
        self._recogniser = Recogniser(run.policy, self._storage, self._is_divided)
        self._entries = EntryCounter(run, spool, self.files, self._recogniser, is_wanted)
        self.walker = Walker(
            run.cache, self.files.note_unread, stops_at=self._stops_at, dates_arrivals=run.dates_arrivals
        )
        self._run = run
        # Any thread of the walk may add to these.
        self._found: list[FoundEntry | FoundStores] = []
        self._divided: list[tuple[FoundEntry, str]] = []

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
        while self._divided:
            self._note_divided(*self._divided.pop())
        self.files.spool_fileless_folders()
        yield 0  # there may be no file for a long way

    def recognise(self, folder: Folder) -> FoundEntry | FoundStores | None:
        return self._recogniser.recognise(folder, None)

    def _stops_at(self, folder: Folder, names: Names | None) -> bool:
        if found := self._recogniser.recognise(folder, names):
            self._found.append(found)
        else:
            self.files.note_if_fileless(folder, names)
        return found is not None

    def _is_divided(self, entry: FoundEntry) -> bool:
        if lot := self._run.protection.divides(entry.folder):
            self._divided.append((entry, lot))
        return bool(lot)

    def _note_divided(self, entry: FoundEntry, lot: str) -> None:
        message = (
            f"the {entry.kind.name} {printable(entry.folder[:200])} does not go whole, since the lot {lot} has a "
            "guarantee inside it; claim all of it instead, or remove what marks it as an entry"
        )
        self.files.totals.note_entry_problem("ClaimInside", message)

    def close(self) -> None:
        self.walker.close()
        self._storage.close()
