"""Walks one entry: for the scan, and again just before the entry goes."""

import stat
from collections.abc import Callable, Iterator
from operator import attrgetter

from lotkeeper.lots.protection import Protection
from lotkeeper.volume.entries.base import EntryKind
from lotkeeper.volume.storage.base import NANOSECONDS, Folder, Names, Stat, Storage
from lotkeeper.volume.walk import Listing, Walker

_NEVER = 2**63
_MOST_NAMES_AT_ONCE = 128


def last_use(stats: list[Stat], *, counts_links: bool) -> int:
    """A symlink's access time says nothing, since a scan may read the link."""
    files = [found for found in stats if stat.S_ISREG(found.st_mode)]
    times = [*map(attrgetter("st_mtime_ns"), stats), *map(attrgetter("st_atime_ns"), files)]
    if counts_links:
        times += map(attrgetter("st_ctime_ns"), files)
    return max(times, default=0)


def last_write(stats: list[Stat], protection: Protection) -> int:
    """As `purge.minAge` goes by it."""
    newest = max(map(attrgetter("st_mtime_ns"), stats), default=0)
    if not protection.is_forged(newest // NANOSECONDS):
        return newest
    return max(s.st_ctime_ns if protection.is_forged(s.st_mtime_ns // NANOSECONDS) else s.st_mtime_ns for s in stats)


def read_if_small(cache: Storage, top: str, *, dates_arrivals: bool) -> list[Listing] | None:
    """All the listings of an entry with few names, if all of it can be read. Their folders are closed.

    A small entry has too few requests to make them side by side, so many such entries are read at once instead.
    """
    seen = 0

    def is_too_large(_: Folder, names: Names | None) -> bool:
        nonlocal seen
        seen += len(names.files) + len(names.subfolders) if names else _MOST_NAMES_AT_ONCE + 1
        return seen > _MOST_NAMES_AT_ONCE

    walker = Walker(
        cache, lambda *_: None, stops_at=is_too_large, lists_every_folder=True, dates_arrivals=dates_arrivals
    )
    listings = list(walker.walk(top))
    return None if walker.left_out or seen > _MOST_NAMES_AT_ONCE else listings


class Survey:
    """Its figures are complete once `listings` has ended. Times are in nanoseconds."""

    def __init__(self, folder: str, kind: EntryKind, protection: Protection, *, has_lost_links: bool = False) -> None:
        """Where this run has removed other names of its files, their change times say nothing."""
        self.inode = 0
        self.written = 0
        self.arrived = 0
        self.changed = _NEVER  # the earliest of its files' change times
        self.last_changed = 0  # and the latest
        self.stamp = 0
        self.folders = 0
        self.names = 0  # other than folders
        self.is_complete = False  # whether all that is in it was seen
        self._folder = folder
        self._kind = kind
        self._counts_links = kind.is_used_by_linking and not has_lost_links
        self._protection = protection
        self._has_private_folder = False
        self._used_alone = 0
        self._used_by_links = 0

    @property
    def used(self) -> int:
        return self._used_alone if self._has_private_folder else max(self._used_alone, self._used_by_links)

    def listings(
        self,
        cache: Storage,
        unread: Callable[[str, OSError], None],
        read: list[Listing] | None = None,
        *,
        dates_arrivals: bool = False,
    ) -> Iterator[Listing]:
        """At least one for each folder. `read` is what `read_if_small` has given."""
        walker = Walker(cache, unread, lists_every_folder=True, dates_arrivals=dates_arrivals)
        for listing in read or walker.walk(self._folder):
            if listing.is_first:
                self._add_folder(listing.folder.identity(listing.folder_stat), listing.folder_stat)
            self._add_files(listing.stats)
            self.arrived = max([self.arrived, *listing.arrivals.values()])
            self._add_use(listing.folder.path, listing.stats)
            yield listing
        self.is_complete = not walker.left_out

    def _add_folder(self, inode: int, found: Stat) -> None:
        self.inode = self.inode or inode
        self.folders += 1
        self.stamp += hash((inode, found.st_ctime_ns))

    def _add_files(self, stats: list[Stat]) -> None:
        self.names += len(stats)
        self.written = max(self.written, last_write(stats, self._protection))
        changes = [found.st_ctime_ns for found in stats]
        self.changed = min([self.changed, *changes])
        self.last_changed = max([self.last_changed, *changes])
        # Not by the files' change times, which also move when a hard link in another entry goes.
        self.stamp += sum(map(attrgetter("st_mtime_ns"), stats)) + sum(map(attrgetter("st_size"), stats))

    def _add_use(self, folder: str, stats: list[Stat]) -> None:
        is_private = bool(self._kind.private_folder.fullmatch(folder[len(self._folder) + 1 :]))
        self._has_private_folder |= is_private
        alone = stats if is_private else [found for found in stats if found.st_nlink <= 1]
        self._used_alone = max(self._used_alone, last_use(alone, counts_links=self._counts_links))
        if len(alone) < len(stats):
            self._used_by_links = max(self._used_by_links, last_use(stats, counts_links=self._counts_links))
