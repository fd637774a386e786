"""Purges on real claims, and the slips that must cost no file."""

import json
import time

import yaml

from tests.builders import MI, ROOT, eventually, from_now, lot
from tests.e2e import cluster
from tests.e2e.nodes import on_kind
from tests.e2e.space import OFFERED, pod_spec, quick_policy

SMALL = {"capacity": "20Mi"}
PUT = """
import sys, urllib.request as http
for path in sys.argv[2:]:
    assert http.urlopen(http.Request(sys.argv[1] + path, b"x" * 2**20, method="PUT")).status == 201
"""


def test_a_lot_is_reclaimed_at_its_deletion_time_without_pressure(space):
    space.cache()
    batch_file, inherited = space.fill("/doomed", 3), space.fill("/late", 3)
    past = (from_now(days=-3), from_now(days=-2))
    brief = lot("doomed", paths=["/doomed"], dedicated="9Mi", life=(*past, from_now(seconds=15)))
    space.settle(quick_policy(), brief, lot("late", paths=["/late"], life=past))
    space.expect("Lot", "doomed", reason="Reclaimed")
    assert space.files() == inherited
    assert {file["path"] for file in space.ask(f"/runs/{space.purges()[0]['run']}/files")["files"]} == batch_file


def test_a_restore_and_a_rename_cost_no_file(space):
    space.cache()
    guaranteed = space.fill("/data", 12, age=86400)
    space.fill("/junk", 7)
    space.apply(quick_policy(volumes=SMALL, purge={"grace": "1h"}))  # the policy comes back before its Lots
    space.expect("LotPolicy", "cache", "Pressure")
    assert "nothing is purged until" in space.expect("LotPolicy", "cache", "PurgePaused", reason="Grace")
    space.settle(lot("before", paths=["/data"], dedicated="12Mi"))
    space.scan()
    assert not space.purges()

    space.apply(quick_policy(volumes=SMALL, purge={"grace": "15s"}))
    eventually(lambda: space.status()["lastPurge"])
    space.kubectl("delete", "lot", "before")
    space.apply(lot("after", "misspelt", paths=["/other"], dedicated="12Mi"))
    assert "Its paths are left alone until" in space.expect("Lot", "after", status="False")
    space.apply(quick_policy(volumes=SMALL, purge={"grace": "20s"}, watermarks={"high": "70%", "low": "65%"}))
    eventually(lambda: "the paths of after, before" in space.expect("LotPolicy", "cache"))
    eventually(lambda: [purge for purge in space.purges()[1:] if purge["freedObjects"]])
    assert guaranteed <= space.files()


def test_a_copied_policy_runs_no_job(space):
    space.cache()
    guaranteed = space.fill("/data", 19)
    space.settle(quick_policy(volumes=SMALL), lot("data", paths=["/data"], dedicated="19Mi"))
    holding = space.expect("LotPolicy", "cache", "PurgeShortfall")
    assert "3Mi short of its low mark: 19Mi in files that no stage of purge.order may take" in holding
    assert "peak at 19Mi" in space.expect("LotPolicy", "cache", "Overcommitted")
    assert "Overcommitted" in space.apply(lot("more", dedicated="1Mi"), flags=["--dry-run=server"]).stderr

    assert "the older policy cache covers" in space.apply(quick_policy("a-copy", volumes=SMALL)).stderr
    space.expect("LotPolicy", "a-copy", status="False", reason="VolumeConflict")
    authority = f"/api/v1/namespaces/{space.name}/configmaps/lotkeeper-ca"
    eventually(lambda: len(cluster.api("GET", authority)["metadata"]["ownerReferences"]) == 2)
    time.sleep(6)
    assert space.ask("/runs", policy="a-copy", scans=True)["runs"] == []
    assert len(space.purges()) <= 4, "a purge that frees nothing backs off"
    assert space.files() == guaranteed


@on_kind
def test_a_nominal_claim_asks_for_its_capacity(space):
    space.cache(mebibytes=4, own_filesystem=False)
    files = space.fill("/data", 9)
    space.apply(quick_policy())
    assert "set spec.volumes.capacity" in space.expect("LotPolicy", "cache", status="False", reason="CapacityNeeded")
    assert space.as_json("purge", "--now", check=False)["freedBytes"] == 0
    assert space.files() == files
    space.apply(quick_policy(volumes={"capacity": "10Mi"}))
    assert eventually(lambda: space.status()["lastPurge"])["freedBytes"] == MI


def test_another_volume_that_was_wiped_does_not_count(space):
    for claim in ("cache-0", "cache-1"):
        space.cache(claim)
    guaranteed = space.fill("/data", 10, age=86400)
    space.fill("/data", 10, pod="cache-1")
    space.settle(
        quick_policy(volumes={"claimNames": ["cache-0", "cache-1"], **SMALL}),
        lot("data", paths=["/data"], dedicated="10Mi"),
    )
    eventually(lambda: space.status("Lot", "data")["used"] == "20Mi")
    space.python("import shutil; shutil.rmtree('/cache/data')", pod="cache-1")
    space.fill("/junk", 9)
    space.ask("/volumes/cache-0/reports", {"id": "full", "usedBytes": 19 * MI})
    assert eventually(lambda: space.status()["lastPurge"])["summary"] == "default 3Mi in 3 files (OverDedicated)"
    assert guaranteed <= space.files()


def test_dry_run_suspend_enforced_limits_and_shards(space):
    space.cache()
    files = set().union(*(space.fill(f"/data/{part}", 2) for part in "abcd"))
    enforcing = {"enforceLimits": True}
    data = lot("data", paths=["/data"], dedicated="3Mi", opportunistic="2Mi")
    space.settle(quick_policy(purge=enforcing | {"suspend": True}, scan={"shards": 3}), data)
    assert eventually(lambda: space.jobs("scan"))[0]["spec"]["completionMode"] == "Indexed"
    eventually(lambda: space.status("Lot", "data")["usage"]["self"]["bytes"] == 8 * MI)
    space.expect("LotPolicy", "cache", "PurgePaused", reason="Suspended")
    assert "suspend is set" in space.lotkeeper("evict", "/data", check=False).stderr
    assert not space.purges()

    space.apply(quick_policy(purge=enforcing | {"dryRun": True}))
    assert eventually(lambda: space.status()["lastPurge"])["dryRun"]
    assert space.files() == files
    space.apply(quick_policy(purge=enforcing))
    eventually(lambda: not space.status()["lastPurge"]["dryRun"])
    assert len(space.files()) == 5


@on_kind
def test_inodes_run_out_below_the_byte_mark(space):
    space.cache(inodes=1024)
    guaranteed = space.fill("/data", 50, size=0, age=86400)
    space.fill("/crumbs", 900, size=0)
    space.settle(quick_policy(), lot("data", paths=["/data"], dedicated="1Mi"))
    eventually(lambda: space.status()["lastPurge"])
    assert space.status()["volumes"][0]["inodeFill"] in ("79%", "80%")
    assert guaranteed <= space.files()


def test_a_job_that_may_not_delete_says_so(space):
    space.cache()
    files = space.fill("/data", 19)
    space.apply(quick_policy(volumes=SMALL, job={"runAsUser": 4242, "runAsGroup": 4242}))
    message = space.expect("LotPolicy", "cache", status="False", reason="PermissionDenied")
    assert "user 4242 could not delete /data/" in message
    doctor = space.lotkeeper("doctor", check=False)
    assert (doctor.returncode, "fix: set spec.job.runAsUser" in doctor.stdout) == (1, True)
    assert space.files() == files
    space.apply(quick_policy(volumes=SMALL))
    space.expect("LotPolicy", "cache")
    assert len(space.files()) == 16


@on_kind
def test_claims_that_a_job_cannot_mount(space):
    space.claim("broken", own_filesystem=False)
    node, folder = space.folders["broken"]
    node.run("rmdir", folder)
    space.claim("exclusive", mode="ReadWriteOncePod", own_filesystem=False)
    space.claim("fine", own_filesystem=False)
    names = {"broken": "broken", "exclusive": "exclusive", "absent": "absent", "folder": "fine"}
    space.apply(*(quick_policy(name, {"claimNames": [claim], "subPath": "sub"}) for name, claim in names.items()))
    assert "ReadWriteOncePod" in space.expect("LotPolicy", "exclusive", status="False", reason="ClaimUnusable")
    assert "no claim named absent" in space.expect("LotPolicy", "absent", status="False", reason="ClaimNotFound")
    assert "spec.volumes.subPath" in space.expect("LotPolicy", "folder", status="False", reason="FolderMissing")
    assert "FailedMount" in space.expect("LotPolicy", "broken", status="False", reason="JobCannotStart")
    space.kubectl("delete", "pvc", "broken", "--timeout=60s")


@on_kind
def test_without_a_pod_a_job_is_the_owner_of_the_top_folder(space):
    space.claim()
    filler = pod_spec(["sh", "-c", "mkdir /cache/a && head -c 19M /dev/zero >/cache/a/file"], "cache-0")
    space.apply({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "filler"}, "spec": filler})
    space.kubectl("wait", "pod/filler", "--for=jsonpath={.status.phase}=Succeeded", "--timeout=90s")
    space.kubectl("delete", "pod", "filler")
    space.apply(quick_policy(volumes=SMALL, purge={"minAge": "0s"}))
    assert eventually(lambda: space.status()["lastPurge"])["freedObjects"] == 1


@on_kind
def test_beside_a_root_pod_a_job_is_the_owner_of_a_top_folder_that_is_closed(space):
    cluster.kubectl("label", "namespace", space.name, "pod-security.kubernetes.io/enforce-")
    space.cache()
    space.fill("/data", 19)
    space.python("import os; os.chmod('/cache', 0o700)")
    space.kubectl("delete", "pod", "cache-0")
    space.start_pod("root", pod_spec(["sleep", "infinity"], "cache-0") | {"securityContext": {"runAsUser": 0}})
    space.apply(quick_policy(volumes=SMALL))
    assert eventually(lambda: space.status()["lastPurge"])["freedObjects"] == 3
    assert "PermissionDenied" not in space.kubectl("get", "events").stdout


def test_a_generic_ephemeral_claim_is_purged_by_a_job_with_the_policys_account(space):
    spec = pod_spec(["sleep", "infinity"], "cache")
    claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    spec["volumes"] = [{"name": "cache", "ephemeral": {"volumeClaimTemplate": {"spec": claim}}}]
    space.start_pod("cache-0", spec)
    space.fill("/data", 19)
    space.kubectl("create", "serviceaccount", "purger")
    job = {"serviceAccountName": "purger", "labels": {"team": "storage"}, "annotations": {"note": "any text"}}
    space.apply(quick_policy(volumes={"claimNames": ["cache-0-cache"], **SMALL}, job=job))
    template = eventually(lambda: space.jobs("scan"))[0]["spec"]["template"]
    assert (template["spec"]["serviceAccountName"], template["metadata"]["labels"]["team"]) == ("purger", "storage")
    assert eventually(lambda: space.status()["lastPurge"])["freedObjects"] == 3


@on_kind
def test_the_statefulset_example(space):
    def install(replicas):
        values = {"image": cluster.IMAGE, "replicas": replicas, "size": "32Mi", "policy": settings}
        values["storageClassName"] = OFFERED
        command = ["helm", "upgrade", "--install", "builds", ROOT / "examples/http-cache", "-n", space.name, "-f", "-"]
        cluster.run(*command, given=yaml.safe_dump(values))
        space.kubectl("rollout", "status", "statefulset/http-cache", "--timeout=120s")

    settings = {"volumes": SMALL, "purge": {"grace": "1s", "minAge": "0s"}}
    for replica in range(4):
        space.offer_volume(f"data-http-cache-{replica}", 32)
    releases, branches = [f"/releases/{n}" for n in range(10)], [f"/branches/{n}" for n in range(8)]
    install(3)
    space.expect("LotPolicy", "builds")
    for replica in range(3):
        eventually(lambda n=replica: "watching" in space.kubectl("logs", f"http-cache-{n}", "-c", "watch").stdout)
        space.python(PUT, f"http://http-cache-{replica}.http-cache:8080", *releases, *branches, pod="http-cache-0")
    # No scan is due for minutes, so it takes the sidecars' reports for anything to happen.
    eventually(lambda: len({purge["volume"] for purge in space.purges("builds") if purge["freedObjects"]}) == 3)
    for replica in range(3):
        assert space.files(f"http-cache-{replica}") == {*releases, *branches[2:]}
    space.lotkeeper("scan")
    eventually(lambda: [space.status("Lot", name)["used"] for name in ("releases", "branches")] == ["30Mi", "18Mi"])

    install(4)
    eventually(lambda: [volume["fill"] for volume in space.status(name="builds")["volumes"]][3:] == ["0%"])
    assert json.loads(space.lotkeeper("owner", "/branches/x", "-o", "json").stdout)["lot"] == "branches"
