"""Brings the overseer's list of this volume's files up to date, sending only the buckets that differ."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

from lotkeeper.protocol import BUCKETS, PATH_BUDGET, CompareBuckets, Listed, MergeBuckets
from lotkeeper.volume.checksums import checksum_of
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.counter import INVENTORY
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool

_ENTRY_OVERHEAD = 80  # characters beside the path
CORRUPT = ("corrupt", "")

Entry = tuple[int, str, int, int, int]


def synchronise(run: VolumeRun, spool: Spool, totals: ScanTotals) -> None:
    digests = [totals.digests[n] % 2**62 + 1 if n in totals.digests else 0 for n in range(BUCKETS)]
    differing = list(range(BUCKETS)) if run.order.task.checksums else run.coordinator.ask(CompareBuckets(digests))
    wanted = set(differing)
    for buckets, entries in _in_requests(
        differing, spool.take(INVENTORY, lambda rows: [r for r in rows if r[0] in wanted])
    ):
        run.progress(f"comparing with the inventory: {buckets[0] * 100 // BUCKETS}%")
        files = [Listed(*entry, _checksum(run, entry[1])) for entry in entries]
        if corrupt := set(run.coordinator.ask(MergeBuckets({bucket: digests[bucket] for bucket in buckets}, files))):
            spool.add(CORRUPT, [(file.path, file.written) for file in files if file.path in corrupt])


def _in_requests(buckets: list[int], entries: Iterator[Entry]) -> Iterator[tuple[list[int], list[Entry]]]:
    """Merges the two sorted lists into whole buckets, the empty ones too, as many as fit a request."""
    groups = groupby(entries, itemgetter(0))
    group = next(groups, None)
    chosen, listed, size = list[int](), list[Entry](), 0
    for bucket in buckets:
        found = []
        if group and group[0] == bucket:
            found, group = list(group[1]), next(groups, None)
        chosen.append(bucket)
        listed += found
        size += sum(map(len, map(itemgetter(1), found))) + _ENTRY_OVERHEAD * (len(found) + 1)
        if size >= PATH_BUDGET or bucket == buckets[-1]:
            yield chosen, listed
            chosen, listed, size = [], [], 0


def _checksum(run: VolumeRun, path: str) -> str | None:
    if not run.order.task.checksums:
        return None
    try:
        return checksum_of(run, path, run.order.checksums.get(path, "sha256"))
    except OSError:
        return None  # gone since, a symlink, or unreadable: there is nothing to compare
