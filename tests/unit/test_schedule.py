"""When runs start, and what reports do, on both databases."""

import itertools
import time

import pytest

from lotkeeper.clock import clock
from lotkeeper.errors import UserError
from lotkeeper.keeper.scheduler import Scheduler
from lotkeeper.keeper.usage import reports
from lotkeeper.keeper.usage.cache import UsageCache
from lotkeeper.lots.times import MINUTE, SECOND
from lotkeeper.manifests.parsing import parse
from tests.builders import from_now, lot
from tests.unit.folder import BLOCK, blocks, sized
from tests.unit.stage import Stage

SCAN, PRESSURE = ("scan", "Schedule"), ("purge", "Pressure")


@pytest.fixture
def stage(database, tmp_path):
    return Stage(database, tmp_path, sized(100), lot("a", paths=["/a"], dedicated=blocks(95)))


def report(stage, key, **content):
    time.sleep(0.002)  # a report of the scan's own millisecond is not after it
    return reports.receive(stage.database, stage.snapshot, "cache-0", parse(reports.Report, {"id": key, **content}))


def test_a_scan_then_a_purge_then_rest_until_the_interval_is_over(stage):
    stage.folder.fill("/junk", 90)
    assert stage.settle() == [SCAN, PRESSURE]
    assert stage.settle(later=4 * MINUTE) == []
    assert stage.settle(later=5 * MINUTE) == [SCAN]


def test_a_purge_that_ends_during_a_pass_is_not_shown_beside_the_fill_from_before_it(stage):
    class OvertakenByThePurge(UsageCache):
        def read(self, database, snapshot):
            found = super().read(database, snapshot)
            stage.carry_out(purge)
            return found

    def shown(done):
        return [run.id for run in done.purges], done.usage.fills["cache-0"].used

    stage.folder.fill("/junk", 90)
    stage.scan()
    purge = stage.begin()
    overtaken = Scheduler(stage.database, OvertakenByThePurge()).run_pass(stage.snapshot, [], {}, clock())
    assert shown(overtaken) == ([], blocks(90))
    assert shown(stage.run_pass()) == ([purge], blocks(80))


def test_a_purge_that_falls_short_backs_off_longer_each_time(stage):  # Kubernetes 71869
    stage.folder.fill("/a", 92)
    assert stage.settle() == [SCAN, PRESSURE]
    assert "short of its low mark" in stage.run_pass().records.volumes["cache-0"].shortfall
    for pause in (5, 10, 20, 40):
        assert stage.settle(later=pause * SECOND // 2) == []
        assert stage.settle(later=pause * SECOND) == [PRESSURE]


def test_a_purge_that_is_stopped_before_it_frees_anything_backs_off_too(stage):
    stage.folder.fill("/junk", 90)
    stage.govern(sized(100), unsettled=frozenset(["default"]))
    assert stage.settle() == [SCAN, PRESSURE]
    assert len(stage.folder.files()) == 90


def test_scans_come_sooner_when_the_high_mark_is_near(stage):
    stage.settle()
    time.sleep(1.1)
    report(stage, "growing", usedBytes=blocks(60))
    assert stage.settle(later=11 * SECOND) == [SCAN]


def test_a_stale_report_starts_no_second_purge(stage):  # Rucio 8366
    stage.settle()
    stage.folder.fill("/junk", 95)
    report(stage, "full", usedBytes=blocks(95))
    measured_at = clock()
    assert stage.settle() == [PRESSURE]
    report(stage, "late", usedBytes=blocks(95), time=measured_at)
    assert stage.settle() == []


def test_a_report_of_pressure_does_not_wait_for_a_scan(stage):
    stage.settle()
    (scan,) = stage.run_pass(later=5 * MINUTE).running
    stage.amend(scan.id, started_at=clock())
    report(stage, "full", usedBytes=blocks(95))
    assert [run.kind for run in stage.run_pass().running] == ["purge"]


def test_a_lot_is_marked_emptied_only_once_its_files_are_gone(database, tmp_path):
    due = lot("due", paths=["/due"], life=(from_now(days=-3), from_now(days=-2), from_now(seconds=-1)))
    stage = Stage(database, tmp_path, sized(100), due)
    stage.folder.write("/due/old"), stage.folder.write("/due/young", age=5)
    assert stage.settle() == [SCAN, ("purge", "Reclaim"), ("purge", "Reclaim")]
    assert (stage.run_pass().emptied, stage.folder.files()) == ([], {"/due/young"})
    stage.folder.write("/due/young")
    stage.settle(later=MINUTE)
    assert (stage.run_pass().emptied, stage.folder.files()) == (["due"], set())


def test_reports_give_the_same_totals_in_any_order_and_however_often(stage):
    stage.settle()
    usage_cache = UsageCache()

    def committed():
        _, usage = usage_cache.read(stage.database, stage.snapshot)
        return usage.committed

    sent = [
        {"files": [{"path": "/a/x", "event": "removed", "bytes": 50}]},
        {"usage": [{"folder": "/a/1", "bytes": 30, "objects": 1}, {"folder": "/a/2", "bytes": 70, "objects": 1}]},
        {"usage": [{"lot": "a", "delta": True, "bytes": -120, "objectsBeingWritten": 1}]},
        {"files": [{"path": "/a//y", "event": "put", "bytes": 25}, {"path": "/ab/y", "event": "put", "bytes": 9}]},
    ]
    for attempt, order in enumerate(list(itertools.permutations(range(4)))[::5]):
        stage.scan()
        start = clock() + 1
        time.sleep(0.01)
        for number in (*order, order[0]):
            report(stage, f"{attempt}-{number}", time=start + number, **sent[number])
            ledger = committed()
        assert (ledger.own("a"), ledger.own("default")) == ((5, 3, 0, 1), (9, 1, 0, 0))
    stage.folder.write("/a/real")
    stage.scan()
    assert committed().own("a") == (BLOCK, 1, 0, 0)


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ({"usage": [{"lot": "nobody"}]}, r"usage\[0\].lot: there is no lot"),
        ({"usage": [{"bytes": 1}]}, "either lot or folder"),
        ({"files": [{"path": "/a/../b", "event": "put", "bytes": 1}]}, r"files\[0\].path"),
        ({"usedbytes": 1}, "did you mean usedBytes"),
    ],
)
def test_a_bad_report_names_its_field(stage, content, told):
    with pytest.raises(UserError, match=told):
        report(stage, "bad", **content)
