"""Finds some entries as a scan would, with what they need outside their folders."""

from collections.abc import Collection
from typing import NamedTuple

from lotkeeper.lots.protection import Hold
from lotkeeper.volume.parts import EntryParts
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.entry_offers import counted_entries
from lotkeeper.volume.scanning.measure import count_under
from lotkeeper.volume.scanning.shares import Shares
from lotkeeper.volume.scanning.store_parts import CountedEntry
from lotkeeper.volume.scratch import scratch_spool


class FoundEntries(NamedTuple):
    entries: dict[str, CountedEntry]  # by path
    shares: Shares

    def parts_of(self, path: str) -> EntryParts | None:
        """None if it is no entry now."""
        if path not in self.entries:
            return None
        blobs = self.shares.blobs_of(path)
        companions = (each.path for owner in (self.entries[path].file, *blobs) for each in owner.companions)
        return EntryParts(tuple(blob.path for blob in blobs), tuple(companions))


def find_entries(run: VolumeRun, paths: Collection[str], *, with_neighbours: bool = False) -> FoundEntries:
    """Only `with_neighbours`, the other entries of their stores, is it known which blobs are theirs alone."""
    if not paths:
        return FoundEntries({}, Shares())
    run.cache.rewind()
    with scratch_spool(run) as spool:
        totals = count_under(run, spool, [Hold(0, path.removesuffix("/") or "/") for path in paths])
        found = {entry.file.path: entry for entry in counted_entries(spool) if not entry.is_left_alone}
    stores = {found[path].file.entry.store for path in paths if path in found and totals.shares.blobs_of(path)}
    if with_neighbours and stores:
        return find_entries(run, {*paths, *stores})
    return FoundEntries(found, totals.shares)
