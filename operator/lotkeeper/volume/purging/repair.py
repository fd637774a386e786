"""Removes the files that a validation found corrupt. An entry goes whole for one such file."""

from collections.abc import Iterator
from itertools import islice

from lotkeeper.lots.counts import Count
from lotkeeper.lots.plan import Pick
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import Outcome
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.parts import split_mtime
from lotkeeper.volume.purging.delete import BATCH, Deleter
from lotkeeper.volume.purging.file_removal import DeleteResult
from lotkeeper.volume.purging.picks import add_to_outcome
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.entry_offers import counted_entries
from lotkeeper.volume.scanning.inventory_sync import CORRUPT
from lotkeeper.volume.scanning.store_parts import counted_stores
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool


def remove_corrupt(run: VolumeRun, spool: Spool, totals: ScanTotals) -> Outcome:
    outcome = Outcome()
    deleter = Deleter(run, totals.shares, counted_stores(spool))
    for batch in _batches(run, spool, totals):
        for pick, result in deleter.delete(batch, Count()):
            if result is DeleteResult.REMOVED:
                add_to_outcome(outcome, pick)
                totals.shares.release(pick.file.path)
        deleter.finish_entries(Count())
    deleter.pruner.prune()
    outcome.fault, outcome.message = deleter.failures.fault()
    return outcome


def _batches(run: VolumeRun, spool: Spool, totals: ScanTotals) -> Iterator[list[Pick[File]]]:
    """Each entry is a batch of its own, since what goes with the next depends on it."""
    touched: set[str] = set()  # the entries and parts that have a corrupt file
    left_alone = tuple(entry.file.path for entry in counted_entries(spool) if entry.is_left_alone)

    def loose_files() -> Iterator[File]:
        for path, written, entry in spool.take(CORRUPT):
            file = _as_it_was(run, path, written)
            if file and entry:
                touched.update((entry, path))
            elif file and not path.startswith(left_alone):
                yield file

    picks = filter(None, (_pick(run, file) for file in loose_files()))
    while batch := list(islice(picks, BATCH)):
        yield batch
    for entry in counted_entries(spool) if touched else ():
        path = entry.file.path
        blobs = [blob.path for blob in totals.shares.blobs_of(path)]
        is_corrupt = not touched.isdisjoint([path, *blobs])
        if (
            is_corrupt
            and not (entry.stays or entry.is_left_alone)
            and (pick := _pick(run, totals.shares.sized(entry.file)))
        ):
            yield [pick]


def _as_it_was(run: VolumeRun, path: str, written: int) -> File | None:
    try:
        file = run.look_at(path)
    except OSError:
        return None
    return file if file and split_mtime(file.written)[0] == written else None


def _pick(run: VolumeRun, file: File) -> Pick[File] | None:
    if run.protection.objection(file.path, *file.times):
        return None
    return Pick(Stage.CORRUPT, run.protection.place_of(file.path).lot, file)
