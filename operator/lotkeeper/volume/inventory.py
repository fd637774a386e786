"""Brings the overseer's list of this volume's files up to date, sending only the buckets that differ."""

import hashlib
from collections.abc import Iterator
from itertools import groupby, islice
from operator import itemgetter

from lotkeeper.lots.counts import Count
from lotkeeper.lots.paths import split
from lotkeeper.lots.plan import Pick
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import BUCKETS, PATH_BUDGET, CompareBuckets, Listed, MergeBuckets, Outcome
from lotkeeper.volume.census import INVENTORY, Census
from lotkeeper.volume.delete import BATCH, Deleter, Fate, wait_for_turn
from lotkeeper.volume.files import NANOSECONDS, File
from lotkeeper.volume.site import Site
from lotkeeper.volume.spool import Spool

_ENTRY_OVERHEAD = 80  # characters beside the path
_CORRUPT = ("corrupt", "")

Entry = tuple[int, str, int, int, int]


def synchronise(site: Site, spool: Spool, census: Census) -> None:
    digests = [census.digests[n] % 2**62 + 1 if n in census.digests else 0 for n in range(BUCKETS)]
    differing = list(range(BUCKETS)) if site.order.task.checksums else site.overseer.ask(CompareBuckets(0, digests))
    wanted = set(differing)
    for buckets, entries in _in_requests(
        differing, spool.take(INVENTORY, lambda rows: [r for r in rows if r[0] in wanted])
    ):
        site.progress(f"comparing with the inventory: {buckets[0] * 100 // BUCKETS}%")
        files = [Listed(*entry, _checksum(site, entry[1])) for entry in entries]
        if corrupt := set(site.overseer.ask(MergeBuckets({bucket: digests[bucket] for bucket in buckets}, files))):
            spool.add(_CORRUPT, [(file.path, file.written) for file in files if file.path in corrupt])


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
        wait_for_turn(site, site.order.lots_digest)
        for pick, fate in deleter.delete(batch, Count()):
            if fate is Fate.REMOVED:
                outcome.add(pick.lot, pick.stage, pick.file.size, 1)
    deleter.prune()
    outcome.fault, outcome.message = deleter.fault()
    return outcome


def _pick(site: Site, path: str, written: int) -> Pick[File] | None:
    try:
        file = site.look_at(path)
    except OSError:
        return None
    if file is None or file.written // NANOSECONDS != written or site.protection.objection(path, *file.times):
        return None
    return Pick(Stage.CORRUPT, site.protection.place_of(path).lot, file)
