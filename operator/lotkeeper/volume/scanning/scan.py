"""Counts the files of a volume, in as many processes or shards as help."""

import os
from contextlib import closing

from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.arrival_order import ArrivalOrder
from lotkeeper.volume.scanning.entry_offers import EntryOffers
from lotkeeper.volume.scanning.folder_counter import FolderCounter
from lotkeeper.volume.scanning.processes import count_in_processes
from lotkeeper.volume.scanning.shared_walk import LeadWalk
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.walk import FOLDERS_TO_SHARE

_MOST_PROCESSES = 4
_FILES_WORTH_SHARING = 5000


def scan_volume(run: VolumeRun, spool: Spool) -> ScanTotals:
    with closing(FolderCounter(run, spool)) as folders:
        folders.walker.pending.append("/")
        if run.order.task.shards > 1:
            LeadWalk(run, spool, folders).count()
        else:
            _count_in_one_pod(run, spool, folders)
    counter = folders.files
    if run.dates_arrivals:
        arrivals = ArrivalOrder(run, spool, counter.totals.first_arrival)
        counter.totals.filled_until = arrivals.filled_until
        if counter.candidates:
            counter.candidates.rank_by(arrivals)
    counter.deferred.count()
    EntryOffers(run, spool, counter.totals, counter.candidates).make()
    spool.flush()
    return counter.totals


def _count_in_one_pod(run: VolumeRun, spool: Spool, folders: FolderCounter) -> None:
    totals = folders.files.totals
    walker = folders.walker
    pool = run.cache.pool
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    processes = 1 if run.cache.is_bucket else min(cores, _MOST_PROCESSES, pool.most)
    while walker.has_work:
        for _ in folders.step():
            run.progress(f"counted {totals.files:,} files")
        # A small cache is done before this. On slow storage it is threads that help, not cores.
        is_worth_sharing = len(walker.pending) >= FOLDERS_TO_SHARE and totals.files >= _FILES_WORTH_SHARING
        if is_worth_sharing and processes > 1 and pool.width == 1 and not walker.is_in_a_folder:
            count_in_processes(run, spool, totals, list(walker.pending), processes)
            return
