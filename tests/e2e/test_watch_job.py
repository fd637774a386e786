"""The Job that reads df beside a cache, and how it lets go of the claim."""

import json

import pytest

from tests.builders import MI, eventually
from tests.e2e import cluster, nodes
from tests.e2e.nodes import on_kind
from tests.e2e.space import pod_spec, quick_policy

pytestmark = on_kind

WATCHING = quick_policy(scan={"interval": "auto"})


def watch_nodes(space):
    return [pod["spec"]["nodeName"] for pod in space.job_pods("watch")]


def test_a_burst_starts_a_purge_though_the_watch_has_the_last_pod_of_a_quota(space):
    space.cache(mebibytes=20)
    space.fill("/old", 10)
    space.apply(
        {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "two"}, "spec": {"hard": {"pods": 2}}}
    )
    space.apply(WATCHING)
    eventually(lambda: watch_nodes(space))
    assert "activity" not in space.status()["volumes"][0]
    burst = space.fill("/burst", 9, age=0)
    assert eventually(lambda: space.status()["lastPurge"])["freedBytes"] == 3 * MI
    assert burst <= space.files()
    assert [run["kind"] for run in space.ask("/runs", scans=True)["runs"]] == ["purge", "scan"]


def test_it_follows_the_cache_to_another_node_and_lets_the_claim_be_deleted(space):
    (folder := nodes.SHARED / space.name).mkdir()
    space.create_volume("cache-0", {"hostPath": {"path": f"/shared/{folder.name}"}})
    space.create_claim()
    space.apply(WATCHING)
    space.expect("LotPolicy", "cache")
    assert not space.jobs("watch")
    for worker in nodes.WORKERS:
        space.kubectl("delete", "pod", "cache-0", "--ignore-not-found")
        eventually(lambda: not watch_nodes(space), 30)
        space.start_pod("cache-0", pod_spec(["sleep", "infinity"], "cache-0") | {"nodeName": worker.name})
        eventually(lambda node=worker.name: watch_nodes(space) == [node], 60)
    space.kubectl("delete", "pvc", "cache-0", "--wait=false")
    eventually(
        lambda: not json.loads(space.kubectl("get", "pod", "-l", "lotkeeper.io/kind", "-o=json").stdout)["items"], 30
    )


@pytest.mark.disruptive
def test_it_ends_while_the_operator_is_gone_and_comes_back_with_it(space):
    space.cache()
    space.apply(WATCHING)
    (first,) = eventually(lambda: space.job_pods("watch"))
    try:
        cluster.kubectl("scale", "deployment/lotkeeper", "-n", cluster.HOME, "--replicas=0")
        eventually(lambda: not cluster.operator_pods())
        space.fill("/data", 2)  # or it would notice only at its next sign of life
        eventually(lambda: not watch_nodes(space), 60)
        assert "no word from the operator" in space.kubectl("logs", first["metadata"]["name"]).stdout
    finally:
        cluster.kubectl("scale", "deployment/lotkeeper", "-n", cluster.HOME, "--replicas=1")
        cluster.await_operator()
    eventually(lambda: watch_nodes(space))
