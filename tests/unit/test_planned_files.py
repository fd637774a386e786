"""The files that a dry run would delete: how they are recorded, pruned and listed."""

from collections import Counter

import pytest
from sqlalchemy import select

from lotkeeper.clock import clock
from lotkeeper.lots.stages import Stage as Rule
from lotkeeper.protocol import BatchFile, Finish, GetOrder, NotePlanned, OrderVoid, Outcome
from lotkeeper.store.models import PlannedRow
from lotkeeper.store.retention import Retention, prune
from lotkeeper.store.values import Trigger
from tests.unit.folder import BLOCK, sized
from tests.unit.stage import TWO, Stage


@pytest.fixture
def stage(database, tmp_path):
    return Stage(database, tmp_path, sized(10), volumes=TWO)


def batch(number, *paths):
    return NotePlanned(number, [BatchFile(path, "default", Rule.OVER_DEDICATED, BLOCK, 0, 0) for path in paths])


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


def rows_by_run(stage):
    with stage.database.read() as session:
        return Counter(session.scalars(select(PlannedRow.run_id)))


def test_a_repeated_batch_is_recorded_once(stage):
    run = dry_run(stage, batch(1, "/a", "/b\udcff"), batch(1, "/a", "/b\udcff"), batch(2, "/c"))
    assert rows_by_run(stage) == {run: 3}


def test_only_a_dry_run_may_record_a_plan(stage):
    run = stage.begin()
    stage.ask(run, GetOrder())
    with pytest.raises(OrderVoid, match="not a dry run"):
        stage.ask(run, batch(1, "/a"))
    assert not rows_by_run(stage)


def test_why_does_not_take_a_plan_for_a_deletion(stage):
    dry_run(stage, batch(1, "/a/file"))
    assert stage.why("/a/file")["deletions"] == []


def test_automatic_dry_runs_displace_neither_requested_ones_nor_those_of_other_volumes(stage):
    elsewhere = dry_run(stage, batch(1, "/a"), volume="cache-1")
    requested = [dry_run(stage, batch(1, "/a")) for _ in range(4)]
    automatic = [dry_run(stage, batch(1, "/a"), trigger=Trigger.SCHEDULE) for _ in range(5)]
    assert set(rows_by_run(stage)) == {elsewhere, *requested[-3:], *automatic[-3:]}


def test_the_row_limit_of_the_history_applies_to_plans(stage):
    run = dry_run(stage, batch(1, "/a", "/b", "/c"))
    prune(stage.database, Retention(rows=2), clock())
    assert rows_by_run(stage) == {run: 2}
