"""Two replicas on PostgreSQL."""

import time

import pytest

from tests.builders import MI, eventually, lot, policy
from tests.e2e import cluster, postgresql
from tests.e2e.cluster import HOME, kubectl
from tests.e2e.nodes import frozen, on_kind
from tests.e2e.races import fifty_compete_for_ten, steady_applies
from tests.e2e.space import quick_policy

pytestmark = [pytest.mark.disruptive, on_kind]

VALUES = {"replicas": 2, "networkPolicy": {"enabled": True}, **postgresql.VALUES}


@pytest.fixture(scope="module")
def database(release):
    with postgresql.running() as server:
        cluster.install(**VALUES)
        yield server
        cluster.install()


def admissions_by_replica():
    pods = [pod["metadata"]["name"] for pod in cluster.operator_pods()]
    lines = [
        [line for line in cluster.metrics(pod).splitlines() if line.startswith("lotkeeper_admission_seconds_count")]
        for pod in pods
    ]
    return [float(line.split()[1]) for (line,) in lines]


def test_fifty_compete_for_ten_across_two_replicas(database, space):
    before = admissions_by_replica()
    fifty_compete_for_ten(space)
    assert all(now > then + 4 for then, now in zip(before, admissions_by_replica(), strict=True))


def test_a_rolling_upgrade_fails_no_apply(database, space):
    space.settle(policy())
    old = {pod["metadata"]["name"] for pod in cluster.operator_pods()}
    with steady_applies(space):
        cluster.install(**VALUES, podAnnotations={"upgraded": "true"})
    assert not old & {pod["metadata"]["name"] for pod in cluster.operator_pods()}
    assert kubectl("get", "pdb", "lotkeeper", "-n", HOME, "-o", "jsonpath={.spec.maxUnavailable}").stdout == "1"


def test_another_replica_takes_over_a_purge_from_a_leader_that_hangs(database, space):
    space.cache()
    guaranteed = space.fill("/data", 10, age=86400)
    space.fill("/junk", 9)
    space.settle(quick_policy(volumes={"capacity": "20Mi"}), lot("data", paths=["/data"], dedicated="10Mi"))
    eventually(lambda: space.jobs("purge"))
    (pod,) = [pod for pod in cluster.operator_pods() if pod["metadata"]["name"] == cluster.leader()]
    # Worse than a kill: the lease is not given back, the container is not restarted, and it wakes up again later.
    with frozen(pod):
        began = time.monotonic()
        eventually(lambda: cluster.leader() != pod["metadata"]["name"], 60)
        print(f"another replica led after {time.monotonic() - began:.1f}s")
    eventually(lambda: space.status()["lastPurge"])
    cluster.await_operator()
    eventually(lambda: "lotkeeper_leader 0.0" in cluster.metrics(pod["metadata"]["name"]))
    assert [(purge["state"], purge["freedBytes"]) for purge in space.purges()] == [("Succeeded", 3 * MI)]
    assert guaranteed <= space.files()


def test_the_database_stops_and_comes_back_empty(database, space):
    def lots_in_sql():
        query = f"SELECT lots.name FROM lots JOIN policies p ON p.id = policy_id WHERE namespace = '{space.name}'"
        return set(database.execute(query) if database.execute("SELECT to_regclass('lots')") == ["lots"] else ())

    space.cache()
    settings = {"volumes": {"capacity": "20Mi"}, "scan": {"interval": "3s"}}
    space.settle(quick_policy(**settings), lot("parent", dedicated=10))
    space.expect("LotPolicy", "cache")
    database.stop()
    try:
        space.expect("LotPolicy", "cache", "PurgePaused", reason="DatabaseUnavailable")
        files = space.fill("/junk", 19)
        space.settle(lot("child", "parent", dedicated=10))
        assert "[Axiom2]" in space.denial(lot("rival", "parent", dedicated=1))
        assert "fix: start the database" in space.lotkeeper("doctor", check=False).stdout
        assert space.files() == files
    finally:
        database.start()
    assert eventually(lambda: space.status()["lastPurge"])["freedBytes"] == 3 * MI
    assert lots_in_sql() == {"default", "parent", "child"}

    space.apply(quick_policy(purge={"grace": "1h"}, **settings))
    accepted = {name: found["status"]["acceptedSpec"] for name, found in space.all("Lot").items()}
    database.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    eventually(lambda: lots_in_sql() == {"default", "parent", "child"})
    assert "the database was empty" in space.expect("LotPolicy", "cache", "PurgePaused", reason="Grace")
    space.expect("LotPolicy", "cache")
    assert {name: found["status"]["acceptedSpec"] for name, found in space.all("Lot").items()} == accepted
