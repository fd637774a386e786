"""What a run is told before it chooses files."""

import pytest

from lotkeeper.keeper.runs.allowance import Allowance
from lotkeeper.lots.counts import Count
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.model import Claim, Lot
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import AskLots, AskNeed, BatchFile, Confirm, GetOrder, RunKind, Settle
from lotkeeper.store.models import RunRow
from tests.builders import lot, policy
from tests.unit.folder import sized
from tests.unit.stage import TWO


def ordered(stage, kind=RunKind.PURGE, **task):
    run = stage.begin(kind, **task)
    return run, stage.ask(run, GetOrder())


@pytest.mark.parametrize(
    ("kind", "task", "stage_name"),
    [
        (RunKind.PURGE, {"evict_path": "/", "evict_lots": ["default"]}, Stage.EVICTED),
        (RunKind.VALIDATE, {"repair": True}, Stage.CORRUPT),
    ],
)
def test_after_an_eviction_or_a_repair_has_begun_its_volumes_count_is_of_no_use(stage_of, kind, task, stage_name):
    stage = stage_of(sized(9), volumes=TWO)
    stage.begin(volume=TWO[1]), stage.scan()
    run, _ = ordered(stage, kind, **task)
    assert (stage.volume_row().outdated, stage.volume_row().counted_from > 0) == (False, True)
    stage.ask(run, Confirm(1, [BatchFile("/f", "default", stage_name, 1, 0, 0)], Count()))
    assert (stage.volume_row().outdated, stage.volume_row().counted_from) == (True, 0)


def test_the_lots_are_sent_again_only_when_they_have_changed(stage_of):
    first, second = (Lot(name, claims=(Claim(f"/{name}"),)) for name in "xy")
    stage = stage_of(sized(9), lot("a"))
    stage.govern(sized(9), lot("a"), in_grace=(first,))
    run, order = ordered(stage)
    told = stage.ask(run, AskLots(order.lots_digest))
    assert (told.lots, told.in_grace) == (None, [])
    stage.govern(sized(9), lot("a"), in_grace=(second,))
    told = stage.ask(run, AskLots(order.lots_digest))
    assert ([each.name for each in told.lots], told.in_grace) == (["a"], [second])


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
    need_of(stage, run, 95, 0)
    assert allowance().orphans == 2
    file = BatchFile("/f", "default", Stage.OVER_DEDICATED, 4, 0, 0, ("/link",))
    stage.ask(run, Confirm(1, [file], Count()))
    stage.ask(run, Settle(2, ["/f"]))
    assert (stage.run_row(run).settled_batch, allowance().need.bytes) == (0, 15)
    stage.ask(run, Settle(1, [])), stage.ask(run, Settle(1, ["/f"]))
    assert (stage.run_row(run).settled_batch, allowance().need) == (1, (11, -1))
    assert stage.why("/f")["deletions"]
