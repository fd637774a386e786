"""The keeper does not take a run's word: each batch here is one that a faulty Job might ask for."""

from dataclasses import replace

import pytest

from lotkeeper.clock import clock
from lotkeeper.lots.counts import Count
from lotkeeper.lots.fill import Need
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.times import DAY
from lotkeeper.protocol import BatchFile, Confirm, Counted, GetOrder, OrderVoid, RunKind, Settle
from tests.builders import from_now, lot
from tests.unit.folder import BLOCK, blocks, sized
from tests.unit.stage import TWO
from tests.unit.trees import NOW

PAST = from_now(days=-9), from_now(days=-2)
LOTS = (
    lot("safe", paths=["/safe"], dedicated=blocks(4), opportunistic=0, objects=4),
    lot("over", paths=["/over"], dedicated=blocks(1), opportunistic=blocks(1), objects=3),
    lot("old", paths=["/old"], dedicated=blocks(9), life=(*PAST, 9)),
    lot("free", paths=["/free"], dedicated=-1),
    lot("top", dedicated=blocks(2), objects=3),
    lot("pooled", "top", paths=["/pooled"], dedicated=blocks(2)),
)


def picks(folder, stage, count=1, first=0, size=BLOCK, **more):
    name = folder.strip("/") if folder != "/junk" else "default"
    return [BatchFile(f"{folder}/{first + n:03}", name, Stage(stage), size, 0, 0, **more) for n in range(count)]


class Asked(Exception):
    pass


def verdict_on(stage, *batches, before_the_last=lambda: None, **task):
    """Lets a real run get its terms, and then asks for these batches in its name. Returns the last verdict."""
    run, verdicts = stage.begin(**task), []

    def ask_instead(request):
        if isinstance(request, Confirm) and request.batch < 100:
            for number, files in enumerate(batches, 100):
                if files is batches[-1]:
                    before_the_last()
                verdicts.append(stage.ask(run, replace(request, batch=number, files=files)))
                if not verdicts[-1].stop:
                    stage.ask(run, Settle(number, []))
            raise Asked

    stage.listen(ask_instead)
    with pytest.raises(Asked):
        stage.carry_out(run, after={Counted: lambda: [stage.scan(other) for other in list(stage.folders)[1:]]})
    assert not any(verdict.stop for verdict in verdicts[:-1]), verdicts
    return verdicts[-1]


@pytest.fixture
def full(stage_of):
    """Four files in each of six folders, of which seven must go."""

    def make(*more, low=17, volumes=TWO[:1], layout="Files", **purge):
        policy = sized(24, low=low, volumes={"layout": layout}, purge=purge, inventory={"enabled": bool(more)})
        stage = stage_of(policy, *LOTS, *more, volumes=volumes)
        for folder in ("/safe", "/over", "/old", "/free", "/pooled", "/junk"):
            stage.folder.fill(folder, 4)
        return stage

    return make


NOT_PAST = "that lot is not past that limit"


@pytest.mark.parametrize(
    ("batches", "cause"),
    [
        ([picks("/over", "OverDedicated", 3) + picks("/old", "Expired", 4)], ""),
        (
            [
                picks("/over", "OverOpportunistic", 2)
                + picks("/pooled", "OverObjects")
                + picks("/junk", "OverDedicated", 4)
            ],
            "",
        ),
        ([picks("/old", "Expired", 4) + picks("/junk", "OverDedicated", 4)], "the volume needs no more room"),
        (
            [picks("/old", "Expired", 4), picks("/junk", "OverDedicated", 3), picks("/over", "OverDedicated")],
            "no more room",
        ),
        ([picks("/old", "Expired", size=blocks(7) - 1), picks("/junk", "OverDedicated")], ""),
        ([picks("/safe", "OverDedicated")], NOT_PAST),
        ([picks("/safe", "OverOpportunistic")], NOT_PAST),
        ([picks("/safe", "OverObjects")], NOT_PAST),
        ([picks("/safe", "Expired")], NOT_PAST),
        ([picks("/safe", "Spare")], NOT_PAST),
        ([picks("/over", "Spare")], NOT_PAST),
        ([picks("/old", "Deleted")], NOT_PAST),
        ([picks("/free", "OverDedicated")], NOT_PAST),
        ([picks("/free", "OverOpportunistic")], NOT_PAST),
        ([picks("/free", "OverObjects")], NOT_PAST),
        ([picks("/over", "OverDedicated", 4)], NOT_PAST),
        ([picks("/over", "OverDedicated", 2), picks("/over", "OverDedicated", first=2)], ""),
        ([picks("/over", "OverDedicated", 3), picks("/over", "OverDedicated", first=3)], NOT_PAST),
        ([picks("/over", "OverOpportunistic", 3)], NOT_PAST),
        ([picks("/pooled", "OverObjects", 2)], NOT_PAST),
        ([picks("/pooled", "OverObjects"), picks("/pooled", "OverObjects", first=1)], NOT_PAST),
        ([picks("/safe", "WithinDedicated")], "that stage is no part of this run"),
        ([picks("/junk", "Evicted")], "no part"),
        ([picks("/junk", "Corrupt")], "no part"),
        ([picks("/junk", "Orphan")], "no part"),
        ([picks("/junk", "OverDedicated", other_names=("/old/x", "/over/x", "/junk/x"))], ""),
        ([picks("/junk", "OverDedicated", other_names=("/junk/x", "/safe/x"))], "a hard link in safe"),
    ],
)
def test_a_purge_is_stopped_before_it_takes_what_nothing_explains(full, monkeypatch, batches, cause):
    monkeypatch.setattr("lotkeeper.keeper.inventory.spares.spare_among", lambda _, paths: set(paths))
    verdict = verdict_on(full(), *batches)
    assert (cause in verdict.stop, bool(verdict.stop), verdict.refused, verdict.outdated) == (True, bool(cause), [], [])


def test_a_planner_that_goes_wrong_deletes_nothing_and_the_volume_says_so(full, monkeypatch):
    stage = full(order=["OverDedicated"])
    monkeypatch.setattr("lotkeeper.lots.overages.Overages.over", lambda self, name, limit: 99 * (name == "safe"))
    run, files = stage.begin(), stage.folder.files()
    assert "stopped before it took /safe/000 from safe as OverDedicated" in stage.carry_out(run).message
    assert (stage.run_row(run).state, stage.volume_row().fault) == ("Failed", "Unexplained")
    assert (stage.folder.files(), stage.why("/safe/000")["deletions"]) == (files, [])
    stage.scan()
    assert "/safe/000" in stage.volume_row().fault_message, "a scan that works does not clear it"


@pytest.mark.parametrize(
    ("purge", "files", "cause"),
    [
        ({"enforceLimits": True}, picks("/over", "OverOpportunistic", 2), ""),
        ({"enforceLimits": True}, picks("/over", "OverDedicated", 2), "no more room"),
        ({}, picks("/over", "OverOpportunistic", 2), "no more room"),
        ({"order": ["Expired", "WithinDedicated"]}, picks("/safe", "WithinDedicated", other_names=("/free/x",)), ""),
    ],
)
def test_what_the_policy_allows_beyond_that(full, purge, files, cause):
    stop = verdict_on(full(low=21, **purge), picks("/old", "Expired", 2), files).stop
    assert (cause in stop, bool(stop)) == (True, bool(cause))


def test_a_lot_that_is_due_needs_no_pressure(full):
    stage = full(lot("due", paths=["/due"], life=PAST))
    assert not verdict_on(stage, picks("/due", "Deleted", 20)).stop


@pytest.mark.parametrize(("stage", "days"), [("Expired", 1), ("Deleted", 2)])
def test_a_lots_times_count_from_their_first_instant(full, stage, days):
    verdict = verdict_on(full(lot("a", paths=["/a"], life=(0, 1, 2))), picks("/a", stage), at=NOW + days * DAY)
    assert (verdict.stop, verdict.outdated) == ("", [])


def test_a_lot_with_nothing_dedicated_may_lose_empty_files_and_one_with_a_byte_may_not(full):
    stage = full(lot("none", paths=["/none"]), lot("byte", paths=["/byte"], dedicated=1))
    files = picks("/none", "OverDedicated", size=0) + picks("/byte", "OverDedicated", size=0)
    assert "/byte/000 from byte" in verdict_on(stage, files).stop


def test_inodes_are_a_need_too(full, monkeypatch):
    monkeypatch.setattr("lotkeeper.lots.fill.Fill.need", lambda *_, **__: Need(0, 3))
    due = picks("/due", "Deleted", 2, size=0)
    batches = due, picks("/junk", "OverDedicated", size=0), due + picks("/junk", "OverDedicated", 3, first=1, size=0)
    assert "/junk/003 from default" in verdict_on(full(lot("due", paths=["/due"], life=PAST)), *batches).stop


@pytest.mark.parametrize(("counts", "stopped"), [((6,), False), ((7,), True), ((4, 2), False), ((4, 3), True)])
def test_no_more_orphans_go_than_a_crash_leaves(full, counts, stopped):
    batches = [picks("/safe", "Orphan", count, first=10 * number) for number, count in enumerate(counts)]
    assert ("more orphans" in verdict_on(full(layout="XRootD"), *batches).stop) == stopped


@pytest.mark.parametrize(
    ("path", "files", "cause"),
    [
        ("/safe", picks("/safe", "Evicted", 4), ""),
        ("/", picks("/old", "Expired"), "no part"),
        ("/", picks("/free", "Evicted"), "the eviction does not name it"),
        ("/safe/000", picks("/safe", "Evicted", first=1), "the eviction does not name it"),
        ("/safe/000", picks("/safe", "Evicted", other_names=("/safe/x",)), "the eviction does not name it"),
    ],
)
def test_an_eviction_takes_only_what_it_names(full, path, files, cause):
    stop = verdict_on(full(), files, evict_path=path, evict_lots=["safe", "old"]).stop
    assert (cause in stop, bool(stop)) == (True, bool(cause))


@pytest.mark.parametrize(
    ("kind", "repair", "allowed"),
    [(RunKind.VALIDATE, True, True), (RunKind.VALIDATE, False, False), (RunKind.SCAN, False, False)],
)
def test_only_a_repair_takes_corrupt_files(full, kind, repair, allowed):
    stage = full()
    stage.ask(run := stage.begin(kind, repair=repair), GetOrder())
    request = Confirm(1, picks("/safe", "Corrupt"), Count())
    assert (not stage.ask(run, request).stop) == allowed
    if allowed:
        stage.ask(run, Settle(1, []))
        with pytest.raises(OrderVoid, match="that batch is over"):
            stage.ask(run, request)


def test_the_keeper_judges_each_file_itself(full):
    stage = full(keep=["kept"])
    stage.lock("/junk/locked")
    old, young = picks("/junk", "OverDedicated")[0], clock()
    files = [
        old._replace(path="/junk/kept"),
        old._replace(written=young),
        old._replace(written=young * 2, changed=young),
        old._replace(other_names=("/junk/locked",)),
        old._replace(path="/safe/000"),
        old,
    ]
    verdict = verdict_on(stage, files)
    assert (verdict.refused, verdict.outdated, verdict.stop) == ([0, 1, 2, 3], [4], "")
    assert [[each["stage"] for each in stage.why(path)["deletions"]] for path in ("/junk/000", "/junk/kept")] == [
        ["OverDedicated"],
        [],
    ]


def test_under_other_lots_what_is_no_longer_owed_is_struck_out_and_is_no_fault(full):
    stage = full()
    files = [
        *picks("/over", "OverDedicated", 4),
        *picks("/junk", "OverDedicated", other_names=("/safe/x",)),
        *picks("/old", "Expired"),
    ]
    verdict = verdict_on(stage, files, before_the_last=lambda: stage.govern(*stage.manifests, lot("new")))
    assert (verdict.refused, verdict.outdated, verdict.stop) == ([], [3, 4], "")


def test_so_are_the_objects_above_a_limit(full):
    stage = full(lot("many", paths=["/many"], dedicated="1Gi", objects=1))
    stage.folder.fill("/many", 3, size=0)
    files = picks("/many", "OverObjects", 3, size=0)
    assert verdict_on(stage, files, before_the_last=lambda: stage.govern(*stage.manifests, lot("new"))).outdated == [2]


def test_a_last_copy_is_not_spare(stage_of):
    unique = lot("a", paths=["/a"], counting="Unique")
    stage = stage_of(sized(2, low=0, inventory={"enabled": True}), unique, volumes=TWO)
    stage.folder.fill("/a", 2), stage.folders[TWO[1]].fill("/a", 1), stage.compare_copies()
    assert verdict_on(stage, picks("/a", "Spare", 2)).refused == [1]


def test_nor_is_one_with_a_further_name(stage_of):
    unique = lot("a", paths=["/a"], counting="Unique")
    stage = stage_of(sized(2, low=0, inventory={"enabled": True}), unique, volumes=TWO)
    stage.folder.fill("/a", 2), stage.folders[TWO[1]].fill("/a", 2), stage.compare_copies()
    files = picks("/a", "Spare") + picks("/a", "Spare", first=1, other_names=("/a/only-here",))
    assert verdict_on(stage, files).refused == [1]


def test_a_last_copy_lessens_its_lot(stage_of):
    unique = lot("a", paths=["/a"], dedicated=blocks(3), counting="Unique")
    stage = stage_of(sized(4, low=0, inventory={"enabled": True}), unique, volumes=TWO)
    stage.folder.fill("/a", 4), stage.compare_copies()
    assert NOT_PAST in verdict_on(stage, picks("/a", "OverDedicated"), picks("/a", "OverDedicated", first=1)).stop


@pytest.mark.parametrize(("in_one_batch", "lots_change"), [(False, False), (True, False), (True, True)])
def test_a_spare_copy_lessens_the_need_and_not_its_lot(stage_of, in_one_batch, lots_change):
    manifests = (
        sized(4, low=0, inventory={"enabled": True}),
        lot("a", paths=["/a"], dedicated=blocks(3), counting="Unique"),
    )
    stage = stage_of(*manifests, volumes=TWO)
    stage.folder.fill("/a", 4), stage.folders[TWO[1]].fill("/a", 2), stage.compare_copies()
    spares, rest = picks("/a", "Spare", 2), picks("/a", "OverDedicated", 2, first=2)
    change = (lambda: stage.govern(*manifests, lot("new"))) if lots_change else (lambda: None)
    verdict = verdict_on(stage, *([spares + rest] if in_one_batch else [spares, rest]), before_the_last=change)
    assert (verdict.outdated, "/a/003" in verdict.stop) == (([3], False) if lots_change else ([], True))
