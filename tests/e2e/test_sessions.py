"""Pods that wait for a pin, and the sources that its files come from."""

import hashlib
import json
import os
import shutil
import time
from contextlib import closing
from importlib import metadata

import pytest
import yaml
from packaging.requirements import Requirement

from tests import origin, s3, tools
from tests.builders import MI, ROOT, eventually, lot, pin
from tests.e2e import cluster, nodes, servers
from tests.e2e.cluster import HOME, api, kubectl
from tests.e2e.nodes import on_kind
from tests.e2e.space import files_in, fill_folder, give_to_the_cache, pod_spec, quick_policy

pytestmark = on_kind

LABEL = "lotkeeper.io/pin"
IN_THE_TEST = {
    "https://s3.example": "http://s3:8333",
    "xrootd.example": "xrootd",
    "https://origin.example/sky": "https://origin:8000/private/files/1000",
    "python:3.12-slim": cluster.IMAGE,
    "Ti": "Mi",
    "ttl: 1h": "ttl: 1s",
    "{name: inputs}": "{name: cache}",
    "policy: inputs": "policy: cache",
    "[inputs]": "[cache-0]",
}
CALIBRATION = "mkdir -p /tmp/files/calibration/darks; cd /tmp/files/calibration; echo flat >flat; echo dark >darks/1"
LOAD_THE_MODEL = """
import sys
sys.path.insert(0, "/programs")
from huggingface_hub import snapshot_download
print(*(open(f"{snapshot_download('sky/detector')}/{number}.bin").read() for number in range(3)))
"""


def example(name):
    text = (ROOT / "examples/session" / name).read_text()
    for written, used in IN_THE_TEST.items():
        text = text.replace(written, used)
    return list(yaml.safe_load_all(text))


def copy_package(name, folder):
    """With those that it requires."""
    package = metadata.distribution(name)
    for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
        if not (folder / top).exists():
            (shutil.copytree if package.locate_file(top).is_dir() else shutil.copy)(
                package.locate_file(top), folder / top
            )
    for required in map(Requirement, package.requires or ()):
        if not required.marker or required.marker.evaluate({"extra": ""}):
            copy_package(required.name, folder)


def pod_of(name, pin_name, command=("sleep", "infinity"), **spec):
    labels = {LABEL: pin_name} if pin_name else {}
    pod = {"metadata": {"name": name, "labels": labels}, "spec": pod_spec(list(command)) | spec}
    return {"apiVersion": "v1", "kind": "Pod", **pod}


def pods_of(space, pin_name):
    return api("GET", f"/api/v1/namespaces/{space.name}/pods?labelSelector={LABEL}={pin_name}")["items"]


def waiting(space, pin_name, reason):
    """Returns what the pin's pod says."""

    def says_why():
        (pod,) = pods_of(space, pin_name) or [{}]
        conditions = {each["type"]: each for each in pod["status"]["conditions"]}
        assert conditions["lotkeeper.io/PinReady"]["reason"] == reason, conditions
        assert conditions["PodScheduled"]["reason"] == "SchedulingGated"
        assert "nodeName" not in pod["spec"]
        return conditions["lotkeeper.io/PinReady"]["message"]

    return eventually(says_why, 120)


def in_phase(space, pin_name, phase):
    def is_in_phase():
        (pod,) = pods_of(space, pin_name) or [{}]
        assert pod["status"]["phase"] == phase, pod["status"]
        return pod

    return eventually(is_in_phase, 120)


def purge_for(space, folder):
    """Writes above the high mark, and waits for the purge."""
    before = len(space.purges())
    space.fill(folder, 15)
    space.scan()
    eventually(lambda: [purge for purge in space.purges()[before:] if purge["freedObjects"] and purge["endTime"]])


def test_the_whole_session(space, tmp_path):
    servers.start_s3(space)
    servers.serve(space, "xrootd", 1094, servers.xrootd_spec(CALIBRATION))
    (https,) = servers.start_https(space, "origin")
    servers.create_secret(space, "cold-storage", **s3.KEYS)
    servers.create_secret(space, "origin-token", token=servers.TOKEN)
    copy_package("huggingface_hub", servers.programs_of(space))
    top = space.shared_cache()
    with closing(tools.Origin(tmp_path)) as hub:
        tools.HuggingFace(top / "sky/hub", hub, tmp_path).fill("sky/detector", "sky/other")
    give_to_the_cache(top)
    night = {name: os.urandom(2 * MI) for name in ("1.fits", "guider/2 ü.fits")}
    with servers.buckets_of(space) as buckets:
        buckets.put("sky/night-12", night)
        buckets.put("sky/night-13", {"1.fits": b"another night"})

    policy, sky = example("lots.yaml")
    policy["spec"]["volumes"]["capacity"] = "20Mi"
    space.settle(policy | {"spec": policy["spec"] | {"purge": {"grace": "1s", "minAge": "0s"}}}, sky)
    wanted, job = example("work.yaml")
    pod = job["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    container["command"][-1] += "; until [ -e /tmp/stop ]; do sleep 0.2; done"
    container["volumeMounts"] = [{"name": "programs", "mountPath": "/programs"}]
    pod["volumes"] = [{"name": "programs", "persistentVolumeClaim": {"claimName": "programs"}}]
    space.bind("tenant", "--group=sky")
    space.kubectl("create", "rolebinding", "edit", "--clusterrole=edit", "--group=sky")

    def states():
        return {each["path"]: each["state"] for each in space.ask("/pins/night-12/objects", path="/data")["objects"]}

    with nodes.frozen(https):
        assert "Warning" not in space.apply(wanted, job, flags=["--as=member", "--as-group=sky"]).stderr
        assert "night-12 is not ready" in waiting(space, "night-12", "Fetching")
        eventually(lambda: states()["/data/raw"] == states()["/data/calibration"] == "Done")
        assert states()["/data/catalogue.csv"] != "Done"
        waiting(space, "night-12", "Fetching")
    started = in_phase(space, "night-12", "Running")
    cache_node = space.kubectl("get", "pod/cache-0", "-o", "jsonpath={.spec.nodeName}").stdout
    assert started["spec"]["nodeName"] == cache_node
    assert cache_node in json.dumps(started["spec"]["affinity"]), "the claim's volume names no node"

    def in_the_pod(*command, **options):
        return space.kubectl("exec", "job/reduce", "--", *command, **options)

    contents = {f"/data/raw/{name}": content for name, content in night.items()}
    contents |= {"/data/calibration/flat": b"flat\n", "/data/calibration/darks/1": b"dark\n"}
    contents |= {"/data/catalogue.csv": origin.content(1000)}
    sums = {f"{hashlib.sha256(content).hexdigest()}  {path}" for path, content in contents.items()}
    eventually(lambda: set(space.kubectl("logs", "job/reduce").stdout.splitlines()) == sums)
    assert in_the_pod("ls", "/models").stdout.split() == ["blobs", "models--sky--detector"]
    for change in ("touch /data/raw/new", "rm /data/raw/1.fits", "echo >/data/catalogue.csv", "touch /models/blobs/x"):
        assert "Read-only file system" in in_the_pod("sh", "-c", change, check=False).stderr
    assert "/data/raw/guider/2 ü.fits" in space.lotkeeper("pins", "night-12", "/data/raw", "-r").stdout
    (session,) = space.as_json("report")["pins"]
    assert (session["name"], session["reason"], session["pods"]) == ("night-12", "Pinned", 1)

    other_model = {path for path in files_in(top) if path.startswith("/sky/hub/models--sky--other/")}
    pinned = {path for path in files_in(top) if not path.startswith("/sky/hub/") or "--detector" in path}
    for path in pinned:
        os.utime(f"{top}{path}", (0, 0), follow_symlinks=False)  # the first to go, but for the pin
    purge_for(space, "/sky/first")
    assert files_in(top) & (pinned | other_model) == pinned
    assert in_the_pod("python3", "-c", LOAD_THE_MODEL).stdout.split() == tools.texts("sky/detector")
    wanted["spec"]["files"][0]["mountPath"] = "/data/moved.csv"
    assert "cannot change while pods use it" in space.denial(wanted)

    in_the_pod("touch", "/tmp/stop", check=False)
    space.expect("LotPin", "night-12", status="False", reason="Expired")
    eventually(lambda: not space.get("LotPin", "night-12")["metadata"].get("finalizers"))
    assert files_in(top) >= pinned, "nothing goes without pressure"
    purge_for(space, "/sky/second")
    assert not any(path.startswith(("/sky/night-12/", "/sky/calibration/")) for path in files_in(top))
    assert "/sky/second/000014" in files_in(top)


def test_a_pod_says_why_it_waits_or_is_denied(space):
    def mounting(name, path, **item):
        return pin(name, paths=[{"path": path, "mountPath": "/data", **item}])

    space.cache(own_filesystem=False)
    space.fill("/data/there", 1)
    space.bind("tenant", "--user=owner")
    space.settle(quick_policy(allowedSources=["file:///"]), lot("data", paths=["/data"]))
    assert "which owner does not own" in space.denial(mounting("strange", "/elsewhere"), flags=["--as=owner"])
    assert "there is no LotPin named strange" in space.denial(pod_of("strange", "strange"))

    failing = mounting("failing", "/data/copy", source="file:///data/absent")
    space.apply(failing, pod_of("failing", "failing"), mounting("absent", "/data/absent"), pod_of("absent", "absent"))
    assert "use a nodeSelector" in space.denial(pod_of("placed", "failing", nodeName=nodes.WORKERS[0].name))
    assert "file:///data/absent is no folder with files" in waiting(space, "failing", "FetchFailed")
    assert "it is not on the volume cache-0" in waiting(space, "absent", "FetchFailed")
    assert "is no folder with files" in space.kubectl("events", "--for=pod/failing").stdout
    space.kubectl("delete", "lotpin", "failing")
    assert "was deleted" in waiting(space, "failing", "PinNotFound")

    # A Job tries again by itself. With no other pod on the claim, the kubelet would apply an fsGroup to it.
    pod = pod_of("late", "late")
    pod["spec"]["securityContext"]["fsGroup"] = 4242
    job = {"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "late"}}
    space.apply(job | {"spec": {"template": {"metadata": {"labels": {LABEL: "late"}}, "spec": pod["spec"]}}})
    eventually(lambda: "no LotPin named late" in space.kubectl("events", "--for=job/late").stdout)
    space.kubectl("delete", "pod", "cache-0")
    space.apply(mounting("late", "/data/there"))
    in_phase(space, "late", "Running")
    assert space.kubectl("exec", "job/late", "--", "stat", "-c%g", "/data/000000").stdout == f"{cluster.USER}\n"

    assert "until its pods have ended" in space.kubectl("delete", "lotpin", "late", "--wait=false").stderr
    space.lotkeeper("evict", "/data")
    assert space.kubectl("exec", "job/late", "--", "ls", "/data").stdout == "000000\n"
    space.kubectl("delete", "job", "late")
    eventually(lambda: "late" not in space.all("LotPin"))


def test_a_refused_credential_gives_its_cause_and_shows_nowhere(space):
    def fetch(name, url, folder="/data"):
        return pin(name, files=[{"path": f"{folder}/{name}", "source": url}])

    wrong_token = "wr0ng-t0ken"
    good, wrong, other = "https://origin:8000/private", "https://origin:8000/private/wrong", "https://other:8000"
    servers.start_https(space, "origin", "other")
    servers.create_secret(space, "good", token=servers.TOKEN)
    servers.create_secret(space, "wrong", token=wrong_token)
    servers.create_secret(space, "unused", token="unused")
    credentials = [
        {"prefix": good, "secretName": "good", "paths": ["/data"]},
        {"prefix": wrong, "secretName": "wrong", "paths": ["/data"]},
        {"prefix": f"{other}/unused", "secretName": "unused", "paths": ["/data"]},
    ]
    space.cache()
    sources = {"credentials": credentials, "caConfigMap": "site-ca"}
    space.settle(quick_policy(allowedSources=[good, other], sources=sources), lot("data", paths=["/data", "/more"]))

    assert "fetches only into /data" in space.denial(fetch("misplaced", f"{good}/files/10/x", "/more"))
    failing = {
        "401 Unauthorized: Bearer [secret]; check the Secret wrong": fetch("wrong", f"{wrong}/files/10/x"),
        "401 Unauthorized: None; the credential for": fetch("led", f"{good}/redirect?{other}/private/files/10/x"),
    }
    # The last keeps the Job alive, with its log.
    space.apply(*failing.values(), fetch("good", f"{good}/files/10/x"), fetch("slow", f"{good}/files/{MI}/stall"))
    for cause, manifest in failing.items():
        assert cause in space.expect("LotPin", manifest["metadata"]["name"], status="False", reason="FetchFailed")
    space.expect("LotPin", "good")

    fetching = eventually(lambda: space.job_pods("fetch"))[0]
    mounted = space.kubectl("exec", fetching["metadata"]["name"], "--", "ls", "/var/run/lotkeeper-sources/secrets")
    assert set(mounted.stdout.split()) in ({"good"}, {"good", "wrong"})
    read_the_tables = (
        "import glob; print(ascii([open(file, 'rb').read() for file in glob.glob('/data/lotkeeper.db*')]))"
    )
    shown = {
        "resources": space.kubectl("get", "lotpins,lotpolicies,jobs,events", "-o", "json").stdout,
        "the Job's log": space.kubectl("logs", fetching["metadata"]["name"]).stdout,
        "the operator's log": kubectl("logs", "-n", HOME, "deployment/lotkeeper").stdout,
        "the API": json.dumps([space.ask(route) for route in ("/pins", "/transfers", "/runs", "/pins/wrong/objects")]),
        "the tables": kubectl(
            "exec", "-n", HOME, "deployment/lotkeeper", "--", "python3", "-c", read_the_tables
        ).stdout,
    }
    assert all("check the Secret wrong" in shown[place] for place in ("resources", "the API", "the tables"))
    assert [place for place, text in shown.items() if servers.TOKEN in text or wrong_token in text] == []


@pytest.mark.disruptive
def test_a_fetch_outlives_its_job_its_hidden_folder_and_the_operator(space):
    space.slow_share("-delay", "40ms")
    top = space.claim_on_the_share("cache-0")
    fill_folder(top / "data/source", 60)
    settings = quick_policy(allowedSources=["file:///"], sources={"connections": 1})
    space.settle(settings, lot("data", paths=["/data"]))
    wanted = pin("work", paths=[{"path": "/data/copy", "source": "file:///data/source", "mountPath": "/data"}])
    space.apply(wanted, pod_of("work", "work", ["ls", "/data"]))

    def staged(at_least):
        eventually(lambda: len(list(top.glob("data/.*/*"))) >= at_least, 120, pause=0.02)
        assert not (top / "data/copy").exists()

    staged(5)
    space.kubectl("delete", "pod", "-l", "lotkeeper.io/kind=fetch", "--grace-period=0", "--force")
    try:
        with nodes.services_out_of_date():
            staged(30)
            shutil.rmtree(*top.glob("data/.*"), ignore_errors=True)
            time.sleep(0.5)
            kubectl("scale", "deployment/lotkeeper", "-n", HOME, "--replicas=0")
            eventually(lambda: not cluster.operator_pods())
            time.sleep(4)  # for the Job's next request to go astray
        space.start_pod("unlabelled", pod_spec(["sleep", "infinity"]))
        assert "mount-pods.lotkeeper.io" in space.denial(pod_of("labelled", "work"))
        waiting(space, "work", "Fetching")
    finally:
        kubectl("scale", "deployment/lotkeeper", "-n", HOME, "--replicas=1")
        cluster.await_operator()
    in_phase(space, "work", "Succeeded")
    assert len(space.kubectl("logs", "work").stdout.split()) == 60
    assert sorted(path.name for path in (top / "data").iterdir()) == ["copy", "source"]
