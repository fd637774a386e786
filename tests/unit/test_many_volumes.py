"""Purges on several volumes: whom they wait for, and that they give an overage once while they delete side by side."""

import os
import shutil
import threading
import time

import pytest

from lotkeeper.clock import clock
from lotkeeper.lots.counts import Count
from lotkeeper.lots.times import SECOND
from lotkeeper.protocol import AskTurn, AwaitCounts, Confirm, Counted, GetOrder, RunKind, Settle
from lotkeeper.store.models import RunRow
from tests.builders import lot
from tests.unit.folder import blocks, sized
from tests.unit.stage import TWO, Stage

FOUR = tuple(f"cache-{number}" for number in range(4))


def scanned(stage_of, *manifests, files):
    """`files` has, for each volume, the number of files in each folder."""
    stage = stage_of(*manifests, volumes=FOUR[: len(files)])
    for name, counts in zip(stage.folders, files, strict=True):
        for folder, count in counts.items():
            stage.folders[name].fill(folder, count)
        stage.scan(name)
    time.sleep(0.002)
    return stage


def purge_with_scans(stage, **task):
    """The outcome, and the volumes that the keeper had scanned for it."""
    rescanned = []
    names = {stage.volume_row(name).id: name for name in stage.folders}

    def start_scans(request):
        for run in stage.run_pass().running if isinstance(request, AwaitCounts | Confirm) else ():
            if run.kind == RunKind.SCAN:
                rescanned.append(names[run.volume_id])
                stage.carry_out(run.id, names[run.volume_id])

    stage.listen(start_scans)
    outcome = stage.purge(**task)
    return {name: outcome.freed(name).objects for name in outcome.taken}, sorted(rescanned)


def lots(**dedicated):
    return [lot(name, paths=[f"/{name}"], dedicated=blocks(size)) for name, size in dedicated.items()]


def test_no_volume_is_rescanned_for_a_lot_that_is_over_on_this_one_alone(stage_of):
    stage = scanned(stage_of, sized(10, low=7), *lots(a=5), files=[{"/a": 10}, {"/a": 5}, {"/a": 5}])
    assert purge_with_scans(stage) == ({"a": 3}, [])


def test_old_figures_rank_the_lots(stage_of):
    stage = scanned(stage_of, sized(12, low=10), *lots(a=1, b=3), files=[{"/a": 6, "/b": 6}, {"/b": 8}])
    assert purge_with_scans(stage) == ({"b": 2}, [])


@pytest.mark.parametrize(("is_still_there", "taken"), [(True, {"a": 3}), (False, {"b": 2})])
def test_but_only_a_fresh_count_lifts_a_guarantee(stage_of, is_still_there, taken):
    files = [{"/a": 5, "/b": 5}, {"/a": 8}, {"/b": 1}]
    stage = scanned(stage_of, sized(10, low=7), *lots(a=5, b=4), files=files)
    for path in () if is_still_there else stage.folders[TWO[1]].files():
        os.unlink(stage.folders[TWO[1]].root / path[1:])
    assert purge_with_scans(stage) == (taken, [TWO[1]] if is_still_there else [TWO[1], FOUR[2]])


def test_a_volume_that_was_never_scanned_may_hold_any_lots_files(stage_of):
    stage = stage_of(sized(9), *lots(a=5), volumes=TWO)
    assert not stage.ask(stage.begin(), AwaitCounts(["a"]))


def test_a_child_lots_volumes_are_rescanned_for_its_parent(stage_of):
    family = *lots(a=8), lot("child", "a", paths=["/child"], dedicated=blocks(8))
    stage = scanned(
        stage_of, sized(5, high=5, low=3), *family, files=[{"/a": 5}, {"/child": 4}, {"/child": 4}, {"/x": 1}]
    )
    assert purge_with_scans(stage) == ({"a": 2}, [TWO[1], FOUR[2]])


@pytest.mark.parametrize(("objects", "rescanned"), [(None, [TWO[1]]), (99, [TWO[1], FOUR[2]])])
def test_so_are_a_siblings_where_both_share_a_limit_on_objects(stage_of, objects, rescanned):
    parent = lot("top", dedicated=blocks(20), objects=objects)
    children = [lot(name, "top", paths=[f"/{name}"], dedicated=blocks(5)) for name in "ab"]
    files = [{"/a": 5}, {"/a": 4}, {"/b": 1}]
    stage = scanned(stage_of, sized(5, high=5, low=3), parent, *children, files=files)
    assert purge_with_scans(stage) == ({"a": 2}, rescanned)


@pytest.mark.parametrize("order", [["OverDedicated"], ["OverDedicated", "WithinDedicated"]])
def test_all_are_rescanned_before_a_shortfall_or_a_broken_guarantee(stage_of, order):
    policy = sized(10, low=7, purge={"order": order})
    stage = scanned(stage_of, policy, *lots(a=4, b=9), files=[{"/a": 4, "/b": 6}, {}, {}])
    stage.folders[TWO[1]].fill("/a", 5)
    assert purge_with_scans(stage) == ({"a": 3}, [TWO[1], FOUR[2]])


def test_but_not_where_no_lot_could_give_more(stage_of):
    stage = scanned(stage_of, sized(10, low=7, purge={"keep": ["/x"]}), files=[{"/x": 10}, {"/x": 1}])
    assert purge_with_scans(stage) == ({}, [])


@pytest.mark.parametrize(
    ("incoming", "is_still_there", "taken", "rescanned"),
    [(4, True, {"default": 3}, []), (7, True, {"default": 4, "a": 1}, [TWO[1]]), (7, False, {}, [TWO[1]])],
)
def test_room_for_a_fetch_is_judged_by_fresh_counts_where_it_depends_on_them(
    stage_of, incoming, is_still_there, taken, rescanned
):
    stage = scanned(stage_of, sized(10, high=10, low=9), *lots(a=4), files=[{"/a": 4, "/junk": 4}, {"/a": 1}])
    if not is_still_there:
        shutil.rmtree(stage.folders[TWO[1]].root / "a")
    assert purge_with_scans(stage, incoming=blocks(incoming)) == (taken, rescanned)


def test_a_purge_beside_old_figures_plans_anew_when_the_lots_change(stage_of):
    manifests = sized(10, low=6), *lots(a=5)
    stage = scanned(stage_of, *manifests, files=[{"/a/child": 10}, {"/other": 1}])
    outcome = stage.purge(before={Confirm: lambda: stage.govern(*manifests, lot("child", "a", paths=["/a/child"]))})
    assert (outcome.freed("child").objects, outcome.shortfall) == (4, (0, 0))


def test_an_eviction_that_finds_nothing_leaves_its_volumes_count_to_the_other_purges(stage_of):
    stage = scanned(stage_of, sized(10, low=7), *lots(a=10), files=[{"/a": 10}, {"/a": 3}])
    purge = stage.begin()
    stage.carry_out(stage.begin(volume=TWO[1], evict_path="/none", evict_lots=["default"]), TWO[1])
    assert stage.carry_out(purge).freed("a").objects == 3


def test_an_entry_that_old_figures_would_take_is_taken_after_a_rescan_and_not_passed_over(stage_of):
    stage = scanned(stage_of, sized(10, low=8), *lots(a=8), files=[{}, {"/a": 5}])
    stage.folder.entry("/a/cold", 6, age=9000)
    warm = stage.folder.fill("/a/warm", 3)
    assert (purge_with_scans(stage)[1], stage.folder.files()) == ([TWO[1]], warm)


def test_a_purge_waits_for_a_count_for_a_time_that_grows_with_that_volumes_scans(stage_of, monkeypatch):
    stage = stage_of(sized(9), volumes=TWO)
    stage.amend_volume(TWO[1], scan_duration=10_000)
    run, began = stage.begin(), clock() + 60 * SECOND
    for waited, is_over in ((0, False), (139_999, False), (140_000, True)):
        monkeypatch.setattr("lotkeeper.keeper.coordinator.clock", lambda waited=waited: began + waited)
        assert stage.ask(run, AwaitCounts()) == is_over


def test_a_scan_makes_a_count_only_while_a_purge_could_use_it(stage_of):
    stage = stage_of(sized(9), volumes=TWO)
    stage.scan(TWO[1])
    assert stage.volume_row(TWO[1]).counted_from == 0
    stage.begin(), stage.scan(TWO[1])
    assert stage.volume_row(TWO[1]).counted_from > 0


def test_volumes_delete_side_by_side_and_give_what_they_would_one_after_another(database, tmp_path):
    stage = Stage(database, tmp_path, sized(20, low=16), *lots(a=18, b=20), volumes=FOUR)
    for folder in stage.folders.values():
        folder.fill("/a", 10), folder.fill("/b", 10)
    counted, confirmed = threading.Barrier(4, timeout=30), threading.Barrier(4, timeout=30)
    hooks = {"after": {Counted: counted.wait}, "before": {Settle: confirmed.wait}}
    runs = [threading.Thread(target=stage.carry_out, args=(stage.begin(volume=n), n), kwargs=hooks) for n in FOUR]
    [run.start() for run in runs], [run.join() for run in runs]
    left = [path[1] for folder in stage.folders.values() for path in folder.files()]
    assert (left.count("a"), left.count("b"), confirmed.broken) == (31, 33, False)


def purge_both(stage, moment):
    """Both volumes are counted. The second is then purged `before` or `after` the first one's batch is confirmed."""
    first, second = (stage.begin(volume=name) for name in TWO)
    has_counted, go_on = threading.Event(), threading.Event()
    pause = {Counted: lambda: (has_counted.set(), go_on.wait())}
    other = threading.Thread(target=stage.carry_out, args=(second, TWO[1]), kwargs={"after": pause}, daemon=True)
    other.start(), has_counted.wait()
    stage.carry_out(first, **{moment: {Confirm: lambda: (go_on.set(), other.join())}})
    return [len(folder.files()) for folder in stage.folders.values()]


def test_an_overage_in_a_batch_that_is_under_way_is_not_given_again(stage_of):
    stage = scanned(stage_of, sized(10, low=6), *lots(a=14), files=[{"/a": 10}, {"/a": 10}])
    assert purge_both(stage, "after") == [6, 8]


def test_nor_by_a_run_whose_turn_has_lapsed(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.keeper.runs.turns._LONGEST_TURN", 0)
    stage = scanned(stage_of, sized(10, low=0), *lots(a=14), files=[{"/a": 10}, {"/a": 10}])
    assert purge_both(stage, "before") == [10, 4]


@pytest.mark.parametrize("quota", [{"dedicated": blocks(5)}, {"dedicated": blocks(99), "objects": 5}])
def test_what_an_entry_leaves_to_another_lot_no_longer_counts_for_its_own(stage_of, quota):
    limited = lot("a", paths=["/a"], **quota)
    stage = scanned(stage_of, sized(8, high=5, low=0), limited, *lots(b=99), files=[{}, {"/a": 5}])
    stage.folder.entry("/a/model", 1)
    stage.folder.entry("/b/model", 0)
    os.link(stage.folder.write("/a/model/shared", 4), stage.folder.root / "b/model/shared")
    assert purge_both(stage, "after") == [2, 5]


def test_links_within_an_entry_come_off_its_lots_count_once(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.lots.counts.FINENESS", 1)  # so the entry is counted with the files beside it
    stage = scanned(stage_of, sized(10_000, high=7, low=3), *lots(a=8), files=[{"/a/loose": 3}, {"/a": 8}])
    stage.folder.entry("/a/model", 1, age=9000)
    os.link(stage.folder.write("/a/model/weights", 4, age=9000), stage.folder.root / "a/model/alias")
    assert purge_both(stage, "after") == [3, 5]


def test_a_purge_that_starts_later_goes_by_the_count_of_one_under_way(stage_of):
    stage = scanned(stage_of, sized(10, low=8), *lots(a=14), files=[{"/a": 10}, {"/a": 10}])
    later, asked = [], []
    stage.listen(asked.append)

    def start_the_other():
        time.sleep(0.002)
        later.append(stage.begin(volume=TWO[1]))

    stage.purge(after={Counted: lambda: stage.scan(TWO[1])}, before={Confirm: start_the_other})
    stage.carry_out(*later, TWO[1])
    assert [len(folder.files()) for folder in stage.folders.values()] == [8, 8]
    assert not any(isinstance(request, AwaitCounts) for request in asked)


@pytest.mark.parametrize(
    ("counting", "seconds", "event", "granted"),
    [
        ("Copies", 4, None, False),
        ("Copies", 5, None, True),
        ("Copies", 0, "confirms", True),
        ("Copies", 0, "awaits counts", True),
        ("Copies", 0, "leaves the history", True),
        ("Unique", 40, "confirms", False),
        ("Unique", 41, None, True),
    ],
)
def test_how_long_a_turn_lasts(stage_of, monkeypatch, counting, seconds, event, granted):
    stage = stage_of(sized(9, inventory={"enabled": True}), lot("a", counting=counting), volumes=TWO)
    first, second = (stage.begin(volume=name) for name in TWO)
    now = clock()
    monkeypatch.setattr("lotkeeper.keeper.coordinator.clock", lambda: now)
    stage.ask(first, GetOrder()), stage.ask(second, GetOrder())
    assert stage.ask(first, AskTurn()).granted
    if request := {"confirms": Confirm(1, [], Count()), "awaits counts": AwaitCounts()}.get(event):
        stage.ask(first, request)
    elif event:
        with stage.database.write() as session:
            session.delete(session.get_one(RunRow, first))
    now += seconds * SECOND
    assert stage.ask(second, AskTurn()).granted == granted


def test_a_turn_waits_for_its_counts_and_finds_them_anew_after_anothers_turn(stage_of):
    stage = stage_of(sized(9, inventory={"enabled": True}), lot("a", counting="Unique"), volumes=TWO)
    first = stage.begin()
    stage.ask(first, GetOrder())
    assert not stage.ask(first, AskTurn(after_counts_for=["a"])).granted
    assert stage.run_row(first).awaited == [stage.volume_row(TWO[1]).id]
    second = stage.begin(volume=TWO[1])
    stage.ask(second, GetOrder())
    assert stage.ask(second, AskTurn()).granted
    assert not stage.ask(first, AskTurn(after_counts_for=["a"])).granted
    assert stage.run_row(first).awaited == []


def test_a_copy_jobs_batch_is_early_while_a_purge_goes_by_counts(stage_of):
    stage = stage_of(sized(9, inventory={"enabled": True}), volumes=TWO)
    copy, purge = stage.begin(RunKind.COPY, TWO[1]), stage.begin()
    stage.ask(copy, GetOrder()), stage.ask(purge, GetOrder())
    assert stage.ask(copy, Confirm(1, [], Count())).is_early


def test_a_volume_in_the_middle_of_a_batch_makes_no_copy_spare(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.keeper.runs.lifecycle._WAIT_FOR_SILENT_RUNS", -SECOND)  # so the turn is lost
    unique = lot("a", paths=["/a"], dedicated="1Gi", counting="Unique")
    stage = scanned(stage_of, sized(3, low=0, inventory={"enabled": True}), unique, files=[{"/a": 3}, {"/a": 3}])
    stage.compare_copies()
    assert purge_both(stage, "after") == [0, 3]


@pytest.mark.parametrize(
    ("kind", "volume", "is_awaited"),
    [(RunKind.COPY, TWO[0], True), (RunKind.COPY, TWO[1], False), (RunKind.FETCH, TWO[0], False)],
)
def test_a_volume_is_deleting_until_the_last_of_its_own_batches_is_over(stage_of, kind, volume, is_awaited):
    stage = stage_of(sized(4, low=2), volumes=TWO)
    stage.folder.fill("/a", 4)
    other = stage.begin(kind, volume)
    stage.purge(before={Settle: lambda: stage.amend(other, batch=1, batch_deadline=clock() + 600_000)})
    assert (stage.volume_row().deleting_until > clock()) == is_awaited
