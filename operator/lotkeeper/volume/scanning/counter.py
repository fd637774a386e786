"""Adds up the files that the walker finds by lot, and hands on those that a purge may take."""

import os
import stat
from itertools import groupby
from operator import attrgetter, itemgetter

from lotkeeper.lots.paths import join, printable, split
from lotkeeper.lots.protection import Place, Shield
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.protocol import BUCKETS, Kind, path_number
from lotkeeper.volume.layouts.objects import (
    BLOCK,
    HALF,
    INODE,
    INODES,
    NAME,
    NANOSECONDS,
    ODDITY,
    SIZE,
    WRITTEN,
    File,
    Row,
)
from lotkeeper.volume.run import Site
from lotkeeper.volume.scanning.candidates import Candidates
from lotkeeper.volume.scanning.recount import Notes, split_off_linked
from lotkeeper.volume.scanning.totals import Census
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.walk import Listing

INVENTORY = ("inventory", "")

_DEFERRED = ("deferred", "")
_ANY_NAME = "\0"


class Sorter:
    def __init__(self, site: Site, spool: Spool) -> None:
        order, self.census = site.order, Census()
        self._site, self._spool = site, spool
        purging = order.kind == Kind.PURGE
        self._candidates = Candidates(site, spool, self.census.staying) if purging else None
        self._notes = Notes(site, spool) if order.exact or (purging and not order.task.evict_path) else None
        self._only_counts = not (purging or order.exact or site.is_xrootd or site.policy.inventory.enabled)
        self._named: dict[str, set[str]] = {}
        for folder, name in map(split, site.protection.named_paths | {order.task.evict_path or "/"}):
            self._named.setdefault(folder, set()).add(name)

    def note_unread(self, folder: str, error: OSError) -> None:
        census = self.census
        census.unreadable += 1
        census.unreadable_example = f"{printable(folder[:200])}: {error.strerror}"
        census.unreadable_reason = "PermissionDenied" if isinstance(error, PermissionError) else "FolderUnreadable"
        census.unread_lots |= self._site.tree.holders_within(folder, self._site.protection.at)

    def add(self, listing: Listing) -> None:
        census, folder = self.census, listing.folder
        if self._only_counts and folder not in self._named and self._are_ordinary(listing.stats):
            count = len(listing.stats)
            size = sum(map(attrgetter("st_blocks"), listing.stats)) * BLOCK
            self._count(join(folder, _ANY_NAME), Tally(size, count), count)
            census.files, census.inodes = census.files + count, census.inodes + count
            return
        rows = self._site.layout.rows(listing)
        census.files += len(rows)
        # Hard links, and halves that may be another object's storage, are judged once all their names are known.
        rows, linked = split_off_linked(rows)
        if linked:
            self._spool.add(_DEFERRED, [(row[INODE], row) for row in linked])
        if self._site.is_xrootd:
            self._take_in_links(len(rows))
        if self._notes:
            self._notes.add(listing, rows)
        if self._site.policy.inventory.enabled:
            self._list_in_inventory(folder, [row for row in rows if not row[ODDITY]] if self._site.is_xrootd else rows)
        if named := self._named.get(folder):
            for row in rows:
                if row[NAME] in named:
                    self._add_alike(join(folder, row[NAME]), [row])
            rows = [row for row in rows if row[NAME] not in named]
        if rows:
            self._add_alike(join(folder, _ANY_NAME), rows)

    def _are_ordinary(self, stats: list[os.stat_result]) -> bool:
        """Regular files, old, and with one name each. Then a scan needs no rows, which saves a sixth of its time."""
        return (
            all(map(stat.S_ISREG, set(map(attrgetter("st_mode"), stats))))
            and max(map(attrgetter("st_nlink"), stats), default=0) == 1
            and max(map(attrgetter("st_mtime_ns"), stats)) // NANOSECONDS <= self._site.protection.old_until
        )

    def _take_in_links(self, pairs: int) -> None:
        census, seen = self.census, self._site.layout.take_seen_links()
        self._spool.add(_DEFERRED, [(inode, ()) for inode in seen.targets])
        census.pairs, census.unresolved = census.pairs + pairs, census.unresolved + seen.unresolved
        census.unresolved_example = census.unresolved_example or seen.unresolved_example

    def _count(self, path: str, tally: Tally, names: int) -> Place:
        census, place = self.census, self._site.protection.place_of(path)
        census.lots[place.lot] = census.lots.get(place.lot, EMPTY).plus(tally)
        census.names[place.lot] += names
        if place.holds:
            census.held[tuple(hold.id for hold in place.holds)] += tally.bytes
        return place

    def _add_alike(self, path: str, rows: list[Row]) -> None:
        """`path` stands for all the rows: they share their lot, holds and doubts."""
        protection, young = self._site.protection, []
        last_written = max(map(itemgetter(WRITTEN), rows)) // NANOSECONDS
        if last_written > protection.old_until:
            young = [row for row in rows if protection.is_young(*File._make(row).times)]
        place = self._count(path, Tally(_size(rows), len(rows), _size(young), len(young)), len(rows))
        self.census.inodes += sum(map(itemgetter(INODES), rows))
        if self._candidates:
            self._candidates.offer_alike(path, rows, are_free=protection.objects_to_none(place, last_written))

    def add_deferred(self) -> None:
        for _, entries in groupby(self._spool.take(_DEFERRED), itemgetter(0)):
            rows = [row for _, row in entries]
            files = [File._make(row) for row in rows if row]
            if not rows[0]:  # a link's target, which is counted with that link
                files = [file for file in files if file.oddity != HALF or file.inodes > 1]
            if files:
                self._add_names(sorted(files, key=lambda file: file.path))

    def _add_names(self, names: list[File]) -> None:
        """Those of one file. It counts for the lot of the first."""
        site, census, file = self._site, self.census, names[0]
        young = Tally(0, 0, file.size, 1) if site.protection.is_young(*file.times) else EMPTY
        census.inodes += file.inodes
        places = [self._count(name.path, EMPTY, 1) for name in names]
        lot = places[0].lot
        census.lots[lot] = census.lots[lot].plus(Tally(file.size, 1)).plus(young)
        # Whichever name is held, the whole file stays, and so it counts against the cap.
        if holds := sorted({hold.id for place in places for hold in place.holds}):
            census.held[tuple(holds)] += file.size
        if file.oddity == HALF:
            shields = {objection.shield for objection in site.protection.objections(file.path, *file.times)}
            census.halves += shields.isdisjoint((Shield.YOUNG, Shield.KEPT))
        if self._notes:
            self._notes.add_linked(file)
        for name in names if site.policy.inventory.enabled and not file.oddity else ():
            self._list_in_inventory(name.folder, [(name if name is file else name._replace(size=0))[:]])
        if self._candidates:
            self._candidates.offer(file._replace(other_names=tuple(name.path for name in names[1:])))

    def _list_in_inventory(self, folder: str, rows: list[Row]) -> None:
        prefix, digests, entries = join(folder, ""), self.census.digests, []
        for _, _, size, _, _, _, name, written, _, length, _, _, _ in rows:
            number = path_number(path := prefix + name)
            # A sum needs no order. Unlike that of text, the hash of numbers is the same in every process.
            digests[number % BUCKETS] += hash((number, length, size, written))
            entries.append((number % BUCKETS, path, length, size, written // NANOSECONDS))
        self._spool.add(INVENTORY, entries)


def _size(rows: list[Row]) -> int:
    return sum(map(itemgetter(SIZE), rows))
