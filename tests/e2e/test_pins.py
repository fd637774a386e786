"""Pins, locks and prefetch."""

import json
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lotkeeper import ApiError
from tests import origin
from tests.builders import MI, eventually, lot, pin
from tests.e2e.nodes import on_kind
from tests.e2e.space import pod_spec, quick_policy

SMALL = {"capacity": "20Mi"}

# Makes a pin that its own Job owns, waits for it, and then reads the file until it is stopped.
WORKER = """
import hashlib, json, os, sys, time
from lotkeeper.cli.options import TargetOptions
from lotkeeper.cli.targets.connection import Connection
kube, pin = Connection(TargetOptions()), json.loads(sys.argv[1])
job = {"apiVersion": "batch/v1", "kind": "Job", "name": "work", "uid": os.environ["JOB"]}
pin["metadata"]["ownerReferences"] = [job]
kube.request("POST", kube.url_of("lotpins"), pin)
while kube.request("GET", kube.url_of("lotpins/work"))["status"].get("conditions", [{}])[0].get("status") != "True":
    time.sleep(0.5)
while True:
    with os.fdopen(os.open("/cache/data/input", os.O_NOATIME), "rb") as file:
        print("sha256:" + hashlib.sha256(file.read()).hexdigest(), flush=True)
    time.sleep(0.5)
"""


@pytest.fixture
def source(space):
    pod = space.start_pod("origin", pod_spec(["python3", "-c", Path(origin.__file__).read_text()]))
    return f"http://{pod['status']['podIP']}:8000"


def report_full(space, key):
    space.ask("/volumes/cache-0/reports", {"id": key, "usedBytes": 20 * MI})


def test_a_job_owns_a_pin_and_reads_its_prefetched_file_under_pressure(space, source):
    space.cache()
    space.fill("/data/old", 16, age=86400)
    space.account("worker", "tenant")
    data = lot("data", paths=["/data"], opportunistic="10Mi", owner=space.user_of("worker"))
    space.settle(quick_policy(volumes=SMALL, purge={"minAge": "0s"}, allowedSources=[source]), data)
    wanted = {"path": "/data/input", "source": f"{source}/files/{4 * MI}/flaky", "checksum": origin.checksum(4 * MI)}
    pod = pod_spec(["python3", "-c", WORKER, json.dumps(pin("work", files=[wanted]))], "cache-0")
    job_uid = {"fieldRef": {"fieldPath": "metadata.labels['batch.kubernetes.io/controller-uid']"}}
    pod["containers"][0]["env"] = [{"name": "JOB", "valueFrom": job_uid}]
    spec = {"backoffLimit": 0, "template": {"spec": pod | {"serviceAccountName": "worker"}}}
    space.apply({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "work"}, "spec": spec})
    eventually(lambda: space.all("LotPin"))
    space.expect("LotPin", "work", seconds=120)
    assert [(purge["trigger"], purge["freedBytes"]) for purge in space.purges()] == [("Room", 4 * MI)]
    assert space.status("LotPin", "work")["files"] == [{"path": "/data/input", "state": "Done", "bytesDone": 4 * MI}]
    assert "/data/input" in space.lotkeeper("pins").stdout + space.lotkeeper("transfers").stdout

    space.python("import os; os.utime('/cache/data/input', (0, 0))")  # the first to go, but for the pin
    space.fill("/data/new", 3)
    report_full(space, "pinned")
    eventually(lambda: len([purge for purge in space.purges() if purge["freedObjects"]]) == 2)
    assert set(eventually(lambda: space.kubectl("logs", "job/work").stdout.split())) == {wanted["checksum"]}
    assert "/data/input" in space.files()

    space.kubectl("delete", "job", "work")
    eventually(lambda: not space.all("LotPin") and not space.ask("/pins")["pins"])
    assert "/data/input" in space.files()
    space.fill("/data/newer", 3)
    report_full(space, "unpinned")
    eventually(lambda: space.ask("/why", path="/data/input")["deletions"])


def test_fetches_fail_with_their_cause_and_resume_after_a_kill(space, source):
    def fetch(name, url, **more):
        return pin(name, files=[{"path": f"/data/{name}", "source": url, **more}])

    space.cache()
    space.bind("tenant", "--user=owner")
    space.settle(
        quick_policy(allowedSources=[f"{source}/files", f"{source}/redirect", f"{source}/lost", "file:///"]),
        lot("data", paths=["/data"]),
    )
    assert "does not match the policy's allowedSources" in space.denial(fetch("outside", f"{source}/private/x"))
    assert "which owner does not own" in space.denial(pin("strange", "/elsewhere"), flags=["--as=owner"])
    assert "which owner does not own" in space.denial(fetch("stolen", "file:///elsewhere/x"), flags=["--as=owner"])
    failing = {
        "the checksum is sha256:": fetch("wrong", f"{source}/files/100/x", checksum=origin.checksum(99)),
        "answered 404": fetch("lost", f"{source}/lost/x"),
        "does not match the policy's allowedSources": fetch("led", f"{source}/redirect?{source}/private/x"),
    }
    space.apply(*failing.values(), flags=["--as=owner"])
    for cause, manifest in failing.items():
        assert cause in space.expect("LotPin", manifest["metadata"]["name"], status="False", reason="FetchFailed")
    assert space.files() == set()

    space.apply(fetch("large", f"{source}/files/{8 * MI}/stall", checksum=origin.checksum(8 * MI)))
    size_of_partial = "import glob, os; print(sum(map(os.path.getsize, glob.glob('/cache/data/.*'))))"
    eventually(lambda: int(space.python(size_of_partial)) == 4 * MI)
    space.kubectl("delete", "pod", "-l", "lotkeeper.io/kind=fetch", "--grace-period=0", "--force")
    assert "/data/large" not in space.files()
    space.expect("LotPin", "large")
    assert space.files() == {"/data/large"}
    requests = space.kubectl("logs", "origin").stdout
    assert f"/stall {4 * MI}" in requests
    assert "\n/private" not in requests


def test_neither_ten_pins_nor_a_growing_folder_get_round_the_cap(space):
    space.cache()
    parts = [space.fill(f"/data/{n}", 1, age=86400) for n in range(10)]
    space.settle(quick_policy(volumes=SMALL), lot("data", paths=["/data"], dedicated="1Mi", opportunistic="3Mi"))
    space.apply(*(pin(f"pin-{n}", f"/data/{n}") for n in range(10)))
    for n in range(10):
        space.expect("LotPin", f"pin-{n}", status=str(n < 4), reason="Pinned" if n < 4 else "OverCap")
    with pytest.raises(ApiError, match="more than its 4Mi"):
        space.ask("/locks", {"path": "/data/9/000000", "bytes": MI})

    grown = space.fill("/data/0/grown", 9, age=2 * 86400)
    space.scan()
    space.expect("LotPin", "pin-0", reason="Frozen")
    end = space.status("LotPin", "pin-0")["expirationTime"]
    space.apply(pin("pin-0", "/data/0", ttl="48h"))
    space.expect("LotPin", "pin-0", reason="Frozen")
    assert space.status("LotPin", "pin-0")["expirationTime"] == end, "there is no renewal above the cap"
    eventually(lambda: space.purges()[-1:] and space.purges()[-1]["endTime"])
    space.lotkeeper("evict", "/data")
    assert space.files() == set().union(*parts[:4])
    assert not grown & space.files()


@on_kind
def test_a_lock_fetches_an_absent_file_and_lapses_when_its_holder_dies(space, source, tmp_path):
    top = space.shared_cache()
    space.fill("/data", 2)
    origins = {"allowedSources": [source], "origins": [{"path": "/data/remote", "url": f"{source}/files/1000"}]}
    space.settle(
        quick_policy(purge={"minAge": "0s"}, **origins), lot("data", paths=["/data"], owner=space.user_of("reader"))
    )
    space.expect("LotPolicy", "cache")
    client = space.client(tmp_path, space.account("reader", "tenant"))
    with pytest.raises(ApiError, match="does not own"), client.lock("/elsewhere"):
        pass
    client.request("POST", "/locks", body={"path": "/data/000000", "lease": "1s"})  # and never renews it
    with client.lock("/data/remote/x", holder="analysis", lease=12) as lock:
        assert (top / "data/remote/x").read_bytes() == origin.content(1000)
        time.sleep(12)
        assert [each["holder"] for each in space.as_json("locks")["locks"]] == ["analysis"]
        assert [each.id for each in client.list_locks().locks] == [lock.id]
        assert [each.kind for each in client.get_explanation("/data/remote/x").protections][:1] == ["Lock"]
        space.lotkeeper("evict", "/data")
        assert lock.held
        assert space.files() == {"/data/remote/x"}
    assert space.ask("/locks")["locks"] == []


@on_kind
@pytest.mark.disruptive  # only because it keeps the operator busy
def test_no_granted_lock_loses_its_file_in_a_thousand_races(space, tmp_path):
    count = 100_000
    top = space.shared_cache()
    space.settle(quick_policy(), lot("data", paths=["/data"]))
    space.expect("LotPolicy", "cache")
    client = space.client(tmp_path)
    kept, lost = [], []

    def race(folder, run):
        """Locks files just ahead of the purge, for as long as it lasts."""
        front = 0
        while front < count - 1 and not run:
            if os.path.exists(f"{top}{folder}/{front:06}") and f"{folder}/{front:06}" not in kept:
                path = f"{folder}/{min(front + random.randrange(12_000), count - 1):06}"
                client.request("POST", "/locks", body={"path": path, "lease": "1h"})
                (kept if os.path.exists(f"{top}{path}") else lost).append(path)
            else:
                front += 100

    for attempt in range(10):
        space.fill(folder := f"/data/{attempt}", count, size=0)
        (number,) = space.ask("/runs", {"action": "evict", "path": folder})["runs"]
        eventually(lambda first=f"{top}{folder}/000000": not os.path.exists(first), pause=0.005)
        ended = []
        with ThreadPoolExecutor(8) as pool:
            racers = [pool.submit(race, folder, ended) for _ in range(8)]
            ended.append(eventually(lambda n=number: space.ask(f"/runs/{n}")["state"] == "Succeeded"))
            [racer.result() for racer in racers]
        if len(kept) + len(lost) >= 1000:
            break
    print(f"{len(kept)} locks came first, and {len(lost)} met a batch")
    assert len(kept) + len(lost) >= 1000
    assert kept
    assert lost
    assert space.files() == set(kept)
