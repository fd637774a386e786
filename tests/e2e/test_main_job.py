"""From `helm install` to a purge that can be explained."""

import json
import re

import pytest

from tests.builders import MI, eventually, from_now, lot, policy
from tests.e2e import cephfs, cluster, nodes
from tests.e2e.space import pod_spec

QUERY = """
import json, sqlite3, sys
rows = sqlite3.connect("file:/data/lotkeeper.db?mode=ro", uri=True).execute(
    "SELECT lots.name, dedicated FROM lots JOIN policies ON policies.id = policy_id WHERE namespace = ?", sys.argv[1:])
print(json.dumps(dict(rows)))
"""


def lots_in_sql(space):
    found = cluster.kubectl("exec", "-n", cluster.HOME, "deploy/lotkeeper", "--", "python3", "-c", QUERY, space.name)
    return json.loads(found.stdout)


def df(space, column, pod="cache-0"):
    return space.kubectl("exec", pod, "--", "df", "--block-size=1", f"--output={column}", "/cache").stdout.split()[1]


@pytest.fixture(params=["local", pytest.param("cephfs", marks=nodes.on_kind)])
def writer(request, space):
    """Create a volume of 100Mi and its pod `cache-0`. Return the name of the pod that writes the cache.

    On CephFS the volume is ReadWriteMany, and the writer is a second pod on the other worker.
    """
    if request.param == "local":
        space.cache(mebibytes=100)
        yield "cache-0"
        return
    with cephfs.mounted_on_the_workers(space, mebibytes=100) as folder:
        space.create_volume("cache-0", {"hostPath": {"path": folder, "type": "Directory"}}, 100, "ReadWriteMany")
        space.create_claim("cache-0", 100, "ReadWriteMany")
        for pod, worker in zip(("cache-0", "writer"), nodes.WORKERS, strict=True):
            placement = {"nodeSelector": {"kubernetes.io/hostname": worker.name}}
            space.start_pod(pod, pod_spec(["sleep", "infinity"], "cache-0") | placement)
        assert df(space, "fstype") == df(space, "fstype", "writer") == "fuse.ceph-fuse"
        yield "writer"


def test_a_full_volume_is_purged_by_its_lots(space, writer):
    space.settle(
        policy(purge={"grace": "2s"}),
        lot("astro", paths=["/astro"], dedicated="50Mi", life=(from_now(days=-30), 20, 30)),
        lot("survey", "astro", paths=["/astro/survey"], dedicated="40Mi", life=(from_now(days=-1), 10, 15)),
        lot("old", paths=["/old"], dedicated="10Mi", life=(from_now(days=-9), from_now(days=-1), 0)),
        lot("greedy", paths=["/greedy"], dedicated="5Mi"),
    )

    too_large = space.denial(lot("lens", "astro", dedicated="60Mi", life=(12, 14)))
    assert "[Axiom1] spec.quota.dedicated: astro has 50Mi in all; 60Mi asked" in too_large
    no_room = space.denial(lot("lens", "astro", dedicated="20Mi", life=(5, 14)))
    assert "astro has 10Mi of 50Mi free from 2090-01-06 to 2090-01-11 (held by survey); 20Mi asked" in no_room
    too_long = space.denial(lot("lens", "astro", dedicated="1Mi", life=(5, 25)))
    assert "[Axiom3] spec.lifetime.expirationTime: 2090-01-26 is after astro's 2090-01-21" in too_long

    mirrored = {"astro": 50 * MI, "survey": 40 * MI, "old": 10 * MI, "greedy": 5 * MI, "default": 0}
    eventually(lambda: lots_in_sql(space) == mirrored)

    space.expect("LotPolicy", "cache")
    (volume,) = space.status()["volumes"]
    capacity = volume["capacityBytes"]
    guaranteed = space.fill("/astro/survey", 38, age=90 * 86400, pod=writer)  # the least recently used of all
    expired = space.fill("/old", 6, pod=writer)
    greedy = space.fill("/greedy", (capacity * 95 // 100 - volume["usedBytes"]) // MI - 44, pod=writer)
    if nodes.KIND:  # CephFS updates df some seconds after a write.
        eventually(lambda: all(int(df(space, "used", pod)) > capacity * 0.9 for pod in {"cache-0", writer}))
    space.apply(lot("late", dedicated=0))  # a change hastens the next scan, which is 5 minutes away

    purge = eventually(lambda: space.status()["lastPurge"])
    left = space.files()
    assert guaranteed <= left
    assert not expired & left
    assert sorted(greedy & left) == sorted(greedy)[-len(greedy & left) :] != sorted(greedy)
    assert purge["freedObjects"] == len((expired | greedy) - left)
    if nodes.KIND:
        eventually(lambda: df(space, "pcent") in ("79%", "80%"))
    if writer != "cache-0":
        space.scan()  # The purge itself ended before CephFS had updated df, which must not start a second purge.
        assert space.files(writer) == left
    eventually(lambda: capacity * 0.8 - 2 * MI < space.status()["volumes"][0]["usedBytes"] <= capacity * 0.8)
    runs = {(run["kind"], run["state"]) for run in space.ask("/runs", scans=True)["runs"]}
    assert {("scan", "Succeeded"), ("purge", "Succeeded")} <= runs
    eventually(lambda: not space.jobs("purge"))

    eventually(lambda: re.search(r"survey +cache +40Mi +0 +38Mi +Active +True", space.kubectl("get", "lots").stdout))
    eventually(lambda: re.search(r"old +cache +10Mi +unlimited +0 +Expired", space.kubectl("get", "lots").stdout))
    assert re.search(r"greedy .* Active +OverDedicated ", space.kubectl("get", "lots").stdout)
    assert re.search(r"Normal +Purged .* old 6Mi in 6 files \(Expired\)", space.kubectl("describe", "lotpolicy").stdout)
    assert "stage Expired" in space.lotkeeper("why", "/old/000000").stdout
    assert "protected (Guarantee)" in space.lotkeeper("why", "/astro/survey/000000").stdout
    assert "Bytes that no purge takes" in space.kubectl("explain", "lot.spec.quota.dedicated").stdout
