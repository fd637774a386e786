"""Adds up the files that the walker finds by lot, and hands on those that a purge may take."""

import os
import stat
from itertools import groupby
from operator import attrgetter, itemgetter

from lotkeeper.lots.paths import join, parent_of, printable
from lotkeeper.lots.protection import ObjectionKind, Place
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.protocol import BUCKETS, RunKind, path_number
from lotkeeper.volume.layouts.objects import HALF, INODE, INODES, LENGTH, NAME, ODDITY, SIZE, WRITTEN, File, Row
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.candidates import Candidates
from lotkeeper.volume.scanning.recount import FolderNotes, split_off_linked
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import BLOCK, NANOSECONDS
from lotkeeper.volume.walk import Listing

INVENTORY = ("inventory", "")

_DEFERRED = ("deferred", "")
_ANY_NAME = "\0"


class FileCounter:
    def __init__(self, run: VolumeRun, spool: Spool) -> None:
        order = run.order
        self.totals = ScanTotals()
        self._run = run
        self._spool = spool
        purging = order.kind == RunKind.PURGE
        self._candidates = Candidates(run, spool, self.totals.staying) if purging else None
        self._notes = FolderNotes(run, spool) if order.exact or (purging and not order.task.evict_path) else None
        self._only_counts = not (purging or order.exact or run.layout.has_halves or run.policy.inventory.enabled)
        self._named = run.protection.named_paths | {order.task.evict_path or "/"}
        self._with_names = set(map(parent_of, self._named))  # the folders whose files may differ by their names

    def note_unread(self, folder: str, error: OSError) -> None:
        totals = self.totals
        totals.unreadable += 1
        totals.unreadable_example = f"{printable(folder[:200])}: {error.strerror}"
        totals.unreadable_reason = "PermissionDenied" if isinstance(error, PermissionError) else "FolderUnreadable"
        totals.unread_lots |= self._run.tree.holders_within(folder, self._run.protection.at)

    def add(self, listing: Listing) -> None:
        totals = self.totals
        folder = listing.folder.path
        if self._only_counts and folder not in self._with_names and self._are_ordinary(listing.stats):
            count = len(listing.stats)
            size = sum(map(attrgetter("st_blocks"), listing.stats)) * BLOCK
            self._count(join(folder, _ANY_NAME), Tally(size, count), count)
            totals.files = totals.files + count
            totals.inodes = totals.inodes + count
            return
        rows = self._run.layout.rows(listing)
        totals.files += len(rows)
        # Hard links, and halves that may be another object's storage, are judged once all their names are known.
        rows, linked = split_off_linked(rows)
        if linked:
            self._spool.add(_DEFERRED, [(row[INODE], row) for row in linked])
        if self._run.layout.has_halves:
            self._take_in_links(len(rows))
        if self._notes:
            self._notes.add(listing, rows)
        if self._run.policy.inventory.enabled:
            self._list_in_inventory(
                folder, [row for row in rows if not row[ODDITY]] if self._run.layout.has_halves else rows
            )
        for path, alike in self._by_place(folder, rows).items():
            self._add_alike(path, alike)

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
        self._spool.add(_DEFERRED, [(inode, ()) for inode in seen.targets])
        totals.pairs = totals.pairs + pairs
        totals.unresolved = totals.unresolved + seen.unresolved
        totals.unresolved_example = totals.unresolved_example or seen.unresolved_example

    def _count(self, path: str, tally: Tally, names: int) -> Place:
        totals = self.totals
        place = self._run.protection.place_of(path)
        totals.lots[place.lot] = totals.lots.get(place.lot, EMPTY).plus(tally)
        totals.names[place.lot] += names
        if place.holds:
            totals.held[tuple(hold.id for hold in place.holds)] += tally.bytes
        return place

    def _add_alike(self, path: str, rows: list[Row]) -> None:
        """`path` stands for all the rows: they share their lot, holds and grace."""
        protection = self._run.protection
        young = []
        last_written = max(map(itemgetter(WRITTEN), rows)) // NANOSECONDS
        if last_written > protection.old_until:
            young = [row for row in rows if protection.is_young(*File._make(row).times)]
        place = self._count(path, Tally(_size(rows), len(rows), _size(young), len(young)), len(rows))
        self.totals.inodes += sum(map(itemgetter(INODES), rows))
        if self._candidates:
            self._candidates.offer_alike(path, rows, are_free=protection.objects_to_none(place, last_written))

    def add_deferred(self) -> None:
        for _, entries in groupby(self._spool.take(_DEFERRED), _inode_of):
            rows = [row for _, row in entries]
            files = [File._make(row) for row in rows if row]
            if not all(rows):  # an empty row marks a link's target, which is counted with that link
                files = [file for file in files if file.oddity != HALF or file.inodes > 1]
            if files:
                self._add_names(sorted(files, key=lambda file: file.path))

    def _add_names(self, names: list[File]) -> None:
        """Those of one file. It counts for the lot of the first."""
        run = self._run
        totals = self.totals
        file = names[0]
        young = Tally(0, 0, file.size, 1) if run.protection.is_young(*file.times) else EMPTY
        totals.inodes += file.inodes
        places = [self._count(name.path, EMPTY, 1) for name in names]
        lot = places[0].lot
        totals.lots[lot] = totals.lots[lot].plus(Tally(file.size, 1)).plus(young)
        # Whichever name is held, the whole file stays, and so it counts against the cap.
        if holds := sorted({hold.id for place in places for hold in place.holds}):
            totals.held[tuple(holds)] += file.size
        if file.oddity == HALF:
            kinds = {objection.kind for objection in run.protection.objections(file.path, *file.times)}
            if kinds.isdisjoint((ObjectionKind.YOUNG, ObjectionKind.KEPT)):
                totals.halves += 1
        if self._notes:
            self._notes.add_linked(file)
        if run.policy.inventory.enabled and not file.oddity:
            for name in names:
                self._list_in_inventory(name.folder, [(name if name is file else name._replace(size=0)).row])
        if self._candidates:
            self._candidates.offer(file._replace(other_names=tuple(name.path for name in names[1:])))

    def _list_in_inventory(self, folder: str, rows: list[Row]) -> None:
        prefix = join(folder, "")
        digests = self.totals.digests
        entries = []
        for row in rows:
            path = prefix + row[NAME]
            number = path_number(path)
            length = row[LENGTH]
            size = row[SIZE]
            written = row[WRITTEN]
            # A sum needs no order. Unlike that of text, the hash of numbers is the same in every process.
            digests[number % BUCKETS] += hash((number, length, size, written))
            entries.append((number % BUCKETS, path, length, size, written // NANOSECONDS))
        self._spool.add(INVENTORY, entries)


def _inode_of(deferred: tuple[int, Row | tuple[()]]) -> int:
    inode, _ = deferred
    return inode


def _size(rows: list[Row]) -> int:
    return sum(map(itemgetter(SIZE), rows))
