"""Measures what new holds cover, by walking their own paths, and the entries and stores that those lie in."""

import stat
from contextlib import closing, suppress

from sortedcontainers import SortedList

from lotkeeper.lots.paths import RESERVED_FOLDERS, join, split, upwards
from lotkeeper.lots.protection import Hold
from lotkeeper.protocol import HeldBytes, Measured
from lotkeeper.volume.folder_files import stat_at
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.entry_offers import EntryOffers
from lotkeeper.volume.scanning.folder_counter import FolderCounter
from lotkeeper.volume.scanning.results import held
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import Stat
from lotkeeper.volume.walk import Listing

_ACTIVITY = "measuring files"


def measure_holds(run: VolumeRun, spool: Spool) -> Measured:
    new = [hold for hold in run.holds if hold.id > run.order.measured_through]
    holds = [hold for hold in new if hold.path.split("/", 2)[1] not in RESERVED_FOLDERS]
    totals = count_under(run, spool, holds)
    EntryOffers(run, spool, totals, None).make()
    groups = [HeldBytes(ids, size) for ids, size in totals.held.items()]
    return Measured(groups, held(run), list(totals.notable_entries.values()))


def count_under(run: VolumeRun, spool: Spool, holds: list[Hold]) -> ScanTotals:
    """As a scan would, but only what they cover. The entries are left in the spool."""
    with closing(FolderCounter(run, spool, _HeldPaths(holds).touch)) as folders:
        _count(run, folders, holds)
    folders.files.deferred.count()
    return folders.files.totals


class _HeldPaths:
    def __init__(self, holds: list[Hold]) -> None:
        self._paths = SortedList(hold.path for hold in holds)

    def touch(self, folder: str) -> bool:
        """Whether one is at, above or below it."""
        below = next(self._paths.irange(join(folder, "")), "")
        return below.startswith(join(folder, "")) or any(path in self._paths for path in upwards(folder))


def _count(run: VolumeRun, folders: FolderCounter, holds: list[Hold]) -> None:
    pool = run.cache.pool
    paths = sorted({hold.path for hold in holds})
    above = sorted({folder for path in paths for folder in upwards(path) if folder != path})
    are_wholes = pool.map(lambda folder: _is_entry_or_store(run, folders, folder), above)
    stats = dict(zip(paths, pool.map(lambda path: _look_at(run, path), paths), strict=True))
    tops = {folder for folder, is_whole in zip(above, are_wholes, strict=True) if is_whole}
    tops |= {hold.path for hold in holds if hold.recursive and _is_folder(stats[hold.path])}
    for path, found in stats.items():
        if found and not _is_folder(found) and tops.isdisjoint(upwards(path)):
            _count_file(run, folders, path, found)
    folders.walker.pending += sorted(top for top in tops if len(tops.intersection(upwards(top))) == 1)
    while folders.walker.has_work:
        for _ in folders.step():
            run.progress(_ACTIVITY)


def _is_entry_or_store(run: VolumeRun, folders: FolderCounter, path: str) -> bool:
    run.progress(_ACTIVITY)
    try:
        return folders.recognise(run.cache.open(path)) is not None
    except OSError:  # a scan reports the folders that cannot be read
        return False


def _look_at(run: VolumeRun, path: str) -> Stat | None:
    run.progress(_ACTIVITY)
    try:
        return stat_at(run.cache, path)
    except OSError:
        return None


def _is_folder(found: Stat | None) -> bool:
    return found is not None and stat.S_ISDIR(found.st_mode)


def _count_file(run: VolumeRun, folders: FolderCounter, path: str, found: Stat) -> None:
    folder, name = split(path)
    with suppress(OSError):
        opened = run.cache.open(folder)
        folders.files.add(Listing(opened, [name], [found], opened.stat()))
