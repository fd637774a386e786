"""Settles the capabilities that the mount table leaves open, by what a walk sees of the files."""

import os
import stat
from dataclasses import replace
from operator import attrgetter

from lotkeeper.lots.capabilities import Capabilities, Reads, Scope
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.walk import Listing


def note_evidence(run: VolumeRun, totals: ScanTotals, listing: Listing) -> None:
    """Look for a file that shows a read, and for one that belongs to another user."""
    capabilities = run.cache.capabilities
    if capabilities.reads is Reads.UNCONFIRMED and not totals.has_seen_a_read:
        # Setting atime by hand moves ctime too, so only a read can put atime after it.
        totals.has_seen_a_read = any(
            found.st_ctime_ns < found.st_atime_ns <= run.began and stat.S_ISREG(found.st_mode)
            for found in listing.stats
        )
    if capabilities.open_files is Scope.OWN_FILES and not totals.has_other_owners:
        totals.has_other_owners = not {os.geteuid()}.issuperset(map(attrgetter("st_uid"), listing.stats))


def confirmed_capabilities(run: VolumeRun, totals: ScanTotals) -> Capabilities:
    """Return the storage's capabilities as they apply to the files that the walk has seen."""
    capabilities = run.cache.capabilities
    if totals.has_seen_a_read:
        capabilities = replace(capabilities, reads=Reads.RECORDED)
    if capabilities.open_files is Scope.OWN_FILES and not totals.has_other_owners:
        capabilities = replace(capabilities, open_files=Scope.NODE)
    return capabilities
