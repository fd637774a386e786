"""Shares a walk among forked processes, for storage that is so fast that one core cannot keep up with it."""

import multiprocessing
import os
from array import array
from contextlib import closing
from multiprocessing.connection import Connection, wait
from multiprocessing.sharedctypes import Synchronized
from typing import NamedTuple

from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.folder_counter import FolderCounter
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Key, Spool


class _WorkerResult(NamedTuple):
    """What one worker has counted, and where it has spooled it."""

    totals: ScanTotals
    runs: "dict[Key, array[int]]"


class _Workers:
    """Forked processes that each take the next folder of a list, until none is left."""

    def __init__(self, run: VolumeRun, spool: Spool, folders: list[str], count: int) -> None:
        context = multiprocessing.get_context("fork")
        self._run = run
        self._spool = spool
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
                closing(FolderCounter(run, self._spool)) as folders,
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

    def _count_below(self, top: str, folders: FolderCounter) -> None:
        folders.walker.pending.append(top)
        while folders.walker.has_work:
            for names in folders.step():
                _add(self.files, names)


def _add(counter: "Synchronized[int]", amount: int) -> int:
    with counter.get_lock():
        counter.value += amount
        return counter.value - amount


def count_in_processes(run: VolumeRun, spool: Spool, totals: ScanTotals, folders: list[str], processes: int) -> None:
    spool.flush()
    run.cache.pool.close()
    workers = _Workers(run, spool, folders, processes)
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
