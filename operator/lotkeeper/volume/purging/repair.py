"""Removes the files that a validation found corrupt."""

from itertools import islice

from lotkeeper.lots.counts import Count
from lotkeeper.lots.plan import Pick
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import Outcome
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.purging.delete import BATCH, Deleter, DeleteResult, wait_for_turn
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.inventory_sync import CORRUPT
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import NANOSECONDS


def remove_corrupt(run: VolumeRun, spool: Spool) -> Outcome:
    outcome = Outcome()
    deleter = Deleter(run)
    picks = filter(None, (_pick(run, path, written) for path, written in spool.take(CORRUPT)))
    while batch := list(islice(picks, BATCH)):
        wait_for_turn(run, run.order.lots_digest)
        for pick, result in deleter.delete(batch, Count()):
            if result is DeleteResult.REMOVED:
                outcome.add(pick.lot, pick.stage, pick.file.size, 1)
    deleter.prune()
    outcome.fault, outcome.message = deleter.fault()
    return outcome


def _pick(run: VolumeRun, path: str, written: int) -> Pick[File] | None:
    try:
        file = run.look_at(path)
    except OSError:
        return None
    if file is None or file.written // NANOSECONDS != written or run.protection.objection(path, *file.times):
        return None
    return Pick(Stage.CORRUPT, run.protection.place_of(path).lot, file)
