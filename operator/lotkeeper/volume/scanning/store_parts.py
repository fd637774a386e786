"""Works out which entry each companion and blob of a store belongs to."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from lotkeeper.lots.paths import is_hidden, join, printable
from lotkeeper.lots.protection import ObjectionKind
from lotkeeper.lots.violations import Cause
from lotkeeper.volume.entries.base import EntryKind, Store, StoreKind, UnknownBlobs
from lotkeeper.volume.entries.recognition import LEFTOVER, FoundStores, StoreKey
from lotkeeper.volume.entries.survey import last_use, last_write
from lotkeeper.volume.layouts.objects import BLOB, ONE_NAME, TOOLS_OWN, EntryFacts, File
from lotkeeper.volume.parts import Summary
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.shares import LEFT_ALONE
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.walk import Listing

_STORES = ("stores", "")
_LONGEST_OWN_FILE = 4096


def spool_stores(spool: Spool, found: FoundStores) -> None:
    spool.add(_STORES, found.keys)


def counted_stores(spool: Spool) -> set[StoreKey]:
    return set(spool.read(_STORES))


@dataclass(slots=True)
class CountedEntry:
    file: File
    stays: Cause | None = None  # by a protection that its own path and times do not show
    holds: set[int] = field(default_factory=set)  # on its companions and blobs
    is_left_alone: bool = False
    last_changed: int = 0  # of a folder's files; `file.changed` is the earliest
    summary: Summary = field(default_factory=Summary)  # without its blobs. Only where there is an inventory


class StoreParts:
    """It keeps the store's entries, companions and blobs in memory until the store has been walked."""

    def __init__(self, run: VolumeRun, found: FoundStores) -> None:
        self.found = found
        self.entries: dict[str, CountedEntry] = {}
        self.doubt = ""  # why nothing of the store may go
        self._run = run
        self._store = Store(run.cache, found.top)
        self._files: dict[str, tuple[StoreKind, File]] = {}
        self._holders: dict[str, list[str]] = {}  # by file
        self._read_by_listings: set[str] = set()
        self._has_linked_blobs = any(kind.has_linked_blobs for kind in found.kinds)
        self._links: dict[str, list[int]] = {}  # by entry, the inodes of its files that have further names
        self._linked_blobs: dict[int, str] = {}  # by inode

    def is_own_file(self, path: str, length: int) -> bool:
        """Only a small one, or a tenant could keep anything under such a name."""
        relative = self._store.relative(path)
        return length <= _LONGEST_OWN_FILE and any(kind.own_files.fullmatch(relative) for kind in self.found.kinds)

    def take(self, listing: Listing) -> bool:
        """False unless that folder is one for parts."""
        relative = self._store.relative(join(listing.folder.path, ""))
        kind = next((kind for kind in self.found.kinds if kind.part_folders.fullmatch(relative)), None)
        if kind is None:
            return False
        stats = {listing.folder.identity(found): found for found in listing.stats}
        for file in map(File._make, self._run.layout.rows(listing)):
            self._files[file.path] = kind, file._replace(used=last_use([stats[file.inode]], counts_links=False))
            if kind.has_linked_blobs and file.links > 1:
                self._linked_blobs[file.inode] = file.path
            if is_hidden(file.path) or kind.entries.fullmatch(relative + file.name):
                written = last_write([stats[file.inode]], self._run.protection)
                self._add_file_as_entry(file, LEFTOVER if is_hidden(file.path) else kind, written)
        return True

    def noting_links(self, entry: str, listings: Iterator[Listing]) -> Iterator[Listing]:
        """Passes on the entry's listings."""
        for listing in listings:
            if self._has_linked_blobs:
                linked = (listing.folder.identity(found) for found in listing.stats if found.st_nlink > 1)
                self._links.setdefault(entry, []).extend(linked)
            yield listing

    def _add_file_as_entry(self, file: File, kind: EntryKind, written: int) -> None:
        facts = EntryFacts(kind.name, self.found.top, stamp=file.written)
        entry = file._replace(used=written, written=written, links=1, facts=facts[:])
        summary = Summary().plus(file.path, file.length, file.size, file.written)
        self.entries[file.path] = CountedEntry(entry, summary=summary)
        self._holders[file.path] = [file.path]

    def assign(self) -> Iterator[tuple[File, tuple[str, ...]]]:
        """Completes the entries. Yields each file that `take` took, with the entries that hold it."""
        for path in sorted(self.entries, key=lambda path: (self.entries[path].file.entry.kind == LEFTOVER.name, path)):
            for blob in self._blobs_of(path):
                self._holders.setdefault(blob, []).append(path)
            self._run.progress("reading which blobs each entry needs")
        self._mark_blobs()
        for path, (kind, _) in sorted(self._files.items(), reverse=True):  # a link after the files that it explains
            self._give_to_owner(kind, path)
        for path in sorted(self._holders, key=lambda path: len(self._holders[path])):  # those that are shared last
            self._count_for([self.entries[holder] for holder in self._holders[path] if holder in self.entries], path)
        for entry in self.entries.values() if self.doubt else ():
            entry.stays = Cause(ObjectionKind.ENTRY, self.doubt)
        for path, (_, file) in self._files.items():
            holders = self._holders.get(path, [])
            is_loose_blob = file.oddity == BLOB and holders == [path]
            if is_loose_blob and self.doubt:
                yield file, LEFT_ALONE
            elif is_loose_blob and file.links > 1:  # as one of a file's names, it would not be looked at again
                yield file._replace(oddity=ONE_NAME, facts=()), ()
            elif self.is_own_file(path, file.length):
                yield file._replace(oddity=TOOLS_OWN), ()
            else:
                yield file, () if is_loose_blob else tuple(holders)

    def _blobs_of(self, path: str) -> set[str]:
        entry = self.entries[path]
        kinds = [kind for kind in self.found.kinds if entry.file.entry.kind in (kind.name, LEFTOVER.name)]
        named = {self._linked_blobs[inode] for inode in self._links.pop(path, ()) if inode in self._linked_blobs}
        try:
            for kind in kinds:
                blobs = list(kind.blobs_of(self._store, path))
                named.update(blobs)
                self._read_by_listings.update(kind.read_by_listings(path, blobs))
        except UnknownBlobs as error:
            if entry.file.entry.kind != LEFTOVER.name:
                self.doubt = str(error)
            return set()
        except OSError as error:
            entry.stays = Cause(ObjectionKind.ENTRY, f"its links to blobs cannot be read ({error.strerror})")
            return set()
        return {blob for blob in named if self._is_blob(blob)}

    def _is_blob(self, path: str) -> bool:
        if path not in self._files:
            return False
        kind, _ = self._files[path]
        return bool(kind.blobs.fullmatch(self._store.relative(path)))

    def _mark_blobs(self) -> None:
        for path in filter(self._is_blob, self._files):
            kind, file = self._files[path]
            facts = EntryFacts(kind.name, self.found.top, size=file.size, objects=1, inodes=1)
            self._files[path] = kind, file._replace(oddity=BLOB, facts=facts[:])
            self._holders.setdefault(path, [path])

    def _give_to_owner(self, kind: StoreKind, path: str) -> None:
        _, companion = self._files[path]
        owner = kind.owner_of(self._store, path)
        if owner in self.entries:
            self.entries[owner].file = _with_companion(self.entries[owner].file, companion)
            self._holders[path] = [owner]
        elif owner and self._is_blob(owner):
            _, blob = self._files[owner]
            self._files[owner] = kind, _with_companion(blob, companion)
            self._holders[path] = self._holders[owner]

    def _count_for(self, entries: list[CountedEntry], path: str) -> None:
        """What protects the file protects them all. Its use is that of the one that was used last anyway."""
        if not entries:
            return
        protection = self._run.protection
        _, part = self._files[path]
        objection = protection.objection(path, *part.times)
        for entry in entries:
            entry.file = entry.file._replace(arrived=max(entry.file.arrived, part.arrived))
            entry.holds.update(hold.id for hold in protection.place_of(path).holds)
            if objection and not entry.stays and path != entry.file.path:
                entry.stays = Cause(objection.kind, f"it needs {printable(path[:200])}, and {objection.detail}")
        if path not in self._read_by_listings:
            user = max(entries, key=lambda entry: entry.file.used)
            user.file = user.file._replace(used=max(user.file.used, part.used))


def _with_companion(owner: File, companion: File) -> File:
    facts = owner.entry
    return owner._replace(facts=facts._replace(companions=(*facts.companions, companion.row))[:])
