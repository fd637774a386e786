"""When a run gets its turn to delete, and what it is told then."""

import pytest

from lotkeeper.keeper import records
from lotkeeper.keeper.runs.allowance import Allowance
from lotkeeper.lots.counts import Count
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.model import Claim, Lot
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import AskNeed, AskTurn, BatchFile, Confirm, GetOrder, RunKind, Settle
from lotkeeper.store.models import RunRow
from tests.builders import lot, policy
from tests.unit.folder import sized
from tests.unit.stage import TWO


def ordered(stage, kind=RunKind.PURGE, **task):
    run = stage.begin(kind, **task)
    return run, stage.ask(run, GetOrder())


def test_a_purge_waits_for_another_volumes_count_for_a_time_that_grows_with_its_scans(stage_of, monkeypatch):
    stage = stage_of(sized(9, scan={"shards": 3}), volumes=TWO)
    with stage.database.write() as session:
        records.require(session, stage.snapshot).volumes[TWO[1]].scan_duration = 10_000
    run, _ = ordered(stage)
    for waited, granted in ((0, False), (179_999, False), (180_000, True)):
        now = stage.run_row(run).started_at + waited
        monkeypatch.setattr("lotkeeper.keeper.coordinator.clock", lambda now=now: now)
        assert stage.ask(run, AskTurn()).granted == granted


@pytest.mark.parametrize(("kind", "task"), [(RunKind.PURGE, {"evict_path": "/"}), (RunKind.VALIDATE, {"repair": True})])
def test_an_eviction_or_a_repair_does_not_and_its_volumes_count_is_then_outdated(stage_of, kind, task):
    stage = stage_of(sized(9), volumes=TWO)
    stage.scan()
    run, _ = ordered(stage, kind, **task)
    assert not stage.volume_row().outdated
    assert stage.ask(run, AskTurn()).granted
    assert stage.volume_row().outdated


def test_the_lots_are_sent_again_only_when_they_have_changed(stage_of):
    first, second = (Lot(name, claims=(Claim(f"/{name}"),)) for name in "xy")
    stage = stage_of(sized(9), lot("a"))
    stage.govern(sized(9), lot("a"), in_grace=(first,))
    run, order = ordered(stage)
    turn = stage.ask(run, AskTurn(order.lots_digest))
    assert (turn.lots, turn.in_grace) == (None, [])
    stage.govern(sized(9), lot("a"), in_grace=(second,))
    turn = stage.ask(run, AskTurn(order.lots_digest))
    assert ([each.name for each in turn.lots], turn.in_grace) == (["a"], [second])


def need_of(stage, run, used, inodes):
    return stage.ask(run, AskNeed("", Count(), Disk(used, 100 - used, inodes, 100 - inodes), used, inodes)).need


@pytest.mark.parametrize(("first", "need"), [((90, 85), (5, 0)), ((85, 90), (0, 5)), ((85, 85), (0, 0))])
def test_what_was_at_its_high_mark_goes_on_to_the_low_one(stage_of, first, need):
    stage = stage_of(policy())
    run, _ = ordered(stage)
    need_of(stage, run, *first)
    assert need_of(stage, run, 85, 85) == need
    assert stage.volume_row().draining == tuple(map(bool, need))


def test_a_batch_is_settled_once_and_only_by_its_own_number(stage_of):
    def allowance():
        with stage.database.read() as session:
            return Allowance.of(session.get(RunRow, run))

    stage = stage_of(policy())
    run, _ = ordered(stage)
    stage.ask(run, AskTurn()), need_of(stage, run, 95, 0)
    assert allowance().orphans == 2
    file = BatchFile("/f", "default", Stage.OVER_DEDICATED, 4, 0, 0, ("/link",))
    stage.ask(run, Confirm(1, [file], Count()))
    stage.ask(run, Settle(2, ["/f"]))
    assert (stage.run_row(run).settled_batch, allowance().need.bytes) == (0, 15)
    stage.ask(run, Settle(1, [])), stage.ask(run, Settle(1, ["/f"]))
    assert (stage.run_row(run).settled_batch, allowance().need) == (1, (11, -1))
    assert stage.why("/f")["deletions"]
