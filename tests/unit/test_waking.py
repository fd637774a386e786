"""The leader sleeps until a deadline, an event of the cluster, or a wakeup in the database."""

import pytest

from lotkeeper.clock import clock
from lotkeeper.controller.job_identity import POLICY_LABEL
from lotkeeper.controller.resource_types import LOTS, PINS, POLICIES
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.keeper.runs import requests
from lotkeeper.keeper.usage import reports
from lotkeeper.kube.resource_types import CLAIMS, JOBS
from lotkeeper.lots.times import HOUR, MINUTE, SECOND, parse_time
from lotkeeper.manifests.parsing import parse
from lotkeeper.store import wakeups
from lotkeeper.store.models import PolicyRow
from tests.builders import from_now, lot, pin, policy
from tests.unit.folder import blocks, sized
from tests.unit.stage import ADMINISTRATOR, Stage
from tests.unit.test_controller import stored


def sleep_of(stage):
    """Once it has come to rest."""
    stage.settle()
    return stage.run_pass().next_at - clock()


def hourly(**spec):
    return sized(100, scan={"interval": "1h"}, **spec)


def test_an_idle_policy_sleeps_until_its_next_scan(stage_of):
    stage = stage_of(hourly(), pin("work", "/a", ttl="2h"))
    assert stage.run_pass().next_at <= clock()
    assert HOUR - MINUTE < sleep_of(stage) <= HOUR


def test_or_until_a_pin_ends_a_lot_expires_or_the_grace_is_over(stage_of):
    stage = stage_of(hourly(), pin("work", "/a", ttl="2m"))
    assert MINUTE < sleep_of(stage) <= 2 * MINUTE
    life = {
        "creationTime": from_now(minutes=-1),
        "expirationTime": from_now(minutes=10),
        "deletionTime": from_now(minutes=15),
    }
    stage.govern(hourly(), lot("a", lifetime=life))
    stage.settle()
    assert stage.run_pass().next_at == parse_time(life["expirationTime"])
    stage.govern(hourly(), grace=5 * MINUTE)
    assert 4 * MINUTE < sleep_of(stage) <= 5 * MINUTE


def test_or_until_a_purge_that_fell_short_is_tried_again(stage_of):
    stage = stage_of(hourly(), lot("a", paths=["/a"], dedicated=blocks(95)))
    stage.folder.write("/a/f", 95)
    assert 0 < sleep_of(stage) <= 5 * SECOND


def test_a_pin_above_the_cap_is_looked_at_again_since_locks_end_unseen(stage_of):
    capped = lot("a", paths=["/a"], dedicated=blocks(1), opportunistic=0)
    stage = stage_of(hourly(), capped, pin("work", "/a"))
    stage.folder.write("/a/f", 2)
    assert 0 < sleep_of(stage) <= 10 * SECOND


def test_any_replica_wakes_the_leader_for_what_starts_a_run(database, tmp_path):
    origins = {"allowedSources": ["file:///"], "origins": [{"path": "/fetched", "url": "file:///source"}]}
    stage = Stage(database, tmp_path, hourly(**origins))
    snapshot = stage.snapshot
    for act, wakes in (
        (lambda: stage.lock("/a/f"), False),
        (lambda: stage.lock("/fetched/f"), True),
        (lambda: reports.receive(database, snapshot, "cache-0", parse(reports.Report, {"id": "1"})), True),
        (lambda: requests.enqueue(database, snapshot, ADMINISTRATOR, requests.RunRequest(action="scan")), True),
        (lambda: None, False),
    ):
        act()
        assert wakeups.take(database).policies == ({("space", "cache")} if wakes else set())


def test_the_leader_notices_a_database_that_was_emptied(database, tmp_path):
    stage = Stage(database, tmp_path, hourly())
    before = wakeups.take(database).known
    stage.govern(hourly(), name="another")
    assert not wakeups.take(database).known.has_lost_rows_of(before)
    with database.write() as session:
        session.query(PolicyRow).delete()
    assert wakeups.take(database).known.has_lost_rows_of(before)
    stage.govern(hourly(), name="another")
    assert wakeups.take(database).known.has_lost_rows_of(before)


def other(name, **metadata):
    return {"metadata": {"name": name, **metadata}, "spec": {}}


@pytest.mark.parametrize(
    ("kind", "manifest", "woken"),
    [
        (LOTS, lot("a"), {"cache"}),
        (PINS, pin("work", "/a"), {"cache"}),
        (CLAIMS, other("cache-0"), {"cache", "labelled"}),
        (CLAIMS, other("unrelated"), {"labelled"}),
        (JOBS, other("job", labels={POLICY_LABEL: "second"}), {"second"}),
        (POLICIES, policy("rival", {"claimNames": ["cache-0"]}), {"cache", "labelled"}),
    ],
)
def test_an_event_wakes_only_the_policies_that_it_bears_on(kind, manifest, woken):
    cluster = ClusterState()
    selecting = policy("labelled")
    selecting["spec"]["volumes"] = {"selector": {"matchLabels": {"app": "cache"}}}
    for each in (policy(), policy("second", {"claimNames": ["cache-1"]}), selecting):
        cluster.see(POLICIES, stored(each, 1))
    policies, name = list(cluster.policies.values()), manifest["metadata"]["name"]
    for event in (lambda: cluster.see(kind, stored(manifest, 2)), lambda: cluster.forget(kind, "n", name, name)):
        for watched in policies:
            watched.pass_is_due.clear()
        event()
        assert {watched.name for watched in policies if watched.pass_is_due.is_set()} == woken
