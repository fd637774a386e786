"""Brings the coordinator's list of this volume's files up to date, sending only the buckets that differ."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Final

from lotkeeper.lots.paths import join
from lotkeeper.protocol import BUCKETS, PATH_BUDGET, CompareBuckets, Listed, MergeBuckets, path_number
from lotkeeper.volume.checksums import checksum_of
from lotkeeper.volume.layouts.objects import LENGTH, NAME, SIZE, WRITTEN, Row
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import BLOCK, NANOSECONDS
from lotkeeper.volume.walk import Listing

_ROW_OVERHEAD = 80  # characters beside its path, and that of its entry
_INVENTORY = ("inventory", "")
CORRUPT = ("corrupt", "")

# A Listed without its checksum, as a bare tuple, since one is spooled for every file.
ListedRow = tuple[int, str, int, int, int, str | None]
_BUCKET: Final = 0
_PATH: Final = 1


def list_in_inventory(spool: Spool, totals: ScanTotals, folder: str, rows: list[Row], entry: str) -> None:
    _list(spool, totals, folder, map(itemgetter(NAME, LENGTH, SIZE, WRITTEN), rows), entry)


def list_ordinary_files(spool: Spool, totals: ScanTotals, listing: Listing) -> None:
    """Straight from their stats, for a scan that needs no rows."""
    files = [
        (name, found.st_size, found.st_blocks * BLOCK, found.st_mtime_ns)
        for name, found in zip(listing.names, listing.stats, strict=True)
    ]
    _list(spool, totals, listing.folder.path, files, "")


def _list(
    spool: Spool, totals: ScanTotals, folder: str, files: Iterable[tuple[str, int, int, int]], entry: str
) -> None:
    prefix = join(folder, "")
    digests = totals.digests
    of_entry = path_number(entry)  # 0 for none
    listed = []
    for name, length, size, written in files:
        path = prefix + name
        number = path_number(path)
        bucket = number % BUCKETS
        # A sum needs no order. Unlike that of text, the hash of numbers is the same in every process.
        digests[bucket] += hash((number + of_entry, length, size, written))
        listed.append((bucket, path, length, size, written // NANOSECONDS, entry or None))
    spool.add(_INVENTORY, listed)


def synchronise(run: VolumeRun, spool: Spool, totals: ScanTotals) -> None:
    digests = [total % 2**62 + 1 if total else 0 for total in totals.digests]
    differing = list(range(BUCKETS)) if run.order.task.checksums else run.coordinator.ask(CompareBuckets(digests))
    wanted = set(differing)
    in_those = spool.take(_INVENTORY, lambda page: [row for row in page if row[_BUCKET] in wanted])
    for buckets, rows in _in_requests(differing, in_those):
        run.progress(f"comparing with the inventory: {buckets[0] * 100 // BUCKETS}%")
        files = [Listed(*row, _checksum(run, row[_PATH])) for row in rows]
        if corrupt := set(run.coordinator.ask(MergeBuckets({bucket: digests[bucket] for bucket in buckets}, files))):
            spool.add(CORRUPT, [(file.path, file.written, file.entry or "") for file in files if file.path in corrupt])


def _in_requests(buckets: list[int], rows: Iterator[ListedRow]) -> Iterator[tuple[list[int], list[ListedRow]]]:
    """Merges the two sorted lists into whole buckets, the empty ones too, as many as fit a request."""
    groups = groupby(rows, itemgetter(_BUCKET))
    next_bucket, in_it = next(groups, (None, iter(())))
    chosen = list[int]()
    listed = list[ListedRow]()
    size = 0
    for bucket in buckets:
        found = []
        if next_bucket == bucket:
            found = list(in_it)
            next_bucket, in_it = next(groups, (None, iter(())))
        chosen.append(bucket)
        listed += found
        size += 2 * sum(map(len, map(itemgetter(_PATH), found))) + _ROW_OVERHEAD * (len(found) + 1)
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
