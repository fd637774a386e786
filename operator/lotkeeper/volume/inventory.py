"""Brings the overseer's list of this volume's files up to date, sending only the buckets that differ."""

import hashlib
import marshal
import zlib
from collections.abc import Iterator
from itertools import groupby, islice
from operator import itemgetter

from lotkeeper.lots.paths import split
from lotkeeper.lots.plan import Pick, Stage
from lotkeeper.volume.census import BUCKETS_IN_GROUP, INVENTORY
from lotkeeper.volume.delete import BATCH, Deleter, wait_for_turn
from lotkeeper.volume.files import NANOSECONDS, File, Removed
from lotkeeper.volume.protocol import BUCKETS, PATH_BUDGET, CompareBuckets, Listed, MergeBuckets, Outcome
from lotkeeper.volume.site import Site
from lotkeeper.volume.spool import Spool

_ENTRY_OVERHEAD = 80  # characters beside the path
_CORRUPT = ("corrupt", "")

Entry = tuple[int, str, int, int, int]


def synchronise(site: Site, spool: Spool) -> None:
    for first, buckets in _bucket_ranges(spool):
        site.progress(f"comparing with the inventory: {first * 100 // BUCKETS}%")
        digests = [_digest(entries) for entries in buckets]
        if site.order.task.checksums:
            differing = list(range(first, first + len(buckets)))
        else:
            differing = site.overseer.ask(CompareBuckets(first, digests))
        if differing:
            files = [Listed(*entry, _checksum(site, entry[1])) for n in differing for entry in buckets[n - first]]
            corrupt = set(site.overseer.ask(MergeBuckets({n: digests[n - first] for n in differing}, files)))
            spool.add(_CORRUPT, [(file.path, file.written) for file in files if file.path in corrupt])


def _bucket_ranges(spool: Spool) -> Iterator[tuple[int, list[list[Entry]]]]:
    """Every bucket with its files, the empty ones too, in ranges that fit a request."""
    for group in range(BUCKETS // BUCKETS_IN_GROUP):
        first, buckets, count = group * BUCKETS_IN_GROUP, list[list[Entry]](), 0
        for bucket, entries in groupby(spool.take((INVENTORY, group)), itemgetter(0)):
            if count >= PATH_BUDGET:
                yield first, buckets
                first, buckets, count = first + len(buckets), [], 0
            buckets += [[]] * (bucket - first - len(buckets)) + [list(entries)]
            count += sum(map(len, map(itemgetter(1), buckets[-1]))) + _ENTRY_OVERHEAD * len(buckets[-1])
        yield first, buckets + [[]] * ((group + 1) * BUCKETS_IN_GROUP - first - len(buckets))


def _digest(entries: list[Entry]) -> int:
    if not entries:
        return 0
    data = marshal.dumps(entries, 2)  # later versions spell equal values differently, by their identity
    return (zlib.crc32(data) << 30) + (zlib.adler32(data) >> 2) + 1


def _checksum(site: Site, path: str) -> str | None:
    if not site.order.task.checksums:
        return None
    folder, name = split(path)
    algorithm = site.order.checksums.get(path, "sha256").partition(":")[0]
    try:
        return checksum_of(site, site.layout.open(site.cache.open(folder), name), algorithm)
    except OSError:
        return None  # gone since, a symlink, or unreadable: there is nothing to compare


def checksum_of(site: Site, descriptor: int, algorithm: str) -> str:
    """Reads the file, and closes it."""
    digest = hashlib.new(algorithm, usedforsecurity=False)
    with open(descriptor, "rb", buffering=0) as file:
        while piece := file.read(2**20):
            digest.update(piece)
            site.progress("computing checksums")
    return f"{algorithm}:{digest.hexdigest()}"


def remove_corrupt(site: Site, spool: Spool) -> Outcome:
    outcome, deleter = Outcome(), Deleter(site)
    picks = filter(None, (_pick(site, path, written) for path, written in spool.take(_CORRUPT)))
    while batch := list(islice(picks, BATCH)):
        wait_for_turn(site)
        for pick, fate in deleter.delete(batch):
            if isinstance(fate, Removed):
                size, objects = outcome.taken.setdefault(pick.lot, {}).get(Stage.CORRUPT, (0, 0))
                outcome.taken[pick.lot][Stage.CORRUPT] = (size + fate.size, objects + 1)
    outcome.fault, outcome.message = deleter.fault()
    return outcome


def _pick(site: Site, path: str, written: int) -> Pick[File] | None:
    folder, name = split(path)
    try:
        file = site.layout.look(site.cache.open(folder), folder, name)
    except OSError:
        return None
    being_written = written > site.order.at - site.policy.purge.min_age
    if file is None or file.written // NANOSECONDS != written or being_written or site.protection.kept_by(path):
        return None
    return Pick(Stage.CORRUPT, site.tree.holder(path, site.order.at, until_emptied=True), file)
