"""Dry runs whose files are given by hand."""

from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import BatchFile, Finish, GetOrder, NotePlanned, Outcome
from lotkeeper.store.values import Trigger
from tests.unit.folder import BLOCK


def batch(number, *paths):
    return NotePlanned(number, [BatchFile(path, "default", Stage.OVER_DEDICATED, BLOCK, 0, 0) for path in paths])


def dry_run(stage, *batches, trigger=Trigger.REQUEST, volume="cache-0"):
    run = stage.begin(volume=volume, dry_run=True)
    stage.amend(run, trigger=trigger)
    stage.ask(run, GetOrder())
    for each in batches:
        stage.ask(run, each)
    outcome = Outcome()
    for file in {file for each in batches for file in each.files}:
        outcome.add(file.lot, file.stage, file.size, file.objects)
    stage.ask(run, Finish(outcome))
    return run
