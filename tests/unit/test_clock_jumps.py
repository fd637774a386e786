"""A clock that jumps holds nothing up for longer than its normal span, and deletes nothing early."""

import asyncio
import time
from datetime import UTC, datetime, timedelta
from email.utils import formatdate
from unittest.mock import Mock

import pytest
from cryptography.x509 import load_pem_x509_certificates
from sqlalchemy import select

from lotkeeper.clock import clock
from lotkeeper.controller.reconcile.loops import Reconciler
from lotkeeper.controller.resource_types import LOTS, POLICIES
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.keeper.scheduler import Scheduler
from lotkeeper.keeper.usage import reports
from lotkeeper.keeper.usage.cache import UsageCache
from lotkeeper.kube import x509
from lotkeeper.lots.times import DAY, HOUR, MINUTE, SECOND
from lotkeeper.manifests.parsing import parse
from lotkeeper.protocol import Confirm, Counted, RunKind, Settle
from lotkeeper.store import bookings, holds, runs
from lotkeeper.store.models import CopyTaskRow, PeerVolumeRow, UseRow
from tests.builders import from_now, lot, policy
from tests.unit.folder import blocks, sized
from tests.unit.stage import Died, Stage, die
from tests.unit.stored import accepted, stored

YEAR = 365 * DAY
SCAN, PRESSURE = ("scan", "Schedule"), ("purge", "Pressure")


class Clocks:
    """Sets the error of the wall clock, and lets time pass on both the wall clock and the monotonic one."""

    def __init__(self, monkeypatch):
        self.error = self.passed = 0
        wall, monotonic = time.time_ns, time.monotonic
        monkeypatch.setattr(time, "time_ns", lambda: wall() + (self.error + self.passed) * 10**6)
        monkeypatch.setattr(time, "monotonic", lambda: monotonic() + self.passed / SECOND)


@pytest.fixture
def clocks(monkeypatch):
    return Clocks(monkeypatch)


@pytest.fixture
def stage(database, tmp_path):
    return Stage(database, tmp_path, sized(100, 90, 50))


def test_scans_and_purges_go_on_after_the_clock_is_set_back(stage, clocks):
    clocks.error = YEAR
    stage.settle()
    stage.folder.fill("/b", 95)
    clocks.error = 0
    assert stage.settle() == [SCAN, PRESSURE]


def test_a_jump_during_a_scan_does_not_stretch_the_interval(stage, clocks):
    stage.carry_out(stage.begin(RunKind.SCAN), before={Counted: lambda: setattr(clocks, "error", YEAR)})
    clocks.passed = 6 * MINUTE
    assert stage.settle() == [SCAN]


def test_a_backoff_and_the_grace_period_start_again(database, tmp_path, clocks):
    clocks.error = YEAR
    stage = Stage(database, tmp_path, sized(100))
    stage.govern(sized(100), grace=10 * MINUTE)
    stage.cut_off(stage.run_pass().running[0].id, "JobFailed")
    clocks.error = 0
    stage.scheduler = Scheduler(database, UsageCache())
    assert (stage.settle(), stage.run_pass().pause.reason) == ([], "Grace")
    clocks.passed = 11 * MINUTE
    assert (stage.settle(), stage.run_pass().pause) == ([SCAN], None)


def test_a_deleted_lots_grace_ends(stage, clocks):
    stage.govern(sized(100), lot("a", paths=["/a"]))
    stage.folder.fill("/a", 95)
    clocks.error = YEAR
    stage.govern(sized(100), grace=MINUTE)
    clocks.error = 0
    stage.run_pass()
    clocks.passed = 2 * MINUTE
    assert PRESSURE in stage.settle()
    assert len(stage.folder.files()) < 95


def test_an_open_batch_and_its_turn_end_in_their_normal_time(stage, clocks):
    stage.folder.fill("/b", 95)
    clocks.error = YEAR
    with pytest.raises(Died):
        stage.carry_out(run := stage.begin(), before={Settle: die})
    stage.cut_off(run, "")
    clocks.error = 0
    stage.run_pass()
    clocks.passed = 31 * SECOND
    policy_row = stage.records().policy
    assert max(stage.volume_row().deleting_until, policy_row.turn_given_at) < clock()
    with stage.database.read() as session:
        assert runs.with_open_batches(session, policy_row.id, clock()) == []


def test_a_count_from_the_future_is_not_fresh_even_before_the_next_pass(stage, clocks):
    stage.folder.fill("/b", 95)
    clocks.error = YEAR

    def set_back():
        stage.amend_volume(counted_from=clock())
        clocks.error = 0

    stage.purge(before={Confirm: set_back})
    assert stage.volume_row().counted_from == 0


def test_a_report_from_the_future_does_not_outlive_the_next_scan(stage, clocks):
    stage.settle()
    clocks.error = YEAR
    reports.receive(
        stage.database, stage.snapshot, "cache-0", parse(reports.Report, {"id": "1", "usedBytes": blocks(9)})
    )
    clocks.error = 0
    assert stage.run_pass().usage.reported_at["cache-0"] <= clock()
    clocks.passed = 6 * MINUTE
    stage.settle()
    assert stage.run_pass().usage.fills["cache-0"].used == 0


def test_copy_tasks_harvests_and_reads_are_brought_back(stage):
    row, future = stage.volume_row(), clock() + YEAR
    numbers = dict.fromkeys(("bytes", "objects", "length", "failures"), 1)
    texts = dict.fromkeys(("path", "lot", "purpose", "terms", "state", "message"), "/x")
    peer = {"name": "v", "is_up": True, "is_listed": True, "scanned_at": 0}
    with stage.database.write() as session:
        session.add(CopyTaskRow(volume_id=row.id, updated_at=future, **numbers, **texts))
        session.add(PeerVolumeRow(peer_id=row.id, compared_at=future, **peer))
        session.add(UseRow(policy_id=row.policy_id, path="/x", used_at=future, score=1))
    stage.run_pass()
    with stage.database.read() as session:
        for column in (CopyTaskRow.updated_at, PeerVolumeRow.compared_at, UseRow.used_at):
            assert session.scalar(select(column)) <= clock()


def locks_of(stage):
    with stage.database.read() as session:
        return [row.path for row in holds.in_force(session, stage.volume_row().policy_id, clock())]


def test_a_lock_from_the_future_ends_within_the_longest_lease(stage, clocks):
    clocks.error = YEAR
    stage.lock("/a")
    clocks.error = 0
    stage.run_pass()
    assert locks_of(stage) == ["/a"]
    clocks.passed = HOUR + SECOND
    assert locks_of(stage) == []


def test_a_lock_outlasts_a_clock_that_is_wrongly_behind(stage, clocks):
    stage.lock("/a")
    clocks.error = -YEAR
    stage.govern(*stage.manifests, clock_problem="it has jumped")
    stage.run_pass()
    clocks.error = 0
    assert locks_of(stage) == ["/a"]


def test_a_new_policys_grace_outlasts_a_clock_that_is_wrongly_behind(stage_of, clocks):
    stage = stage_of(sized(100))
    stage.run_pass()
    clocks.error = -YEAR
    stage.govern(*stage.manifests, grace=10 * MINUTE, clock_problem="it has jumped")
    stage.run_pass()
    clocks.error = 0
    stage.govern(*stage.manifests, grace=10 * MINUTE)
    assert stage.run_pass().pause.reason == "Grace"


def test_a_forward_jump_leaves_a_lock_the_time_that_it_had(stage, clocks):
    cluster, watched = watching()
    leader = Reconciler(Mock(cluster=cluster, database=stage.database))
    stage.lock("/lapsed", lease=SECOND)
    stage.lock("/a")
    clocks.passed, clocks.error = 2 * SECOND, YEAR
    watched.pass_is_due.clear()
    for _ in range(2):
        asyncio.run(leader._follow_clock())
    assert watched.pass_is_due.is_set()
    assert locks_of(stage) == ["/a"]
    clocks.passed = MINUTE + SECOND
    assert locks_of(stage) == []


def test_nothing_is_deleted_or_reclaimed_by_a_clock_in_doubt(stage, clocks):
    life = (from_now(days=-1), from_now(days=1), from_now(days=2))
    lots = lot("a", paths=["/a"], life=life), lot("empty", paths=["/empty"], life=life)
    files = stage.folder.fill("/a", 5)
    clocks.error = YEAR
    stage.govern(sized(100), *lots, clock_problem="it has jumped")
    assert stage.settle() == [SCAN]
    assert (stage.run_pass().pause.reason, stage.run_pass().emptied, stage.folder.files()) == ("ClockSkew", [], files)


def watching(**purge):
    cluster = ClusterState()
    cluster.see(POLICIES, stored(policy(purge=purge), 1))
    return cluster, cluster.policies["n", "cache"]


@pytest.mark.parametrize("jump", [YEAR, -YEAR, 2 * MINUTE])
def test_a_jump_pauses_purges_for_the_grace_period(clocks, jump):
    cluster, watched = watching(grace="10m")
    clocks.passed = DAY
    assert cluster.snapshot(watched).clock_problem == ""
    clocks.error = jump
    assert "has jumped" in cluster.snapshot(watched).clock_problem
    clocks.passed += 9 * MINUTE
    assert cluster.snapshot(watched).clock_problem
    clocks.passed += 2 * MINUTE
    assert cluster.snapshot(watched).clock_problem == ""


@pytest.mark.parametrize(("error", "told"), [(YEAR, "ahead of"), (-HOUR, "behind"), (4 * MINUTE, "")])
def test_a_clock_that_was_wrong_from_the_start_is_told_by_the_api_servers(clocks, error, told):
    clocks.error = error
    cluster, watched = watching()
    for header in (formatdate(time.time(), usegmt=True), "", "nonsense"):
        cluster.clock_check.note_server_date(header)
    problem = cluster.snapshot(watched).clock_problem
    assert told in problem
    assert bool(problem) == bool(told)


def test_the_controllers_own_times_are_brought_back(clocks):
    life = (from_now(days=-1), from_now(days=1), from_now(days=2))
    clocks.error = YEAR
    cluster, watched = watching(grace="10m")
    cluster.see(LOTS, accepted(lot("gone", paths=["/gone"]), 2))
    cluster.forget(LOTS, "n", "gone", "gone")
    cluster.see(LOTS, accepted(lot("early", paths=["/early"], life=life), 3, phase="Reclaimed"))
    assert watched.tree["early"].reclaimed
    clocks.error = 0
    watched.reconsider_lots()
    assert not watched.tree["early"].reclaimed
    assert [each.name for each in cluster.snapshot(watched).in_grace] == ["gone"]
    clocks.passed = 11 * MINUTE
    snapshot = cluster.snapshot(watched)
    assert (snapshot.in_grace, snapshot.last_change < clock()) == ((), True)


def test_a_booking_from_the_future_lapses(database):
    bookings.book(database, "n/p", "early", "{}", YEAR, YEAR + 5000)
    assert [each.lot for each in bookings.book(database, "n/p", "new", "{}", 0, 5000)] == ["new"]


def test_certificates_from_the_future_are_replaced():
    now, lifetime = datetime(2030, 1, 1, tzinfo=UTC), timedelta(days=90)
    files = x509.renewed(x509.renewed({}, ["a"], lifetime, now + timedelta(days=365)), ["a"], lifetime, now)
    authority, leaf = (load_pem_x509_certificates(files[name])[0] for name in ("ca.crt", "tls.crt"))
    leaf.verify_directly_issued_by(authority)
    assert max(authority.not_valid_before_utc, leaf.not_valid_before_utc) <= now
