"""Sees by their access times which files were read since the last scan."""

import os
import stat
from itertools import islice

from lotkeeper.lots.paths import join
from lotkeeper.protocol import LastUse, NoteUses
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import NANOSECONDS
from lotkeeper.volume.walk import Listing

_READS = ("reads", "")
_PAGE = 200  # even the longest paths then fit in one request


def note_reads(run: VolumeRun, spool: Spool, listing: Listing) -> None:
    """Not of other users' files, since a Job cannot read those without moving the time itself."""
    if not run.order.uses_since or run.cache.is_bucket:
        return
    since = run.order.uses_since * NANOSECONDS
    user = os.geteuid()
    for name, found in zip(listing.names, listing.stats, strict=True):
        if found.st_atime_ns > max(since, found.st_mtime_ns) and stat.S_ISREG(found.st_mode):
            path = join(listing.folder.path, name)
            copies = run.tree[run.protection.place_of(path).lot].copies
            if copies and copies.further and user in (0, found.st_uid):
                spool.add(_READS, [(path, found.st_atime_ns // NANOSECONDS)])


def tell_of_reads(run: VolumeRun, spool: Spool) -> None:
    reads = map(LastUse._make, spool.take(_READS))
    while page := list(islice(reads, _PAGE)):
        run.coordinator.ask(NoteUses(page))
