"""Jobs that fall silent, die with their node, or land on the wrong one."""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import pytest

from lotkeeper.clock import clock
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.lots.times import DAY, SECOND
from lotkeeper.protocol import (
    Arrive,
    AskNeed,
    AwaitCounts,
    Finish,
    FolderOwner,
    GetOrder,
    Outcome,
    RunKind,
)
from lotkeeper.store.values import Location
from lotkeeper.volume.storage.arrival import arrival_at
from tests.builders import eventually, require
from tests.unit.folder import sized
from tests.unit.stage import TWO

EVICTION = {"evict_path": "/a", "evict_lots": ["default"]}
NODE_LOST = Outcome(fault="NodeLost", message="the node one does not answer")


def ordered(stage, kind=RunKind.PURGE, volume=TWO[0], **task):
    stage.ask(run := stage.begin(kind, volume, **task), GetOrder())
    return run


def lose(stage, run, outcome=NODE_LOST, later=0):
    """Returns the runs that are left."""
    return stage.scheduler.run_pass(stage.snapshot, [], {run: outcome}, clock() + later).running


@pytest.mark.parametrize("trouble", ["unschedulable", "silent", "lost"])
def test_a_purge_does_not_wait_for_a_count_that_will_not_come(stage_of, trouble):
    stage = stage_of(sized(9), volumes=TWO)
    purge, scan = ordered(stage), stage.begin(RunKind.SCAN, TWO[1])
    assert not stage.ask(purge, AwaitCounts())
    if trouble == "unschedulable":
        lifecycle.note_unschedulable(stage.database, scan)
    elif trouble == "silent":
        stage.amend(scan, heard_at=clock() - 41 * SECOND)
    else:
        lose(stage, scan)
    assert stage.ask(purge, AwaitCounts())


def test_an_eviction_is_taken_up_again_and_leaves_what_has_come_since(stage_of):
    stage = stage_of(sized(99))
    stage.folder.fill("/a", 3)
    first = ordered(stage, **EVICTION)
    stage.amend(first, requested_by="ana", created_at=clock() + 20)
    eventually(lambda: clock() > stage.run_row(first).created_at + 20, pause=0.01)
    stage.folder.write("/a/late")  # with an old date, as a download may have
    second, scan = lose(stage, first)
    assert (second.state, second.requested_by) == ("Queued", "ana")
    stage.carry_out(scan.id)
    assert stage.settle(later=6 * SECOND)[0] == ("purge", "Request")
    assert (stage.run_row(second.id).freed_objects, stage.folder.files()) == (3, {"/a/late"})
    assert stage.volume_row().fault == ""


def test_an_eviction_that_is_taken_up_again_leaves_an_entry_that_has_gained_a_file(stage_of):
    stage = stage_of(sized(99))
    stage.folder.entry("/a/unchanged", 2)
    grown = stage.folder.entry("/a/grown", 2)
    first = ordered(stage, **EVICTION)
    stage.amend(first, created_at=clock() + 20)
    eventually(lambda: clock() > stage.run_row(first).created_at + 20, pause=0.01)
    stage.folder.write("/a/grown/late")
    _, scan = lose(stage, first)
    stage.carry_out(scan.id)
    assert stage.settle(later=6 * SECOND)[0] == ("purge", "Request")
    assert stage.folder.files() == grown | {"/a/grown/late"}


@pytest.mark.parametrize(
    ("task", "outcome", "later"),
    [
        (EVICTION, Outcome(interrupted=True, message="its Job was deleted"), 0),
        (EVICTION, NODE_LOST, DAY),
        (EVICTION | {"dry_run": True}, NODE_LOST, 0),
        ({}, NODE_LOST, 0),
    ],
)
def test_what_is_not_queued_again(stage_of, task, outcome, later):
    stage = stage_of(sized(99))
    assert [run.kind for run in lose(stage, ordered(stage, **task), outcome, later)] == ["scan"]


@pytest.mark.parametrize(
    ("fault", "is_full", "stays"),
    [("JobFailed", False, False), ("JobFailed", True, True), ("NodeLost", True, False), ("DeleteFailed", False, True)],
)
def test_a_good_scan_clears_a_purges_fault_unless_a_purge_has_yet_to_show_it_gone(stage_of, fault, is_full, stays):
    stage = stage_of(sized(9))
    stage.folder.fill("/a", 9 * is_full)
    stage.carry_out(run := stage.begin(), after={AskNeed: lambda: stage.ask(run, Finish(Outcome(fault=fault)))})
    stage.scan()
    assert stage.volume_row().fault == fault * stays


HERE = Arrive("one", "2@5", is_empty=False, closed_by=None)


def arrive(stage, arrival, cache_node=None):
    run = ordered(stage, RunKind.SCAN, cache_node=cache_node)
    why_not = stage.ask(run, arrival)
    stage.ask(run, Finish(Outcome()))
    return why_not


@pytest.mark.parametrize(
    ("arrival", "cache_node", "is_wrong"),
    [
        (replace(HERE, node="two"), None, False),  # a share, or a disk that has moved
        (replace(HERE, node="two", folder_id="2@6"), None, True),
        (replace(HERE, node="two", folder_id="2@6"), "one", True),
        (replace(HERE, node="two", is_empty=True), None, True),  # nodes that were made from one image
        (replace(HERE, node="two", folder_id="2@6", is_empty=True), "two", False),  # the cache itself has moved
        (replace(HERE, folder_id="2@6", is_empty=True), None, False),  # it was wiped
    ],
)
def test_a_job_on_another_nodes_folder_does_nothing(stage_of, arrival, cache_node, is_wrong):
    stage = stage_of(sized(9))
    stage.folder.fill("/a", 1), stage.scan()
    assert not arrive(stage, HERE, "one")
    assert ("another folder than on one" in arrive(stage, arrival, cache_node)) == is_wrong
    volume = stage.volume_row()
    assert (volume.fault, volume.location == Location("one", "2@5", is_tied=True)) == ("WrongNode" * is_wrong, is_wrong)


@pytest.mark.parametrize(("user", "job", "tries_again"), [(7, {}, True), (0, {}, False), (7, {"runAsUser": 8}, False)])
def test_the_owner_of_a_closed_folder_gets_one_try(stage_of, user, job, tries_again):
    stage = stage_of(sized(9, job=job))
    closed = replace(HERE, closed_by=FolderOwner(user, 9))
    assert [bool(arrive(stage, closed)) for _ in range(2)] == [tries_again, False]


@pytest.mark.parametrize(
    ("mode", "group", "is_tried"), [(0o711, 9, False), (0o750, 8, False), (0o750, 9, True), (0o755, 8, True)]
)
def test_an_owner_who_would_be_stopped_by_a_folder_above_is_not_tried(mode, group, is_tried):
    require(os.geteuid() == 0, "root, to give folders to other users")
    with tempfile.TemporaryDirectory(dir="/tmp") as top:  # TMPDIR may be closed to other users
        os.mkdir(cache := f"{top}/cache", 0o700)
        os.chown(cache, 7, 9), os.chown(top, 6, group), os.chmod(top, mode)
        with ProcessPoolExecutor(1, get_context("fork"), initializer=os.setuid, initargs=(6,)) as job:
            arrival = job.submit(arrival_at, top, "/cache", "one").result()
    assert arrival.closed_by == (FolderOwner(7, 9) if is_tried else None)
