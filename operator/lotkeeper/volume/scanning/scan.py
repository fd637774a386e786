"""Counts the files of a volume, in as many processes as help."""

import multiprocessing
import os
from array import array
from collections import deque
from collections.abc import Iterable
from multiprocessing.connection import Connection, wait
from multiprocessing.sharedctypes import Synchronized
from typing import NamedTuple

from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.counter import FileCounter
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Key, Spool
from lotkeeper.volume.walk import Listing, Walker

_MOST_PROCESSES = 4
_FOLDERS_TO_SHARE = 64
_FILES_WORTH_SHARING = 5000


def scan_volume(run: VolumeRun, spool: Spool, shard: int) -> ScanTotals:
    counter = FileCounter(run, spool)
    walker = Walker(run.cache, counter.note_unread, shard, run.order.task.shards)

    def count(listings: Iterable[Listing]) -> None:
        for listing in listings:
            counter.add(listing)
            run.progress(f"counted {counter.totals.files:,} files")

    processes = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1, _MOST_PROCESSES)
    pending = deque(["/"])
    # Breadth first, until there are enough folders to share out evenly. A small cache is done before that.
    while pending and (
        processes == 1 or len(pending) < _FOLDERS_TO_SHARE or counter.totals.files < _FILES_WORTH_SHARING
    ):
        subfolders: list[str] = []
        count(walker.list(pending.popleft() if len(pending) < _FOLDERS_TO_SHARE else pending.pop(), subfolders))
        pending += subfolders
    if pending:
        spool.flush()
        _share_out(run, spool, counter.totals, _Workers(run, spool, shard, list(pending), processes))
    counter.add_deferred()
    spool.flush()
    counter.totals.inodes += walker.entered
    return counter.totals


class _Share(NamedTuple):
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
            process = context.Process(target=self._work, args=(writer, os.getpid()), daemon=True)
            process.start()
            writer.close()
            self.processes.append(process)
            self.results.append(reader)

    def _work(self, result: Connection, parent: int) -> None:
        self._spool.runs = {}
        counter = FileCounter(self._run, self._spool)
        walker = Walker(self._run.cache.reopened(), counter.note_unread, self._shard, self._run.order.task.shards)
        try:
            while os.getppid() == parent and (index := _add(self._next, 1)) < len(self._folders):
                for listing in walker.walk(self._folders[index]):
                    counter.add(listing)
                    _add(self.files, len(listing.names))
            self._spool.flush()
        except VolumeFault as fault:
            result.send(Cause(fault.reason, str(fault)))
        except OSError as error:
            result.send(Cause("ScanFailed", f"a process of the scan failed: {error}"))
        except KeyboardInterrupt:
            pass  # the parent was interrupted too, and says so
        else:
            counter.totals.inodes += walker.entered
            result.send(_Share(counter.totals, self._spool.runs))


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


def _result(reader: Connection) -> _Share:
    try:
        result: _Share | Cause = reader.recv()
    except EOFError:
        raise VolumeFault("ScanFailed", "a process of the scan died; give the Job more memory (spec.job)") from None
    if isinstance(result, Cause):
        raise VolumeFault(*result)
    return result
