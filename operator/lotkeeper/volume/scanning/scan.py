"""Counts the files of a volume, in as many processes as help."""

import multiprocessing
import os
import zlib
from array import array
from collections.abc import Iterator
from contextlib import closing
from multiprocessing.connection import Connection, wait
from multiprocessing.sharedctypes import Synchronized
from typing import NamedTuple

from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.entries.recognition import FoundEntry, FoundStores, Recogniser
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.counter import FileCounter
from lotkeeper.volume.scanning.entry_counter import EntryCounter
from lotkeeper.volume.scanning.entry_offers import EntryOffers
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Key, Spool
from lotkeeper.volume.storage.base import Folder, Names
from lotkeeper.volume.walk import FOLDERS_TO_SHARE, Walker

_MOST_PROCESSES = 4
_FILES_WORTH_SHARING = 5000


def scan_volume(run: VolumeRun, spool: Spool, shard: int) -> ScanTotals:
    with closing(_FolderCounter(run, spool, shard)) as folders:
        _count_all(run, spool, shard, folders)
    counter = folders.files
    counter.deferred.count()
    EntryOffers(run, spool, counter.totals, counter.candidates).make()
    spool.flush()
    return counter.totals


class _FolderCounter:
    """One process's part of a scan."""

    def __init__(self, run: VolumeRun, spool: Spool, shard: int) -> None:
        self.files = FileCounter(run, spool)
        self._storage = run.cache.reopened()
        self._recogniser = Recogniser(run.policy, self._storage)
        self._entries = EntryCounter(run, spool, self.files, self._recogniser)
        self.walker = Walker(run.cache, self.files.note_unread, stops_at=self._stops_at)
        self._found: list[FoundEntry | FoundStores] = []
        self._shard = shard
        self._shards = run.order.task.shards

    def step(self) -> Iterator[int]:
        """One step of the walk, and all of the entries and stores that it finds. Yields how many names it has seen."""
        for listing in self.walker.step():
            if self._is_ours(listing.folder.path):
                self.files.add(listing)
            yield len(listing.names)
        if self._found:
            yield from self._entries.count(self._found)
            self._found.clear()

    def _stops_at(self, folder: Folder, names: Names | None) -> bool:
        found = self._recogniser.recognise(folder, names)
        if found and self._is_ours(folder.path):
            self._found.append(found)
        return found is not None or (folder.path.count("/") > 1 and not self._is_ours(folder.path))

    def _is_ours(self, folder: str) -> bool:
        top = "/".join(folder.split("/", 3)[:3])
        return zlib.crc32(os.fsencode(top)) % self._shards == self._shard

    def close(self) -> None:
        self.files.totals.inodes += self.walker.entered
        self.walker.close()
        self._storage.close()


def _count_all(run: VolumeRun, spool: Spool, shard: int, folders: _FolderCounter) -> None:
    totals = folders.files.totals
    walker = folders.walker
    pool = run.cache.pool
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    processes = min(cores, _MOST_PROCESSES, pool.most)
    walker.pending.append("/")
    while walker.has_work:
        for _ in folders.step():
            run.progress(f"counted {totals.files:,} files")
        # A small cache is done before this. On slow storage it is threads that help, not cores.
        is_worth_sharing = len(walker.pending) >= FOLDERS_TO_SHARE and totals.files >= _FILES_WORTH_SHARING
        if is_worth_sharing and processes > 1 and pool.width == 1 and not walker.is_in_a_folder:
            spool.flush()
            pool.close()
            _share_out(run, spool, totals, _Workers(run, spool, shard, list(walker.pending), processes))
            return


class _WorkerResult(NamedTuple):
    """What one worker has counted, and where it has spooled it."""

    totals: ScanTotals
    runs: "dict[Key, array[int]]"


class _Workers:
    """Forked processes that each take the next folder of a list, until none is left."""

    def __init__(self, run: VolumeRun, spool: Spool, shard: int, folders: list[str], count: int) -> None:
        context = multiprocessing.get_context("fork")
        self._run = run
        self._spool = spool
        self._shard = shard
        self._folders = folders
        self._next: Synchronized[int] = context.Value("q", 0)
        self.files: Synchronized[int] = context.Value("q", 0)
        self.processes = []
        self.results = []
        for _ in range(count):
            reader, writer = context.Pipe(duplex=False)
            process = context.Process(target=self._work, args=(writer, os.getpid(), count), daemon=True)
            process.start()
            writer.close()
            self.processes.append(process)
            self.results.append(reader)

    def _work(self, result: Connection, parent: int, processes: int) -> None:
        self._run.cache.pool.most //= processes
        self._spool.runs = {}
        try:
            with (
                self._run.reopened(is_silent=True) as run,
                closing(_FolderCounter(run, self._spool, self._shard)) as folders,
            ):
                while os.getppid() == parent and (index := _add(self._next, 1)) < len(self._folders):
                    self._count_below(self._folders[index], folders)
            self._spool.flush()
        except VolumeFault as fault:
            result.send(Cause(fault.reason, str(fault)))
        except OSError as error:
            result.send(Cause("ScanFailed", f"a process of the scan failed: {error}"))
        except KeyboardInterrupt:
            pass  # the parent was interrupted too, and says so
        else:
            result.send(_WorkerResult(folders.files.totals, self._spool.runs))

    def _count_below(self, top: str, folders: _FolderCounter) -> None:
        folders.walker.pending.append(top)
        while folders.walker.has_work:
            for names in folders.step():
                _add(self.files, names)


def _add(counter: "Synchronized[int]", amount: int) -> int:
    with counter.get_lock():
        counter.value += amount
        return counter.value - amount


def _share_out(run: VolumeRun, spool: Spool, totals: ScanTotals, workers: _Workers) -> None:
    counted_before = totals.files
    waiting = list(workers.results)
    try:
        while waiting:
            ready = wait(waiting, timeout=1)
            for reader in [reader for reader in waiting if reader in ready]:
                waiting.remove(reader)
                share = _result(reader)
                totals.merge(share.totals)
                spool.adopt(share.runs)
            run.progress(f"counted {counted_before + workers.files.value:,} files")
    finally:
        for process, reader in zip(workers.processes, workers.results, strict=True):
            process.kill()
            process.join()
            reader.close()


def _result(reader: Connection) -> _WorkerResult:
    try:
        result: _WorkerResult | Cause = reader.recv()
    except EOFError:
        raise VolumeFault("ScanFailed", "a process of the scan died; give the Job more memory (spec.job)") from None
    if isinstance(result, Cause):
        raise VolumeFault(*result)
    return result
