"""A first walk of a volume, which finds out how it is laid out."""

import stat
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field

from lotkeeper.lots.paths import CINFO, is_within, parent_of, upwards
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.volume.entries.contents import Contents
from lotkeeper.volume.entries.recognition import INDEXED, LEFTOVER, FoundEntry, FoundStores, Recogniser
from lotkeeper.volume.storage.base import Folder, Names, Storage
from lotkeeper.volume.walk import Listing, Walker

# Folders beyond these count only in the folders above them, so that memory does not grow with the cache.
_DEEPEST = 6
_MOST_FOLDERS = 50_000
_ITEMS_BETWEEN_NOTES = 100_000


@dataclass
class FolderCount:
    """Of all that is below a folder."""

    items: int = 0  # files, and entries as one each
    cinfos: int = 0
    links: int = 0
    subfolders: list[str] = field(default_factory=list)  # the paths of those directly in it that hold any item


@dataclass
class Outline:
    """Its paths are from the top of the volume."""

    top: str
    folders: dict[str, FolderCount] = field(default_factory=dict)
    stores: dict[str, FoundStores] = field(default_factory=dict)  # by their tops
    entries: set[str] = field(default_factory=set)  # of those in `folders`
    entry_counts: Counter[str] = field(default_factory=Counter)  # by kind
    examples: dict[str, str] = field(default_factory=dict)  # by kind, a store or an entry
    indexed: dict[str, str] = field(default_factory=dict)  # the kind of each store that keeps an index of its own
    cinfo_target: str = ""  # of one .cinfo that is a symlink

    def is_one_piece(self, folder: str) -> bool:
        """Whether its subfolders are a tool's, and say nothing about owners."""
        return folder in self.entries or folder in self.stores

    def add(self, folder: str, items: int, cinfos: int = 0, links: int = 0) -> None:
        way_down = [path for path in upwards(folder) if is_within(path, self.top)][::-1]
        for depth, path in enumerate(way_down[: _DEEPEST + 1]):
            if path not in self.folders:
                if depth > 1 and len(self.folders) >= _MOST_FOLDERS:
                    return
                self.folders[path] = FolderCount()
                self.folders[parent_of(path)].subfolders.append(path)
            count = self.folders[path]
            count.items += items
            count.cinfos += cinfos
            count.links += links


def outline_of(volume: Storage, top: str, progress: Callable[[str], None]) -> Outline:
    with closing(volume.reopened()) as second:
        return _OutlineWalk(volume, second, top).walk(progress)


class _OutlineWalk:
    def __init__(self, volume: Storage, second: Storage, top: str) -> None:
        self._volume = volume
        self._second = second  # to look around while the walk has a folder open
        self._recogniser = Recogniser(parse(PolicySpec, {"volumes": {"claimNames": ["any"]}}), second)
        self._outline = Outline(top, {top: FolderCount()})
        self._new_entries: list[FoundEntry] = []  # any thread may add to it

    def walk(self, progress: Callable[[str], None]) -> Outline:
        outline = self._outline
        next_note = _ITEMS_BETWEEN_NOTES
        # The scan that follows tells of the folders that cannot be read.
        with closing(Walker(self._volume, lambda folder, error: None, stops_at=self._stops_at)) as walker:
            walker.pending.append(outline.top)
            while walker.has_work:
                for listing in walker.step():
                    self._add_files(listing)
                while self._new_entries:
                    self._add_entry(self._new_entries.pop())
                if (items := outline.folders[outline.top].items) >= next_note:
                    progress(f"looked at {items:,} files")
                    next_note = items + _ITEMS_BETWEEN_NOTES
        for top, store in sorted(outline.stores.items(), reverse=True):
            outline.examples |= {kind.name: top for kind in store.kinds}
        return outline

    def _stops_at(self, folder: Folder, names: Names | None) -> bool:
        stores = self._outline.stores
        for kind in INDEXED:
            has_a_clue = names is None or not {*names.files, *names.subfolders}.isdisjoint(kind.clues)
            if has_a_clue and kind.is_at(Contents(folder, self._second)):
                self._outline.indexed[folder.path] = kind.name
                return True
        above = [stores[path] for path in upwards(folder.path) if path in stores][::-1]
        found = self._recogniser.recognise(folder, names, above)
        if isinstance(found, FoundStores):
            stores[found.top] = found
        elif found and found.kind is not LEFTOVER:
            self._new_entries.append(found)
        return isinstance(found, FoundEntry)

    def _add_entry(self, entry: FoundEntry) -> None:
        outline = self._outline
        outline.add(entry.folder, 1)
        outline.entry_counts[entry.kind.name] += 1
        outline.examples[entry.kind.name] = min(entry.folder, outline.examples.get(entry.kind.name, entry.folder))
        if entry.folder in outline.folders:
            outline.entries.add(entry.folder)

    def _add_files(self, listing: Listing) -> None:
        links = [name for name, found in zip(listing.names, listing.stats, strict=True) if stat.S_ISLNK(found.st_mode)]
        cinfos = sum(name.endswith(CINFO) for name in listing.names)
        self._outline.add(listing.folder.path, len(listing.names), cinfos, len(links))
        for name in links:
            if name.endswith(CINFO) and not self._outline.cinfo_target:
                with suppress(OSError):  # it may be gone
                    self._outline.cinfo_target = listing.folder.read_link(name)
