"""Lots and policies that change while a purge runs. It goes on with the lots as they are now."""

import itertools
import time

import pytest

from lotkeeper.clock import clock
from lotkeeper.lots.model import Claim, Lot
from lotkeeper.protocol import AskNeed, Confirm, Counted, GetOrder, OrderVoid, Outcome, RunKind, Settle
from tests.builders import from_now, lot, pin
from tests.unit.folder import blocks, sized
from tests.unit.stage import TWO

MOMENTS = [Counted, AskNeed, Confirm]


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("accepted", [False, True])
def test_a_lot_that_arrives_costs_the_one_above_no_guaranteed_file(stage_of, moment, accepted):
    manifests = sized(10, low=5), lot("parent", paths=["/p"], dedicated=blocks(5))
    stage = stage_of(*manifests)
    files = stage.folder.fill("/p", 5, age=9000) | stage.folder.fill("/p/c", 5)
    parent = lot("parent", paths=["/p", "!/p/c"], dedicated=blocks(5))

    def arrive():
        if accepted:
            stage.govern(manifests[0], parent, lot("new", paths=["/p/c"], dedicated=blocks(5)))
        else:
            stage.govern(*manifests, in_grace=(Lot("new", claims=(Claim("/p/c"),)),))

    outcome = stage.purge(before={moment: arrive})
    assert (outcome.interrupted, outcome.shortfall.bytes, stage.folder.files()) == (False, blocks(5), files)


@pytest.mark.parametrize("moment", MOMENTS)
def test_files_that_have_changed_lots_go_by_their_new_lot(stage_of, moment):
    manifests = sized(10, low=6), lot("parent", paths=["/p"], dedicated=blocks(5))
    stage = stage_of(*manifests)
    files = stage.folder.fill("/p", 5, age=5000) | stage.folder.fill("/p/c", 5, age=9000)
    outcome = stage.purge(before={moment: lambda: stage.govern(*manifests, lot("child", "parent", paths=["/p/c"]))})
    assert (outcome.taken, outcome.shortfall) == ({"child": {"OverOpportunistic": (blocks(4), 4)}}, (0, 0))
    assert stage.folder.files() == files - {f"/p/c/00{number}" for number in range(4)}
    assert stage.volume_row().file_bytes == blocks(6)


def test_a_quota_that_is_raised_leaves_only_what_is_still_over(stage_of):
    def manifests(dedicated):
        return sized(10, low=2), lot("a", paths=["/a"], dedicated=blocks(dedicated), objects=99)

    stage = stage_of(*manifests(2))
    stage.folder.fill("/a", 10)
    outcome = stage.purge(before={Confirm: lambda: stage.govern(*manifests(7))})
    assert (outcome.freed(), outcome.shortfall.bytes, outcome.fault) == ((blocks(3), 3), blocks(5), "")
    assert min(stage.folder.files()) == "/a/003"


def test_an_object_limit_that_is_raised_does_too(stage_of):
    def manifests(objects):
        return sized(99, purge={"enforceLimits": True}), lot("a", paths=["/a"], dedicated=blocks(99), objects=objects)

    stage = stage_of(*manifests(2))
    stage.folder.fill("/a", 10)
    assert stage.purge(before={Confirm: lambda: stage.govern(*manifests(7))}).freed() == (blocks(3), 3)


def with_new_sub_lots(stage, manifests):
    """Before every request, a CI system makes a sub-lot for another job."""
    jobs, numbers = [], itertools.count()

    def new_job(_):
        jobs.append(lot(name := f"job-{next(numbers)}", "ci", paths=[f"/ci/{name}"]))
        stage.govern(*manifests, *jobs)

    stage.listen(new_job)


@pytest.mark.parametrize("volumes", [TWO[:1], TWO])
def test_new_sub_lots_do_not_stall_a_purge(stage_of, monkeypatch, volumes):
    monkeypatch.setattr("lotkeeper.volume.purging.purge.BATCH", 4)
    manifests = sized(20, low=10), lot("ci", paths=["/ci"], dedicated=blocks(20 * len(volumes) - 10))
    stage = stage_of(*manifests, volumes=volumes)
    for folder in stage.folders.values():
        folder.fill("/ci", 20)
    with_new_sub_lots(stage, manifests)
    outcome = stage.purge(after={Counted: lambda: [stage.scan(other) for other in volumes[1:]]})
    assert (outcome.freed(), outcome.shortfall, outcome.interrupted) == ((blocks(10), 10), (0, 0), False)


def test_a_lot_whose_last_bytes_stay_uncertain_is_given_up_on_and_others_give(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.lots.counts.FINENESS", 1)  # each new lot may have claimed one of the files
    manifests = sized(10_000, high=20, low=9), lot("ci", paths=["/ci"], dedicated=blocks(10), opportunistic=0)
    stage, asked = stage_of(*manifests), []
    stage.folder.fill("/ci", 18), stage.folder.fill("/junk", 2)
    with_new_sub_lots(stage, manifests)
    stage.listen(asked.append)
    outcome = stage.purge()
    assert (outcome.freed("ci")[1], outcome.freed("default")[1], outcome.interrupted) == (6, 2, False)
    assert [sum(isinstance(request, kind) for request in asked) for kind in (AskNeed, Confirm)] == [5, 6]


def test_a_lot_that_is_no_longer_due_gives_as_any_other(stage_of):
    policy = sized(4, low=1, purge={"keep": ["README"]})
    stage = stage_of(policy, lot("a", paths=["/a"], life=(from_now(days=-9), from_now(days=-8))))
    stage.folder.fill("/a", 4)
    outcome = stage.purge(after={Counted: lambda: stage.govern(policy, lot("a", paths=["/a"]))})
    assert outcome.taken == {"a": {"OverDedicated": (blocks(3), 3)}}


def test_a_purge_waits_a_moment_for_a_change_to_be_judged(stage_of):
    manifests = sized(4, low=2), lot("a", paths=["/a"])
    stage = stage_of(*manifests)
    stage.folder.fill("/a", 4)
    unjudged = {Confirm: lambda: stage.govern(*manifests, unsettled=frozenset(["a", "other"]))}
    assert stage.purge(before=unjudged, after={Confirm: lambda: stage.govern(*manifests)}).freed() == (blocks(2), 2)


def test_a_dry_run_that_is_set_before_the_order_makes_the_run_one(stage_of):
    stage = stage_of(sized(10, low=2))
    files = stage.folder.fill("/a", 10)
    run = stage.begin()
    stage.govern(sized(10, low=2, purge={"dryRun": True}))
    assert stage.carry_out(run).freed() == (blocks(8), 8)
    assert (stage.folder.files(), stage.run_row(run).task.dry_run) == (files, True)
    assert not any(stage.volume_row().draining)


def test_a_young_or_pinned_sibling_costs_a_quiet_lot_nothing(stage_of):
    lots = lot("group", paths=["/g"], dedicated=blocks(99), objects=10), pin("work", "/g/noisy/pinned")
    children = [lot(name, "group", paths=[f"/g/{name}"], dedicated=blocks(30)) for name in ("quiet", "noisy")]
    stage = stage_of(sized(999, purge={"enforceLimits": True}), *lots, *children)
    stage.folder.fill("/g/quiet", 4, age=9000), stage.folder.fill("/g/noisy/old", 2)
    stage.folder.fill("/g/noisy/young", 6, age=0), stage.folder.fill("/g/noisy/pinned", 6)
    stage.settle()
    assert {path.rpartition("/")[0] for path in stage.folder.files()} == {
        "/g/quiet",
        "/g/noisy/young",
        "/g/noisy/pinned",
    }
    assert len(stage.folder.files()) == 16


def test_at_switches_off_neither_min_age_nor_a_pin(folder):
    ending = pin("work", "/pinned", ttl="1h")
    ending["metadata"]["creationTimestamp"] = from_now(minutes=-1).isoformat()
    folder.govern(sized(3, low=0), ending)
    folder.write("/young", age=0), folder.write("/pinned"), folder.write("/old")
    tomorrow = "--at", from_now(days=1).isoformat()
    assert folder.purge(*tomorrow, code=3) == {"default": 1}
    assert folder.files() == {"/young", "/pinned"}
    assert [each["kind"] for each in folder.answer("why", "/young", *tomorrow)["protections"]] == ["MinAge"]


def test_why_and_the_purge_agree_on_a_date_far_ahead(folder):
    folder.govern(sized(1, low=0, purge={"minAge": "0s"}))
    folder.write("/dated", age=-30 * 86400)
    assert folder.answer("why", "/dated")["protections"] == []
    assert folder.purge() == {"default": 1}


def test_a_run_does_not_count_while_one_that_was_cut_off_may_still_delete(stage_of):
    def die():
        raise KeyboardInterrupt

    stage = stage_of(sized(4, low=2))
    stage.folder.fill("/a", 4)
    run = stage.begin()
    with pytest.raises(KeyboardInterrupt):
        stage.carry_out(run, after={Confirm: die})
    assert stage.volume_row().draining == (True, False)
    stage.scheduler.run_pass(stage.snapshot, [], {run: Outcome(interrupted=True)}, clock())
    (successor,) = stage.run_pass().running
    assert 25_000 < stage.ask(successor.id, GetOrder()).wait <= 30_000
    stage.ask(run, Settle(1, ["/a/000", "/a/001"]))
    assert stage.ask(successor.id, GetOrder()).wait == 0


@pytest.mark.parametrize(("ends_after", "waits"), [(0.6, 1), (None, 30)])
def test_a_run_waits_for_an_open_batch_only_while_it_is_open(stage_of, monkeypatch, ends_after, waits):
    stage, slept = stage_of(sized(4, low=2)), []

    def sleep(seconds):
        slept.append(seconds)
        if ends_after and sum(slept) > ends_after:
            stage.amend_volume(deleting_until=clock())

    monkeypatch.setattr(time, "sleep", sleep)
    stage.carry_out(
        stage.begin(RunKind.SCAN), before={GetOrder: lambda: stage.amend_volume(deleting_until=clock() + 30_000)}
    )
    assert waits * 0.8 < sum(slept) <= waits


def test_a_purge_that_is_taken_up_goes_on_from_below_the_high_mark(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.purging.purge.BATCH", 3)
    stage = stage_of(sized(10, low=2))
    stage.folder.fill("/a", 10)
    assert stage.purge(after={Settle: lambda: stage.govern(sized(10, low=3))}).interrupted
    assert stage.settle() == [("purge", "Pressure")]
    assert len(stage.folder.files()) == 3


DUE = (from_now(days=-9), from_now(days=-2), from_now(days=-1))


@pytest.mark.parametrize("cause", ["grace", "keep", "moved"])
def test_a_lot_is_due_until_it_is_empty(stage_of, cause):
    due = lot("due", paths=["/due"], life=DUE)
    stage = stage_of(sized(100, purge={"keep": ["x"] if cause == "keep" else []}), due)
    stage.folder.fill("/due/x", 2), stage.folder.fill("/due/y", 2)
    if cause == "grace":
        stage.govern(sized(100), due, in_grace=(Lot("pending", claims=(Claim("/due/x"),)),))
    top = stage.folder.root / "due"
    stage.purge(before={Confirm: lambda: (top / "x").rename(top / "z")} if cause == "moved" else {})
    assert (stage.run_pass().emptied, len(stage.folder.files())) == ([], 2)
    stage.govern(sized(100), due)
    stage.settle()
    assert (stage.run_pass().emptied, stage.folder.files()) == (["due"], set())


def test_a_lot_is_not_reclaimed_on_a_count_of_other_paths_or_while_a_claim_is_away(stage_of):
    stage = stage_of(sized(100), lot("due", paths=["/due"], life=DUE))
    stage.folder.write("/more/f")
    stage.scan()
    stage.govern(sized(100), lot("due", paths=["/due"], life=DUE), is_whole=False)
    assert stage.run_pass().emptied == []
    stage.govern(sized(100), lot("due", paths=["/due", "/more"], life=DUE), lot("child", "due", life=DUE))
    assert stage.run_pass().emptied == []
    stage.govern(sized(100), lot("due", paths=["/due"], life=DUE), lot("child", "due", life=DUE))
    assert stage.run_pass().emptied == ["due"]


def test_files_that_come_to_a_due_lot_after_its_last_scan_pass_to_the_lot_above(stage_of):
    due = lot("due", paths=["/due"], life=DUE)
    policy = sized(100, rules={"strictHierarchy": False})
    stage = stage_of(policy, due, lot("child", "due", paths=["/due/child"]))
    files = stage.folder.fill("/due/child", 2)
    stage.scan()
    stage.govern(policy, due)
    assert stage.run_pass().emptied == ["due"]
    stage.govern(policy)
    stage.come_to_rest()
    assert (stage.folder.files(), stage.why(min(files))["lot"]) == (files, "default")


def test_a_plan_reclaims_nothing(folder):
    folder.govern(sized(100))
    folder.purge()
    folder.govern(sized(100), lot("due", paths=["/due"], life=DUE))
    assert folder.purge("--dry-run") == {}
    folder.fill("/due", 3)
    assert folder.purge("--dry-run") == folder.purge() == {"due": 3}


def test_a_job_of_another_release_gets_no_word_but_may_say_what_it_did(stage_of):
    stage = stage_of(sized(4, low=2))
    stage.folder.fill("/a", 4)
    run = stage.begin()

    def upgrade():
        stage.amend(run, protocol=1)
        assert [each.id for each in stage.run_pass().running] == [run], "its batch is still open"

    stage.carry_out(run, after={Confirm: upgrade})
    assert (stage.run_row(run).state, stage.run_row(run).freed_objects) == ("Interrupted", 2)
    stage.amend(scan := stage.begin(RunKind.SCAN), protocol=1)
    with pytest.raises(OrderVoid, match="another release"):
        stage.ask(scan, GetOrder())
    stage.run_pass()
    assert stage.run_row(scan).outcome["message"] == "another release of the operator started it"
