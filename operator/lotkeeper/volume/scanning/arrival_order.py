"""Decides which files count as new because they have just arrived, although their own timestamps are old.

The files with which a cache was first filled, as by a restore, all arrived at about the same time. That says nothing
about their use, so they go by their own timestamps, unless the fill is still being written. Any later file is protected
for `purge.minAge` after its arrival, and counts as used then. Files that arrived together keep the order of their own
timestamps.
"""

from array import array
from bisect import bisect_right
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from operator import attrgetter

from lotkeeper.lots.paths import join
from lotkeeper.lots.times import DAY, MINUTE
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import NANOSECONDS, Stat
from lotkeeper.volume.walk import Listing

_ARRIVALS = ("arrivals", "")
# These two have a row for each listing, with the time negated so that the latest comes first.
_LATEST_ARRIVALS = ("latest arrivals", "")
_LATEST_WRITES = ("latest writes", "")
_MOST_WRITES_CHECKED = 16
_SECOND = 10**9
_PRECISION = _SECOND // 10
_LONGEST_PAUSE = 5 * MINUTE  # between files that arrive together, unless purge.minAge is shorter
_LONGEST_FILL = DAY * NANOSECONDS
_SPREAD = 10 * _SECOND  # The last uses of files that arrived together lie within this time before their arrival.


def note_arrivals(run: VolumeRun, spool: Spool, totals: ScanTotals, listing: Listing) -> None:
    """Record when the files of a listing arrived. One with no later arrival came no later than its own timestamps."""
    arrivals = listing.arrivals
    stats = listing.stats
    if arrivals:
        spool.add(_ARRIVALS, [(tick,) for tick in {arrived // _PRECISION for arrived in arrivals.values()}])
        last = max(arrivals, key=arrivals.__getitem__)
        if last in listing.names:  # A part of a folder's listing has the arrivals of the whole.
            spool.add(_LATEST_ARRIVALS, [(-arrivals[last], _was_unpacked(stats[listing.names.index(last)]))])
        stats = [found for name, found in zip(listing.names, stats, strict=True) if name not in arrivals]
    written = list(map(attrgetter("st_mtime_ns"), stats))
    times = [*arrivals.values(), *written, *map(attrgetter("st_ctime_ns"), stats)]
    totals.first_arrival = min([totals.first_arrival, *times])
    if (latest := max(written, default=0)) > run.protection.old_until * NANOSECONDS:
        name = next(
            name for name, found in zip(listing.names, listing.stats, strict=True) if found.st_mtime_ns == latest
        )
        spool.add(_LATEST_WRITES, [(-latest, join(listing.folder.path, name))])


def _was_unpacked(found: Stat) -> bool:
    """Tell a file from tar, rsync or `cp -p` from one that `touch -d` has given two equal dates, even if read since."""
    return found.st_mtime_ns != found.st_atime_ns <= found.st_ctime_ns


class ArrivalOrder:
    """The times at which groups of files arrived, once the whole volume has been walked."""

    def __init__(self, run: VolumeRun, spool: Spool, first_arrival: int) -> None:
        pause = min(run.policy.purge.min_age or _LONGEST_PAUSE, _LONGEST_PAUSE) * NANOSECONDS

        def arrivals() -> Iterable[int]:
            return (tick * _PRECISION for (tick,) in spool.read(_ARRIVALS))

        order = run.order
        # Once purges have taken all of the initial fill, the files that they spared must not pass for a new one.
        is_known = 0 < order.filled_until < first_arrival <= order.purged_at * NANOSECONDS
        self.filled_until = (
            order.filled_until if is_known else _end_of_fill(arrivals(), first_arrival, pause, run.began)
        )
        young_after = run.protection.old_until * NANOSECONDS
        if self.filled_until > young_after and _is_being_filled(run, spool):
            self.filled_until = young_after
        self._groups = array("q")  # The first arrival of each later group.
        for arrived in arrivals():
            is_later = arrived + _PRECISION > self.filled_until
            if is_later and (not self._groups or arrived >= self._groups[-1] + pause):
                self._groups.append(min(arrived, 2**63 - 1))

    @property
    def has_later_arrivals(self) -> bool:
        return bool(self._groups)

    def ranked(self, file: File) -> File:
        """Return the file with its arrival as its last use, if it came after the initial fill."""
        if file.arrived <= self.filled_until:
            return file
        group = self._groups[bisect_right(self._groups, file.arrived) - 1]
        if file.used >= group - _SPREAD:
            return file
        return file._replace(used=group - min((group - file.used) // _SECOND, _SPREAD))


def _is_being_filled(run: VolumeRun, spool: Spool) -> bool:
    """Return whether a file has arrived during this run, or the last to be unpacked is followed by an open one."""
    negated, was_unpacked = next(iter(spool.read(_LATEST_ARRIVALS)), (0, False))
    if -negated > run.began:
        return True
    if not was_unpacked:
        return False
    for negated, path in islice(spool.read(_LATEST_WRITES), _MOST_WRITES_CHECKED):
        with suppress(OSError):  # The walk and the deletion report what cannot be read.
            file = run.look_at(path)
            if file and (
                file.written != -negated or run.cache.open(file.folder).inspect(file.name, file.inode).is_in_use
            ):
                return True
    return False


def _end_of_fill(arrivals: Iterable[int], first: int, pause: int, now: int) -> int:
    """Return the end of the arrivals that follow the first one without a pause.

    A stream that has not paused yet is a cache at work, and only its beginning counts as the initial fill.
    """
    last = first
    for arrived in arrivals:
        if arrived >= last + pause:
            break
        if arrived > first + _LONGEST_FILL:
            return first + pause
        last = max(last, arrived)
    return max(first + pause, last + _PRECISION) if now >= last + pause else first + pause
