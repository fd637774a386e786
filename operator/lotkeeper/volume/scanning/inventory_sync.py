"""Brings the coordinator's list of this volume's files up to date, sending only the buckets that differ."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import Final

from lotkeeper.protocol import BUCKETS, PATH_BUDGET, CompareBuckets, Listed, MergeBuckets
from lotkeeper.volume.checksums import checksum_of
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.counter import INVENTORY
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool

_ENTRY_OVERHEAD = 80  # characters beside the path
CORRUPT = ("corrupt", "")

# The first five fields of a Listed, as a bare tuple, since one is spooled for every file.
Entry = tuple[int, str, int, int, int]
_BUCKET: Final = 0
_PATH: Final = 1


def synchronise(run: VolumeRun, spool: Spool, totals: ScanTotals) -> None:
    digests = [totals.digests[n] % 2**62 + 1 if n in totals.digests else 0 for n in range(BUCKETS)]
    differing = list(range(BUCKETS)) if run.order.task.checksums else run.coordinator.ask(CompareBuckets(digests))
    wanted = set(differing)
    in_those = spool.take(INVENTORY, lambda page: [entry for entry in page if entry[_BUCKET] in wanted])
    for buckets, entries in _in_requests(differing, in_those):
        run.progress(f"comparing with the inventory: {buckets[0] * 100 // BUCKETS}%")
        files = [Listed(*entry, _checksum(run, entry[_PATH])) for entry in entries]
        if corrupt := set(run.coordinator.ask(MergeBuckets({bucket: digests[bucket] for bucket in buckets}, files))):
            spool.add(CORRUPT, [(file.path, file.written) for file in files if file.path in corrupt])


def _in_requests(buckets: list[int], entries: Iterator[Entry]) -> Iterator[tuple[list[int], list[Entry]]]:
    """Merges the two sorted lists into whole buckets, the empty ones too, as many as fit a request."""
    groups = groupby(entries, itemgetter(_BUCKET))
    next_bucket, in_it = next(groups, (None, iter(())))
    chosen = list[int]()
    listed = list[Entry]()
    size = 0
    for bucket in buckets:
        found = []
        if next_bucket == bucket:
            found = list(in_it)
            next_bucket, in_it = next(groups, (None, iter(())))
        chosen.append(bucket)
        listed += found
        size += sum(map(len, map(itemgetter(_PATH), found))) + _ENTRY_OVERHEAD * (len(found) + 1)
        if size >= PATH_BUDGET or bucket == buckets[-1]:
            yield chosen, listed
            chosen = []
            listed = []
            size = 0


def _checksum(run: VolumeRun, path: str) -> str | None:
    if not run.order.task.checksums:
        return None
    try:
        return checksum_of(run, path, run.order.checksums.get(path, "sha256"))
    except OSError:
        return None  # gone since, a symlink, or unreadable: there is nothing to compare
