"""Nodes that are cordoned, that die, and that do not all have the cache's files."""

import time

import pytest

from tests.builders import MI, eventually, from_now, lot
from tests.e2e import nodes
from tests.e2e.cluster import USER
from tests.e2e.nodes import on_kind
from tests.e2e.space import pod_spec, quick_policy

pytestmark = [pytest.mark.disruptive, on_kind]

BOTH = {"claimNames": ["cache-0", "cache-1"], "capacity": "20Mi"}


def purge_of(space, volume, seconds=90):
    def has_freed():
        return [purge for purge in space.purges() if purge["volume"] == volume and purge["freedObjects"]]

    return eventually(has_freed, seconds)[0]


def test_a_cordoned_nodes_cache_is_purged_and_once_it_is_drained_no_other_waits(space):
    for claim in BOTH["claimNames"]:
        space.cache(claim)
    space.fill("/junk", 14)
    space.fill("/data", 5)
    with nodes.WORKERS[0].cordoned():
        space.settle(quick_policy(volumes=BOTH), lot("data", paths=["/data"], dedicated="20Mi"))
        assert purge_of(space, "cache-0")["freedBytes"] == 3 * MI

        space.kubectl("delete", "pod", "cache-0")
        space.fill("/junk", 1, pod="cache-1")
        data = space.fill("/data", 18, pod="cache-1")  # which is over only with what cache-0 had at its last count
        space.ask("/volumes/cache-1/reports", {"id": "full", "usedBytes": 19 * MI})
        number = purge_of(space, "cache-1")["run"]
        # Sooner than the two minutes for which it waits for a count.
        eventually(lambda: space.ask(f"/runs/{number}")["state"] == "Succeeded", 90)
        assert space.files("cache-1") == data
        assert "Unschedulable" in space.expect("LotPolicy", "cache", status="False", reason="JobCannotStart")
    space.expect("LotPolicy", "cache")


def test_a_stopped_cache_on_a_host_path_is_purged_as_its_user_and_on_its_node(space):
    right, wrong = nodes.WORKERS
    folder = f"/var/volumes/{space.name}"
    for node in (right, wrong):  # as local-path makes them: root's, and open to all
        node.run("mkdir", "-p", "-m", "777", folder)
    space.create_volume("cache-0", {"hostPath": {"path": folder}})
    space.create_claim()
    space.start_pod("cache-0", pod_spec(["sleep", "infinity"], "cache-0") | {"nodeName": right.name})
    space.fill("/doomed", 3)
    began = from_now(days=-1)
    space.settle(quick_policy(), lot("doomed", paths=["/doomed"], life=(began, from_now(days=1))))
    space.expect("LotPolicy", "cache")
    space.kubectl("delete", "pod", "cache-0")

    with right.cordoned():
        reader = pod_spec(["sleep", "infinity"], "cache-0")  # which lands on the wrong node too, and is not the cache
        reader["containers"][0]["volumeMounts"][0]["readOnly"] = True
        space.start_pod("reader", reader)
        space.apply(lot("doomed", paths=["/doomed"], life=(began, from_now(seconds=5))))
        told = space.expect("LotPolicy", "cache", status="False", reason="WrongNode")
        assert f"on the node {wrong.name} the claim leads to another folder than on {right.name}" in told
        space.kubectl("delete", "pod", "reader")
        space.expect("LotPolicy", "cache", status="False", reason="JobCannotStart")
        assert space.status("Lot", "doomed")["phase"] == "Expired"
    space.expect("Lot", "doomed", reason="Reclaimed")
    assert right.run("find", folder, "-type", "f") == ""
    assert space.purges()[-1]["freedObjects"] == 3
    assert right.run("stat", "--format=%u", f"{folder}/doomed") == f"{USER}\n"


def test_a_node_dies_while_its_job_deletes(space):
    alive, doomed = nodes.workers_by_role()
    space.cache("cache-1", node=alive)
    space.cache(node=doomed, own_filesystem=False)
    evicted, kept = space.fill("/a", 400, size=4096), space.fill("/b", 2)
    space.fill("/junk", 17, pod="cache-1")
    _, folder = space.folders["cache-0"]
    # The quirks lie over the folder itself, so that a restart shows the same files.
    doomed.shell('mkdir "$1.source"; mount --bind "$1" "$1.source"; mount --make-private "$1.source"', folder)
    doomed.mount_quirkfs(f"{folder}.source", folder, "-unlink-delay", "200ms")
    space.apply(quick_policy(volumes=BOTH))
    space.expect("LotPolicy", "cache")

    space.ask("/runs", {"action": "evict", "path": "/a", "volume": "cache-0"})
    eventually(lambda: doomed.shell('test -e "$1.source/a/000000" || echo gone', folder))
    with doomed.dead():
        began = time.monotonic()
        space.fill("/more", 2, pod="cache-1")
        space.ask("/volumes/cache-1/reports", {"id": "full", "usedBytes": 19 * MI})
        purge_of(space, "cache-1")
        print(f"the other volume was purged after {time.monotonic() - began:.0f}s")
        assert doomed.name in space.expect("LotPolicy", "cache", status="False", reason="NodeLost")
        print(f"the status named the node after {time.monotonic() - began:.0f}s")
        assert "fix: see `kubectl get nodes`" in space.lotkeeper("doctor", check=False).stdout

    def files_left():
        return {path.removeprefix(folder) for path in doomed.run("find", folder, "-type", "f").split()}

    assert evicted & files_left()
    eventually(lambda: files_left() == kept, 180)
    space.expect("LotPolicy", "cache")
    assert "FAULT" not in space.lotkeeper("doctor").stdout
