"""Sorts the files that the walker finds by lot, and sets aside those that a purge may take."""

import os
import stat
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter, itemgetter

from lotkeeper.lots.paths import is_within, join, split
from lotkeeper.lots.protection import Hold, Shield
from lotkeeper.lots.times import DAY
from lotkeeper.lots.usage import EMPTY, Tally, add_up
from lotkeeper.volume.files import (
    BLOCK,
    CHANGED,
    FOLDER,
    INODE,
    INODES,
    LINKS,
    NAME,
    NANOSECONDS,
    ORPHAN,
    SIZE,
    WRITTEN,
    File,
    Row,
)
from lotkeeper.volume.protocol import BUCKETS, Kind, path_number
from lotkeeper.volume.site import Site
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.walk import Listing
from lotkeeper.volume.xrootd import CINFO

CANDIDATES, ORPHANS, SPARES = "candidates", "orphans", "spares"
INVENTORY = ("inventory", "")

_DEFERRED = ("deferred", "")
_ANY_NAME = "\0"


@dataclass
class Census:
    lots: dict[str, Tally] = field(default_factory=dict)
    doubted: dict[str, Tally] = field(default_factory=dict)  # the part of `lots` that may turn out to be another's
    shielded: Counter[Shield] = field(default_factory=Counter)  # bytes
    held: Counter[tuple[int, ...]] = field(default_factory=Counter)  # bytes, by the holds that share them
    digests: Counter[int] = field(default_factory=Counter)  # by bucket of the inventory
    files: int = 0
    inodes: int = 0  # of files and folders
    saw_cinfo: bool = False
    unreadable: int = 0
    unreadable_example: str = ""

    def merge(self, other: "Census") -> None:
        self.lots, self.doubted = add_up(self.lots, other.lots), add_up(self.doubted, other.doubted)
        self.shielded.update(other.shielded)
        self.held.update(other.held)
        self.digests.update(other.digests)
        self.files += other.files
        self.inodes += other.inodes
        self.saw_cinfo |= other.saw_cinfo
        self.unreadable += other.unreadable
        self.unreadable_example = self.unreadable_example or other.unreadable_example

    @property
    def file_bytes(self) -> int:
        return sum(tally.bytes for tally in self.lots.values())


class Sorter:
    def __init__(self, site: Site, spool: Spool) -> None:
        self.census = Census()
        self._site, self._spool = site, spool
        self._purging = site.order.kind == Kind.PURGE
        self._paired = site.policy.volumes.layout == "XRootD"
        self._only_counts = not (self._purging or self._paired or site.policy.inventory.enabled)
        self._old_until = (site.order.at - site.policy.purge.min_age + 1) * NANOSECONDS - 1
        self._named: dict[str, set[str]] = {}
        evict_path = site.order.task.evict_path
        for folder, name in map(split, site.protection.named_paths() | {evict_path or "/"}):
            self._named.setdefault(folder, set()).add(name)
        self._evict_lots = set(site.order.task.evict_lots)

    def add(self, listing: Listing) -> None:
        if self._only_counts and listing.folder not in self._named and self._are_ordinary(listing.stats):
            self.census.files += len(listing.stats)
            self.census.inodes += len(listing.stats)
            size = sum(map(attrgetter("st_blocks"), listing.stats)) * BLOCK
            self._count(join(listing.folder, _ANY_NAME), Tally(size, len(listing.stats)))
            return
        rows = self._site.layout.rows(listing)
        self.census.files += len(rows)
        # Hard links, and halves that may be another object's storage, are judged once all their names are known.
        if self._paired:
            self._spool.add(_DEFERRED, [(inode, ()) for inode in self._site.layout.take_targets()])
            self.census.saw_cinfo |= any(name.endswith(CINFO) for name in listing.names)
        if self._paired or (rows and max(map(itemgetter(LINKS), rows)) > 1):
            self._spool.add(_DEFERRED, [(row[INODE], row) for row in rows if row[LINKS] > 1 or row[ORPHAN]])
            rows = [row for row in rows if row[LINKS] == 1 and not row[ORPHAN]]
        self._sort(listing.folder, rows, 1)

    def _are_ordinary(self, stats: list[os.stat_result]) -> bool:
        """Regular files, old, and with one name each. Then a scan needs no rows, which saves a sixth of its time."""
        return (
            all(map(stat.S_ISREG, set(map(attrgetter("st_mode"), stats))))
            and max(map(attrgetter("st_nlink"), stats), default=0) == 1
            and max(map(attrgetter("st_mtime_ns"), stats)) <= self._old_until
        )

    def _count(self, path: str, tally: Tally) -> tuple[str, list[Hold]]:
        """Returns the lot that it was counted for, and the holds on it."""
        site, census = self._site, self.census
        lot = site.tree.holder(path, site.order.at, until_emptied=True)
        census.lots[lot] = census.lots.get(lot, EMPTY).plus(tally)
        if holds := site.protection.holds_on(path, lot):
            census.held[tuple(hold.id for hold in holds)] += tally.bytes
        return lot, holds

    def add_deferred(self) -> None:
        for _, entries in groupby(self._spool.take(_DEFERRED), itemgetter(0)):
            rows = [row for _, row in entries]
            files = [File._make(row) for row in rows if row]
            if not rows[0]:  # a link's target, which is counted with that link
                files = [file for file in files if not file.orphan or file.inodes > 1]
            for index, file in enumerate(sorted(files, key=lambda file: file.path)):
                counted = file._replace(links=max(file.links - len(files), 0) + 1)
                counted = counted._replace(size=0, objects=0, inodes=0) if index else counted
                self._sort(file.folder, [counted[:]], counted.objects)

    def _sort(self, folder: str, rows: list[Row], objects_each: int) -> None:
        self.census.inodes += sum(map(itemgetter(INODES), rows))
        if self._site.policy.inventory.enabled:
            self._list_in_inventory(folder, rows)
        named = self._named.get(folder, ())
        if named:
            for row in rows:
                if row[NAME] in named:
                    self._sort_alike(join(folder, row[NAME]), [row], objects_each)
            rows = [row for row in rows if row[NAME] not in named]
        if rows:
            self._sort_alike(join(folder, _ANY_NAME), rows, objects_each)

    def _sort_alike(self, path: str, rows: list[Row], objects_each: int) -> None:
        """`path` stands for all the rows: they share their lot, holds and doubts."""
        site, census = self._site, self.census
        young = []
        if max(map(itemgetter(WRITTEN), rows)) > self._old_until:
            young = [row for row in rows if self._is_young(row)]
        tally = Tally(_size(rows), len(rows) * objects_each, _size(young), len(young) * objects_each)
        lot, holds = self._count(path, tally)
        if not self._purging:
            return
        if site.protection.doubted_by(path):
            census.doubted[lot] = census.doubted.get(lot, EMPTY).plus(tally)
            rows = self._shield(Shield.DOUBTED, rows, [])
        if holds:
            times = [hold.frozen_at for hold in holds]
            frozen_at = None if None in times else max(time or 0 for time in times) * NANOSECONDS
            rows = self._shield(
                Shield.HELD, rows, [] if frozen_at is None else [r for r in rows if r[CHANGED] > frozen_at]
            )
        if site.protection.kept_by(path):
            rows = self._shield(Shield.KEPT, rows, [])
        elif site.protection.has_globs:
            rows = self._shield(
                Shield.KEPT, rows, [r for r in rows if not site.protection.kept_by(join(r[FOLDER], r[NAME]))]
            )
        if young:
            rows = self._shield(Shield.YOUNG, rows, [row for row in rows if not self._is_young(row)])
        evict_path = site.order.task.evict_path
        if rows and (evict_path is None or (lot in self._evict_lots and is_within(path, evict_path))):
            self._spool.add((ORPHANS if rows[0][ORPHAN] and not evict_path else CANDIDATES, lot), rows)

    def _is_young(self, row: Row) -> bool:
        file = File._make(row)
        # A date far ahead would keep a file for ever. The change time cannot be set.
        forged = file.written > self._old_until + (self._site.policy.purge.min_age + DAY) * NANOSECONDS
        return (file.changed if forged else file.written) > self._old_until

    def _shield(self, shield: Shield, rows: list[Row], remaining: list[Row]) -> list[Row]:
        self.census.shielded[shield] += _size(rows) - _size(remaining)
        return remaining

    def _list_in_inventory(self, folder: str, rows: list[Row]) -> None:
        prefix, digests, entries = join(folder, ""), self.census.digests, []
        for _, _, size, _, _, _, name, written, _, length, _, orphan in rows:
            if not orphan:
                number = path_number(path := prefix + name)
                # A sum needs no order. Unlike that of text, the hash of numbers is the same in every process.
                digests[number % BUCKETS] += hash((number, length, size, written))
                entries.append((number % BUCKETS, path, length, size, written // NANOSECONDS))
        self._spool.add(INVENTORY, entries)


def _size(rows: list[Row]) -> int:
    return sum(map(itemgetter(SIZE), rows))
