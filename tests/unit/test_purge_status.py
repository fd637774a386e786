"""What a policy and its Lots show after a purge that failed, fell short, or broke a guarantee."""

from dataclasses import replace

import pytest

from lotkeeper.cli import diagnosis
from lotkeeper.controller.reconcile.purge_events import lot_events, policy_event
from lotkeeper.keeper.runs.outcomes import outcome_of
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.times import MINUTE, SECOND
from lotkeeper.protocol import Counted, Finish, GetOrder, Need, Outcome, RunKind
from tests.builders import GI, lot, policy
from tests.unit.folder import blocks, sized
from tests.unit.stage import heard
from tests.unit.statuses import as_stored, policy_status

DENIED = Outcome(shortfall=Need(1), fault="PermissionDenied", message="user 7 could not delete /a/f")
RECHECK, SCAN = ("purge", "Recheck"), ("scan", "Schedule")


@pytest.fixture
def stage(stage_of):
    stage = stage_of(sized(100, 90, 50))
    stage.folder.fill("/a", 45)
    stage.settle()
    return stage


def end_with(stage, outcome, **task):
    stage.ask(run := stage.begin(**task), GetOrder())
    stage.ask(run, Finish(replace(outcome)))
    return stage.run_row(run)


def event_of(run):
    return policy_event(run, outcome_of(run), "cache-0")


@pytest.mark.parametrize("dry_run", [False, True])
def test_permission_denied_clears_with_the_next_scan(stage, dry_run):
    end_with(stage, DENIED, dry_run=dry_run)
    assert policy_status(stage).condition("Ready").reason == "PermissionDenied"
    assert stage.settle(later=5 * MINUTE) == [RECHECK]
    status, (recheck, _) = policy_status(stage), stage.run_pass().purges
    assert (status.condition("Ready").status, len(stage.folder.files())) == ("True", 45)
    assert (recheck.freed_objects, event_of(recheck)) == (40, None), "it tries what the next purge would take"
    assert status.last_purge.run != recheck.id
    assert stage.settle(later=5 * MINUTE) == [SCAN]


def test_a_change_to_the_policy_brings_the_check_within_seconds(stage):
    end_with(stage, DENIED)
    stage.govern(*stage.manifests, changed_at=stage.volume_row().scanned_at + 1)
    assert stage.settle(later=11 * SECOND) == [RECHECK]


def test_it_stays_while_the_check_fails_and_no_backoff_delays_the_next(stage):
    end_with(stage, DENIED)
    told = heard(stage, Counted)
    stage.scan()
    for _ in range(9):
        (run,) = stage.run_pass(later=5 * MINUTE).running
        assert run.trigger == "Recheck"
        stage.amend(run.id, started_at=0)
        for request in (GetOrder(), told[0], Finish(replace(DENIED))):
            stage.ask(run.id, request)
        assert stage.volume_row().fault == "PermissionDenied"


def test_only_a_plan_of_the_next_purge_sets_or_clears_it(stage):
    eviction = {"dry_run": True, "evict_path": "/a", "evict_lots": ["default"]}
    end_with(stage, DENIED, **eviction)
    end_with(stage, DENIED, dry_run=True, at=1)
    assert stage.volume_row().fault == ""
    end_with(stage, DENIED)
    stage.purge(**eviction)
    stage.purge(dry_run=True)  # It picks nothing.
    assert stage.volume_row().fault == "PermissionDenied"
    stage.folder.fill("/b", 50)
    stage.purge(dry_run=True)
    assert stage.volume_row().fault == ""


def test_doctor_says_who_can_delete_the_files_of_several_owners(stage):
    end_with(stage, DENIED)
    (check,) = diagnosis._policy(as_stored(stage.manifests[0], policy_status(stage)))
    assert (check.ok, "spec.job.runAsUser: 0" in check.fix, "common group" in check.fix) == (False, True, True)


def test_a_failed_purge_is_a_warning_that_says_why(stage):
    event = event_of(end_with(stage, DENIED))
    assert (event.reason, event.is_warning, DENIED.message in event.message) == ("PurgeFailed", True, True)


def test_a_purge_is_normal_only_if_it_freed_something(stage):
    stage.govern(sized(100, 40, 30), lot("a", paths=["/a"], dedicated=blocks(45)))
    holding = stage.purge().holding
    stage.govern(sized(100, 40, 30))
    stage.purge()
    stage.purge()
    idle, freeing, stuck = map(event_of, stage.run_pass().purges)
    assert (idle, freeing.reason, freeing.is_warning) == (None, "Purged", False)
    assert (stuck.reason, stuck.is_warning) == ("NothingPurged", True)
    assert holding
    assert stuck.message.endswith(holding)


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_lot_is_warned_when_it_loses_guaranteed_bytes(stage, dry_run):
    run = end_with(stage, Outcome(below_guarantee={"a": GI}), dry_run=dry_run)
    events = lot_events(run, outcome_of(run), "cache-0")
    shown = {name: (event.reason, event.is_warning, "1Gi" in event.message) for name, event in events.items()}
    assert shown == ({} if dry_run else {"a": ("BelowGuarantee", True, True)})


def test_a_filesystem_that_others_have_filled_asks_for_a_capacity(stage_of):
    stage = stage_of(policy())
    told = heard(stage, Counted)
    stage.scan()
    stage.ask(run := stage.begin(RunKind.SCAN), GetOrder())
    stage.ask(run, replace(told[0], disk=Disk(95 * GI, 5 * GI, 0, 0)))
    shortfall = policy_status(stage).condition("PurgeShortfall")
    assert (shortfall.status, shortfall.reason) == ("True", "CapacityNeeded")
    assert "spec.volumes.capacity" in shortfall.message
