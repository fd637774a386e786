"""Brings the coordinator's list of this volume's files up to date, sending only the buckets that differ."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any, Final

from lotkeeper.lots.paths import join
from lotkeeper.lots.quantities import MAX_RECORDED, saturated
from lotkeeper.protocol import (
    BUCKETS,
    PATH_BUDGET,
    CompareBuckets,
    Identify,
    Listed,
    MergeBuckets,
    bucket_of,
    path_number,
)
from lotkeeper.volume.checksums import checksum_of
from lotkeeper.volume.layouts.objects import LENGTH, NAME, SIZE, WRITTEN, Row
from lotkeeper.volume.marker import read_marker
from lotkeeper.volume.parts import Summary, read_checksum_of_entry, split_mtime, stats_of, with_blobs
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import BLOCK
from lotkeeper.volume.walk import Listing

_ROW_OVERHEAD = 80  # characters beside its path, and that of its entry
_INVENTORY = ("inventory", "")
CORRUPT = ("corrupt", "")

# The first fields of a Listed, as a bare tuple, since one is spooled for every file. Its time is in nanoseconds. That
# of a whole entry also has its stamp, and the number of its files.
ListedRow = tuple[Any, ...]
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
        listed.append((bucket, path, length, size, written, entry or None))
    spool.add(_INVENTORY, listed)


def list_entry(spool: Spool, totals: ScanTotals, entry: str, summary: Summary) -> None:
    """As a whole, with its blobs."""
    summary = with_blobs(summary, totals.shares.blobs_of(entry))
    path = f"{entry.removesuffix('/')}/"
    bucket = bucket_of(path)
    totals.digests[bucket] += hash((path_number(path), *summary))
    facts = (summary.length, summary.size, summary.written, entry, summary.stamp, summary.files)
    spool.add(_INVENTORY, [(bucket, path, *facts)])


def synchronise(run: VolumeRun, spool: Spool, totals: ScanTotals) -> None:
    if (marker := read_marker(run.cache)) is not None:
        run.coordinator.ask(Identify(marker))
    digests = [total % 2**62 + 1 if total else 0 for total in totals.digests]
    differing = list(range(BUCKETS)) if run.order.task.checksums else run.coordinator.ask(CompareBuckets(digests))
    wanted = set(differing)
    in_those = spool.take(_INVENTORY, lambda page: [row for row in page if row[_BUCKET] in wanted])
    for buckets, rows in _in_requests(differing, in_those):
        run.progress(f"comparing with the inventory: {buckets[0] * 100 // BUCKETS}%")
        files = list(map(_as_listed, rows))
        if run.order.task.checksums:
            files = [file._replace(checksum=_checksum(run, totals, file)) for file in files]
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


def _as_listed(row: ListedRow) -> Listed:
    bucket, path, length, size, nanoseconds, entry, *of_an_entry = row
    written, stamp = split_mtime(nanoseconds)
    if length > MAX_RECORDED or size > MAX_RECORDED:
        length, size = saturated(length), saturated(size)
    return Listed(bucket, path, length, size, written, entry, None, *(of_an_entry or [stamp]))


def _checksum(run: VolumeRun, totals: ScanTotals, file: Listed) -> str | None:
    if file.length == MAX_RECORDED:  # Reading its holes would never end.
        return None
    try:
        if file.entry and file.entry_files is not None:
            return _checksum_of_entry(run, totals, file.entry, file.stamp)
        checksum = checksum_of(run, file.path, run.order.checksums.get(file.path, "sha256"))
        now = run.look_at(file.path)
    except OSError:
        return None  # gone since, a symlink, or unreadable: there is nothing to compare
    # One that was rewritten meanwhile is neither corrupt, nor the file that was listed.
    return checksum if now and split_mtime(now.written) == (file.written, file.stamp) else None


def _checksum_of_entry(run: VolumeRun, totals: ScanTotals, entry: str, stamp: int) -> str | None:
    """Only where its copies are compared, since its files are read once more."""
    if not run.tree[run.protection.place_of(entry).lot].may_have_spares:
        return None
    blobs = [blob.path for blob in totals.shares.blobs_of(entry)]
    checksum = read_checksum_of_entry(run, stats_of(run.cache, entry, blobs))
    return checksum if Summary().plus_stats(stats_of(run.cache, entry, blobs).items()).stamp == stamp else None
