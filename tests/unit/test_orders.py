"""What happens between a plan and its deletions, on both databases."""

import threading

import pytest

from lotkeeper.clock import clock
from lotkeeper.errors import Refused
from lotkeeper.keeper.holds import locks
from lotkeeper.keeper.queries import history
from lotkeeper.lots.model import Claim, Lot
from lotkeeper.protocol import Confirm, Counted, GetOrder, OrderVoid, Outcome, Settle
from lotkeeper.store.database import DatabaseUnavailable
from lotkeeper.store.values import Backoff
from tests.builders import from_now, lot, pin
from tests.unit.folder import BLOCK, blocks, sized
from tests.unit.stage import ADMINISTRATOR, TWO, Stage

BEGUN, EXPIRED = from_now(days=-9), from_now(days=-1)


@pytest.fixture
def stage(database, tmp_path):
    """Full, and half of it an expired lot's."""
    stage = Stage(database, tmp_path, *manifests())
    stage.files = stage.folder.fill("/old", 5) | stage.folder.fill("/kept", 5)
    return stage


def manifests(expires=None, **purge):
    old = lot("old", paths=["/old"], dedicated=blocks(5), life=(BEGUN, expires or EXPIRED, 9))
    return sized(10, low=7, purge=purge), old, lot("kept", paths=["/kept"], dedicated=blocks(5))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda stage: stage.govern(*manifests(suspend=True)), "suspend"),
        (lambda stage: stage.govern(*manifests(dryRun=True)), "the policy has changed"),
        (lambda stage: stage.govern(*manifests(), unsettled=frozenset(["old"])), "the lot old"),
        (lambda stage: stage.govern(*manifests(), grace=60_000), "the policy is new"),
        (lambda stage: stage.govern(*manifests(), conflict="an older policy"), "an older policy"),
    ],
)
def test_a_change_since_the_plan_stops_the_purge(stage, monkeypatch, change, cause):
    monkeypatch.setattr("lotkeeper.volume.purging.delete._PAUSE_SECONDS", 0)
    outcome = stage.purge(before={Confirm: lambda: change(stage)})
    assert outcome.interrupted
    assert cause in outcome.message
    assert stage.folder.files() == stage.files


def test_a_lot_that_is_extended_since_the_plan_keeps_its_files(stage):  # Pelican 1847
    outcome = stage.purge(before={Confirm: lambda: stage.govern(*manifests(expires=1))})
    assert (outcome.interrupted, outcome.shortfall.bytes, stage.folder.files()) == (False, blocks(3), stage.files)


def test_a_lot_that_is_deleted_since_the_plan_keeps_its_files_for_the_grace(stage):
    stage.end_grace()
    outcome = stage.purge(before={Confirm: lambda: stage.govern(*manifests()[::2], grace=60_000)})
    assert "20Ki in files within purge.grace" in outcome.holding
    assert stage.folder.files() == stage.files


def test_a_change_to_a_stranger_does_not_stop_the_purge(stage):
    outcome = stage.purge(before={Confirm: lambda: stage.govern(*manifests(), lot("stranger", paths=["/new"]))})
    assert outcome.freed() == (blocks(3), 3)


def test_a_pin_a_lock_and_a_doubt_since_the_plan_are_honoured(stage):  # Alluxio 14542
    def protect():
        stage.govern(*manifests(), pin("work", "/old/000"), in_grace=(Lot("pending", claims=(Claim("/old/002"),)),))
        stage.run_pass()
        stage.lock("/old/001")

    assert stage.purge(before={Confirm: protect}).shortfall.bytes == BLOCK
    assert stage.folder.files() == stage.files - {"/old/003", "/old/004"}


def test_a_lock_that_meets_a_batch_waits_for_it(stage):
    met = {}

    def race():
        met.update({path: stage.lock(path) for path in ("/old/000", "/old/004")})

    stage.purge(after={Confirm: race})
    assert {path: taken.batch_under_way for path, taken in met.items()} == {"/old/000": True, "/old/004": False}
    assert not locks.look_up(stage.database, stage.snapshot, met["/old/000"].row.key).batch_under_way


def test_concurrent_locks_cannot_pass_the_cap_together(database, tmp_path):
    stage, granted = Stage(database, tmp_path, sized(9), lot("a", paths=["/a"], dedicated=3, opportunistic=2)), []

    def try_one(number):
        try:
            granted.append(stage.lock(f"/a/{number}", size=1))
        except Refused as refusal:
            granted.append(str(refusal))

    threads = [threading.Thread(target=try_one, args=(number,)) for number in range(12)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert sum(isinstance(each, locks.Lock) for each in granted) == 5


def test_a_scan_shows_what_locks_really_hold_and_then_renewals_are_refused(database, tmp_path):
    stage = Stage(database, tmp_path, sized(99), lot("a", paths=["/a"], dedicated=blocks(2), opportunistic=0))
    taken = [stage.lock(path) for path in sorted(stage.folder.fill("/a", 3))]
    stage.scan()
    with pytest.raises(Refused, match="would hold 12Ki, more than its 8Ki"):
        locks.renew(database, stage.snapshot, ADMINISTRATOR, taken[0].row.key, 1000)
    locks.release(database, stage.snapshot, ADMINISTRATOR, taken[1].row.key)
    assert (
        locks.renew(database, stage.snapshot, ADMINISTRATOR, taken[0].row.key, 10**6).row.expires_at > clock() + 10**5
    )


def test_a_refused_pin_does_not_hide_the_bytes_of_one_below_it(database, tmp_path):
    capped = lot("a", paths=["/a"], dedicated=blocks(2), opportunistic=0)
    stage = Stage(
        database, tmp_path, sized(99), capped, pin("1-wide", "/a"), pin("2-below", "/a/b"), pin("3-fits", "/a/b/000")
    )
    stage.folder.fill("/a/b", 3)
    stage.settle()
    assert [state.reason for state in stage.run_pass().pins.values()] == ["OverCap", "OverCap", "Pinned"]


def test_without_a_word_from_the_coordinator_nothing_is_deleted(stage):
    def fail():
        raise DatabaseUnavailable("it is away")

    with pytest.raises(DatabaseUnavailable):
        stage.purge(before={Confirm: fail})
    assert stage.folder.files() == stage.files


def test_a_job_that_outlives_its_order_deletes_nothing(stage):  # Rucio 6512
    run = stage.begin()
    give_up = {
        Confirm: lambda: stage.scheduler.run_pass(stage.snapshot, [], {run: Outcome(fault="JobFailed")}, clock())
    }
    assert stage.carry_out(run, before=give_up).message == f"run {run} is over"
    assert stage.folder.files() == stage.files
    with pytest.raises(OrderVoid):
        stage.ask(run, GetOrder())


def test_a_volume_never_has_two_purges(stage):
    stage.begin()
    with pytest.raises(DatabaseUnavailable, match=r"(?i)unique"):
        stage.begin()


def test_a_run_killed_in_a_batch_leaves_its_files_explained_and_keeps_others_waiting(stage):
    def die():
        raise KeyboardInterrupt

    run = stage.begin()
    with pytest.raises(KeyboardInterrupt):
        stage.carry_out(run, before={Settle: die})
    stage.scheduler.run_pass(stage.snapshot, [], {run: Outcome(fault="JobFailed")}, clock())
    with stage.database.read() as session:
        files = history.deleted_files(session, stage.snapshot, run, 0).to_json()["files"]
    assert {(file["path"], file["certain"]) for file in files} == {
        (path, False) for path in stage.files - stage.folder.files()
    }
    (successor,) = stage.run_pass().running
    assert stage.ask(successor.id, GetOrder()).wait, "the first may still be deleting"


def test_requests_may_be_repeated(stage):
    ask = stage.ask
    stage.ask = lambda run, request: (ask(run, request), ask(run, request))[1]
    run = stage.begin()
    assert stage.carry_out(run).freed() == (blocks(3), 3)
    with stage.database.read() as session:
        assert len(history.deleted_files(session, stage.snapshot, run, 0).to_json()["files"]) == 3


def test_a_lot_just_deleted_costs_neither_its_files_nor_its_parents(database, tmp_path):
    parent, child = lot("parent", paths=["/p"], dedicated=blocks(5)), lot("child", "parent", paths=["/p/c"])
    stage = Stage(database, tmp_path, sized(10, low=5), parent, child)
    files = stage.folder.fill("/p", 5, age=9000) | stage.folder.fill("/p/c", 5)
    stage.end_grace()
    stage.govern(sized(10, low=5), parent, grace=60_000)  # only the mirror remembers the child, as after a restart
    assert "20Ki in files within purge.grace" in stage.purge().holding
    assert stage.folder.files() == files


def test_a_lots_overage_is_given_once_across_volumes(database, tmp_path):
    stage = Stage(database, tmp_path, sized(10, low=0), lot("a", paths=["/a"], dedicated=blocks(14)), volumes=TWO)
    for folder in stage.folders.values():
        folder.fill("/a", 10)
    first, second = (stage.begin(volume=name) for name in TWO)
    other = threading.Thread(target=stage.carry_out, args=(second, TWO[1]))
    stage.carry_out(first, after={Counted: other.start})
    other.join()
    assert sum(len(folder.files()) for folder in stage.folders.values()) == 14


def test_a_volume_that_cannot_be_scanned_counts_as_nothing(database, tmp_path):
    stage = Stage(database, tmp_path, sized(10, low=0), lot("a", paths=["/a"], dedicated=blocks(10)), volumes=TWO)
    for folder in stage.folders.values():
        folder.fill("/a", 10)
    stage.scan(TWO[1])
    stage.amend_volume(TWO[1], backoffs={"Schedule": Backoff(1, clock())})
    assert stage.purge().freed() == (0, 0)


def test_a_volume_quota_is_the_share_that_stays_on_that_volume(database, tmp_path):
    shares = {"cache-0": {"dedicated": blocks(8)}}
    stage = Stage(
        database,
        tmp_path,
        sized(10, low=0),
        lot("a", paths=["/a"], dedicated=blocks(11), volumeQuotas=shares),
        volumes=TWO,
    )
    for folder in stage.folders.values():
        folder.fill("/a", 10)
    stage.purge(after={Counted: lambda: stage.scan(TWO[1])})
    stage.carry_out(stage.begin(volume=TWO[1]), TWO[1], after={Counted: stage.scan})
    assert [len(folder.files()) for folder in stage.folders.values()] == [8, 3]


def test_under_unique_counting_spare_copies_go_first_and_one_copy_stays(database, tmp_path):
    unique = lot("a", paths=["/a"], dedicated=blocks(8), counting="Unique")
    stage = Stage(database, tmp_path, sized(9, low=4, inventory={"enabled": True}), unique, volumes=TWO)
    for name, folder in stage.folders.items():
        folder.fill("/a/both", 6), folder.fill(f"/a/{name}", 1, age=9000), folder.fill("/junk", 2, age=9000)
    stage.compare_copies()
    first = stage.purge(after={Counted: lambda: stage.scan(TWO[1])})
    second = stage.carry_out(stage.begin(volume=TWO[1]), TWO[1], after={Counted: stage.scan})
    assert first.taken == {"a": {"Spare": (blocks(5), 5)}}
    assert second.taken == {"a": {"Spare": (BLOCK, 1)}, "default": {"OverDedicated": (blocks(2), 2)}}
    assert len({path for folder in stage.folders.values() for path in folder.files() if path.startswith("/a")}) == 8
