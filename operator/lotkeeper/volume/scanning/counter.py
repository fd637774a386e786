"""Adds up the files that the walker finds by lot, and hands on those that a purge may take."""

import os
import stat
from operator import attrgetter, itemgetter

from lotkeeper.lots.paths import is_entry_folder, join, parent_of, printable
from lotkeeper.lots.protection import ObjectionKind, Place
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.protocol import RunKind
from lotkeeper.volume.layouts.objects import INODES, NAME, ODDITY, SIZE, TOOLS_OWN, WRITTEN, File, Row
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.arrival_order import note_arrivals
from lotkeeper.volume.scanning.candidates import CAUSES, Candidates
from lotkeeper.volume.scanning.deferred import DeferredFiles
from lotkeeper.volume.scanning.evidence import note_evidence
from lotkeeper.volume.scanning.inventory_sync import list_in_inventory, list_ordinary_files
from lotkeeper.volume.scanning.journals import note_journals
from lotkeeper.volume.scanning.keep_globs import KeepGlobs
from lotkeeper.volume.scanning.link_use import with_link_use
from lotkeeper.volume.scanning.reads import note_reads
from lotkeeper.volume.scanning.recount import FolderNotes, split_off_linked
from lotkeeper.volume.scanning.shares import LEFT_ALONE
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import BLOCK, NANOSECONDS, Folder, Names
from lotkeeper.volume.walk import Listing

# A purge spools each folder that holds no file under this key: its path, its mtime, and the number of its subfolders.
FILELESS_FOLDERS = ("fileless folders", "")

_ANY_NAME = "\0"


class FileCounter:
    def __init__(self, run: VolumeRun, spool: Spool) -> None:
        order = run.order
        self.totals = ScanTotals()
        self._run = run
        self._spool = spool
        self._keep_globs = KeepGlobs(run.policy.purge.keep, self.totals.matched_globs)
        purging = order.kind == RunKind.PURGE
        self.candidates = Candidates(run, spool, self.totals) if purging else None
        self._notes = FolderNotes(run, spool) if order.exact or (purging and not order.task.evict_path) else None
        self._only_counts = not (purging or order.exact or run.layout.has_halves)
        self.deferred = DeferredFiles(run, spool, self.totals, self._notes, self.candidates)
        self._named = run.protection.named_paths | {order.task.evict_path or "/"}
        self._with_names = set(map(parent_of, self._named))  # the folders whose files may differ by their names
        self._fileless: list[tuple[str, int, int]] = []

    def note_if_fileless(self, folder: Folder, names: Names | None) -> None:
        """Remember a folder without files for a purge. Any thread of the walk may call this."""
        if self.candidates and names and not (names.files or names.left_out):
            changed = 0 if names.subfolders else folder.stat().st_mtime_ns // NANOSECONDS
            self._fileless.append((folder.path, changed, len(names.subfolders)))

    def spool_fileless_folders(self) -> None:
        if self._fileless:
            self._spool.add(FILELESS_FOLDERS, self._fileless)
            self._fileless = []

    def note_unread(self, folder: str, error: OSError) -> None:
        totals = self.totals
        totals.unreadable += 1
        totals.unreadable_example = f"{printable(folder[:200])}: {error.strerror}"
        totals.unreadable_reason = "PermissionDenied" if isinstance(error, PermissionError) else "FolderUnreadable"
        totals.unread_lots |= self._run.tree.holders_within(folder, self._run.protection.at)

    def observe(self, listing: Listing) -> None:
        """Record what a listing says about the storage, about reads and about arrivals."""
        note_evidence(self._run, self.totals, listing)
        note_reads(self._run, self._spool, listing)
        if self._run.dates_arrivals:
            note_arrivals(self._run, self._spool, self.totals, listing)

    def add(self, listing: Listing) -> None:
        totals = self.totals
        folder = listing.folder.path
        self.observe(listing)
        if self._only_counts and folder not in self._with_names and self._are_ordinary(listing.stats):
            self._keep_globs.note(listing)
            count = len(listing.stats)
            size = sum(map(attrgetter("st_blocks"), listing.stats)) * BLOCK
            self._count(join(folder, _ANY_NAME), Tally(size, count), count)
            totals.files = totals.files + count
            totals.inodes = totals.inodes + count
            if self._run.policy.inventory.enabled:
                list_ordinary_files(self._spool, totals, listing)
            return
        rows = self._run.layout.rows(listing)
        if self.candidates and not self._run.layout.has_halves:
            rows = with_link_use(listing, rows)
            note_journals(self._spool, listing)
        for path, alike in self._by_place(folder, self._take_in(listing, rows, ())).items():
            place, last_written = self._count_alike(path, alike, len(alike))
            if self.candidates:
                are_free = self._run.protection.objects_to_none(place, last_written)
                self.candidates.offer_alike(path, alike, are_free=are_free, have_old_dates=bool(listing.arrivals))

    def add_to_entry(self, listing: Listing, entry: str) -> list[Row]:
        """Returns the rows that it has counted. Those with further names come later, as shares."""
        self.observe(listing)
        rows = self._take_in(listing, self._run.layout.rows(listing), (entry,))
        if rows:
            self._count_alike(entry, rows, 0)
        return rows

    def add_tools_own(self, listing: Listing) -> None:
        self.observe(listing)
        rows = [File._make(row)._replace(oddity=TOOLS_OWN).row for row in self._run.layout.rows(listing)]
        for path, alike in self._by_place(listing.folder.path, self._take_in(listing, rows, ())).items():
            self._count_alike(path, alike, len(alike))
            if self.candidates:
                self.candidates.offer_alike(path, alike, are_free=False)

    def add_left_alone(self, listing: Listing, *, may_go_by_name: bool) -> None:
        """The files count for the lots of their own paths, and none goes to make room."""
        self.observe(listing)
        rows = self._run.layout.rows(listing)
        for path, alike in self._by_place(listing.folder.path, self._take_in(listing, rows, LEFT_ALONE)).items():
            self._count_alike(path, alike, len(alike))
            self.totals.staying[CAUSES[ObjectionKind.ENTRY]] += _size(alike)
        if self.candidates and may_go_by_name:
            for row in rows:
                self.candidates.offer_by_name(File._make(row))

    def _take_in(self, listing: Listing, rows: list[Row], holders: tuple[str, ...]) -> list[Row]:
        """Returns the rows that are to be counted now."""
        self.totals.files += len(rows)
        self._keep_globs.note(listing)
        entry = holders[0] if holders else ""
        # Hard links, and halves that may be another object's storage, are judged once all their names are known.
        rows, linked = split_off_linked(rows)
        if linked:
            self.deferred.add(linked, holders)
        if self._run.layout.has_halves:
            self._take_in_links(len(rows))
        if self._notes:
            self._notes.add(listing, rows, entry)
        if self._run.policy.inventory.enabled:
            sound = [row for row in rows if not row[ODDITY]] if self._run.layout.has_halves else rows
            list_in_inventory(self._spool, self.totals, listing.folder.path, sound, entry)
        return rows

    def _by_place(self, folder: str, rows: list[Row]) -> dict[str, list[Row]]:
        if folder not in self._with_names:
            return {join(folder, _ANY_NAME): rows} if rows else {}
        stand_in = self._run.protection.prefixes.stand_in
        start = join(folder, "")
        places: dict[str, list[Row]] = {}
        for row in rows:
            places.setdefault(stand_in(start + row[NAME], self._named), []).append(row)
        return places

    def _are_ordinary(self, stats: list[os.stat_result]) -> bool:
        """Regular files, old, and with one name each. Then a scan needs no rows, which saves a sixth of its time."""
        return (
            all(map(stat.S_ISREG, set(map(attrgetter("st_mode"), stats))))
            and max(map(attrgetter("st_nlink"), stats), default=0) == 1
            and max(map(attrgetter("st_mtime_ns"), stats)) // NANOSECONDS <= self._run.protection.old_until
        )

    def _take_in_links(self, pairs: int) -> None:
        totals = self.totals
        seen = self._run.layout.take_seen_links()
        self.deferred.add_link_targets(seen.targets)
        totals.pairs = totals.pairs + pairs
        totals.unresolved = totals.unresolved + seen.unresolved
        totals.unresolved_example = totals.unresolved_example or seen.unresolved_example

    def _count(self, path: str, tally: Tally, names: int) -> Place:
        totals = self.totals
        place = self._run.protection.place_of(path)
        totals.lots[place.lot] = totals.lots.get(place.lot, EMPTY).plus(tally)
        totals.names[place.lot] += names
        # An entry's are known only with those on its parts.
        if place.holds and not is_entry_folder(path) and not self._run.is_archive_of(place.lot):
            totals.held[tuple(hold.id for hold in place.holds)] += tally.bytes
        return place

    def _count_alike(self, path: str, rows: list[Row], names: int) -> tuple[Place, int]:
        """`path` stands for all the rows: they share their place. Returns that, and when the last was written."""
        protection = self._run.protection
        young = []
        last_written = max(map(itemgetter(WRITTEN), rows)) // NANOSECONDS
        if last_written > protection.old_until:
            young = [row for row in rows if protection.is_young(*File._make(row).times)]
        place = self._count(path, Tally(_size(rows), len(rows), _size(young), len(young)), names)
        self.totals.inodes += sum(map(itemgetter(INODES), rows))
        return place, last_written


def _size(rows: list[Row]) -> int:
    return sum(map(itemgetter(SIZE), rows))
