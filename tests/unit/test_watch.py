"""The watch's own loop on a real keeper, with the figures of `df` given by the test."""

import subprocess
import sys
import time

import pytest

from lotkeeper.clock import clock
from lotkeeper.keeper.queries import history
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.times import HOUR, MINUTE, SECOND
from lotkeeper.lots.violations import Rejected
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import ScanSettings
from lotkeeper.protocol import OrderVoid, Outcome, RunKind, Watched, WatchTerms, adapter
from lotkeeper.store.models import VolumeRow
from lotkeeper.volume import watch_job
from tests.builders import policy
from tests.unit.stage import Stage, over_the_wire

ON_A_NODE = {"cache-0": frozenset({"node"})}


class Over(Exception):
    pass


class Watching:
    """A filesystem of 10,000 bytes and inodes, half full, that has been scanned."""

    def __init__(self, stage, monkeypatch):
        self.stage, self._monkeypatch = stage, monkeypatch
        stage.govern(*stage.manifests, watch_nodes=ON_A_NODE)
        monkeypatch.setattr("lotkeeper.volume.storage.posix.disk_of", lambda _: figures(5000))
        (scan,) = stage.run_pass().running
        stage.carry_out(scan.id)
        time.sleep(0.002)  # a report of the scan's own millisecond is not after it
        (watch,) = stage.run_pass().running
        assert (watch.kind, watch.task.cache_node) == (RunKind.WATCH, "node")
        self.run = watch.id

    def read(self, *readings):
        """Returns the bytes in use of those that the watch told."""
        ahead, told = list(readings), []

        def disk_of(_):
            if not ahead:
                raise Over
            return ahead.pop(0)

        def tell(reading):
            told.extend(reading.get("disk", ())[:1])
            terms = self.stage.ask(self.run, adapter(Watched).validate_python(reading))
            return adapter(WatchTerms).dump_python(over_the_wire(WatchTerms, terms))

        self._monkeypatch.setattr(watch_job, "disk_of", disk_of)
        self._monkeypatch.setattr(watch_job, "_READING_SECONDS", 0.002)
        with pytest.raises(Over):
            watch_job.keep_watching("/volume", tell)
        return told

    def others(self, later=0):
        return [run.kind for run in self.stage.run_pass(later).running if run.id != self.run]

    def next_scan_in(self):
        return self.stage.run_pass().next_at - self.stage.volume_row().scanned_at


def figures(used, inodes=0):
    return Disk(used, 10_000 - used, inodes, 10_000 - inodes)


@pytest.fixture
def watching(stage_of, monkeypatch):
    return lambda **spec: Watching(stage_of(policy(**spec)), monkeypatch)


def test_it_tells_each_step_and_the_high_mark_at_once(database, tmp_path, monkeypatch):
    watch = Watching(Stage(database, tmp_path, policy()), monkeypatch)
    assert watch.read(*map(figures, (5000, 5100, 5101, 5050, 5000, 8990, 8999))) == [5000, 5101, 5000, 8990]
    assert watch.others() == []
    assert watch.read(figures(8999), figures(9000)) == [8999, 9000]
    assert watch.others() == ["purge"]


def test_and_the_high_mark_of_the_inodes(watching):
    watch = watching()
    watch.read(figures(5000, 8999), figures(5000, 9000))
    assert watch.others() == ["purge"]


def test_scans_come_hourly_while_it_sees_nothing_move(watching):
    watch = watching()
    assert watch.others(4 * MINUTE) == []
    watch.read(figures(5000))
    assert watch.next_scan_in() == HOUR
    watch.read(figures(5001))
    assert watch.next_scan_in() == 5 * MINUTE


@pytest.mark.parametrize(
    ("spec", "length", "pause"),
    [
        ({}, 7 * MINUTE, 70 * MINUTE),
        ({"volumes": {"capacity": 100}}, SECOND, 5 * MINUTE),
        ({"volumes": {"capacity": 100}}, MINUTE, 10 * MINUTE),
        ({"scan": {"interval": "20m", "watch": True}}, 5 * MINUTE, 20 * MINUTE),
    ],
)
def test_unless_scans_are_long_or_df_is_not_the_fill_or_an_interval_is_stated(watching, spec, length, pause):
    watch = watching(**spec)
    watch.read(figures(5000))
    with watch.stage.database.write() as session:
        session.get(VolumeRow, watch.stage.volume_row().id).scan_duration = length
    assert watch.next_scan_in() == pause


def test_where_the_files_are_the_fill_a_rise_that_could_be_theirs_brings_a_scan(watching):
    watch = watching(volumes={"capacity": 1000})
    assert watch.read(*map(figures, (5001, 5500, 5899))) == [5001]
    assert watch.others(11 * SECOND) == []
    assert watch.read(*map(figures, (5001, 5900))) == [5001, 5900]
    assert watch.others(11 * SECOND) == ["scan"]


@pytest.mark.parametrize(
    ("change", "next_on"),
    [
        ({"watch_nodes": {"cache-0": frozenset({"other"})}}, ["other"]),
        ({"watch_nodes": {}}, []),
        ({"watch_nodes": ON_A_NODE, "volumes": {}}, []),
    ],
    ids=["the cache moves", "it stops", "the claim is deleted"],
)
def test_it_ends_when(watching, change, next_on):
    watch = watching()
    watch.read(figures(5000))
    watch.stage.govern(*watch.stage.manifests, **change)
    assert [run.task.cache_node for run in watch.stage.run_pass().running] == next_on
    with pytest.raises(OrderVoid):
        watch.read(figures(5000))


@pytest.mark.parametrize("nodes", [None, {"cache-0": frozenset({"another", "node"})}])
def test_but_not_while_the_pods_are_unknown_or_one_is_left_on_its_node(watching, nodes):
    watch = watching()
    watch.stage.govern(*watch.stage.manifests, watch_nodes=nodes)
    assert [run.id for run in watch.stage.run_pass().running] == [watch.run]


def test_one_that_fails_is_no_fault_of_the_volume_and_shows_in_no_history(watching):
    watch = watching()
    stage = watch.stage
    failed = stage.scheduler.run_pass(stage.snapshot, [], {watch.run: Outcome(fault="JobFailed")}, clock())
    assert (failed.running, stage.volume_row().fault) == ([], "")
    assert watch.others(6 * SECOND) == ["watch"]
    with stage.database.read() as session:
        assert [run.kind for run in history.recent_runs(session, stage.snapshot, 9, scans=True).runs] == ["scan"]


@pytest.mark.parametrize(
    ("scan", "watches"),
    [
        ({}, True),
        ({"interval": "auto"}, True),
        ({"interval": "5m"}, False),
        ({"interval": "5m", "watch": True}, True),
        ({"watch": False}, False),
    ],
)
def test_it_is_on_where_the_interval_is_auto(scan, watches):
    assert parse(ScanSettings, scan).watches == watches


def test_a_bad_interval_names_both_spellings():
    with pytest.raises(Rejected, match=r"interval: 'Auto' is not a duration.*7d, or auto"):
        parse(ScanSettings, {"interval": "Auto"})


def test_its_program_imports_none_of_the_large_libraries():
    code = f"import sys, {watch_job.__name__}; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {"pydantic", "typer", "yaml", "sqlalchemy"}.isdisjoint(modules)
