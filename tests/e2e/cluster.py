"""The cluster under test, and Lotkeeper's release on it."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import yaml

from lotkeeper.cli.options import TargetOptions
from lotkeeper.cli.targets.connection import Connection
from lotkeeper.errors import ApiError
from tests.builders import ROOT, eventually

IMAGE = os.environ.get("LOTKEEPER_TEST_IMAGE", "")
RELEASED_IMAGE = os.environ.get("LOTKEEPER_TEST_RELEASED_IMAGE", "")
NODE = os.environ.get("LOTKEEPER_TEST_NODE")  # the state folder of hack/cluster's node, when the tests run inside it
NODE_ADDRESS = "10.200.0.1"
HOME = "lotkeeper"
API_URL = f"https://lotkeeper.{HOME}.svc:8443"
USER = 1000
PROGRAMS = Path(sys.executable).parent

on_node = pytest.mark.skipif(not NODE, reason="it reaches into the node, so it needs the cluster of hack/cluster")


def run(*command, given=None, check=True, **options):
    done = subprocess.run(list(map(str, command)), input=given, capture_output=True, text=True, **options)
    assert not check or done.returncode == 0, f"{command} failed:\n{done.stdout}\n{done.stderr}"
    return done


def kubectl(*arguments, **options):
    return run("kubectl", *arguments, **options)


@cache
def connection():
    return Connection(TargetOptions())


def api(method, url, body=None, **headers):
    return connection().request(method, url, body, {name.replace("_", "-"): value for name, value in headers.items()})


def ensure_namespace(name):
    """Everything in it must pass the `restricted` Pod Security level."""
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    try:
        api("POST", "/api/v1/namespaces", {"metadata": {"name": name, "labels": labels}})
    except ApiError as error:
        if error.status != 409:
            raise
    eventually(lambda: api("GET", f"/api/v1/namespaces/{name}/serviceaccounts")["items"])


def make_filesystem(folder, mebibytes, inodes=None):
    folder.mkdir(parents=True)
    options = ["-N", inodes] if inodes else []
    run("mkfs.ext4", "-q", "-b", 4096, "-O", "^has_journal", *options, f"{folder}.img", f"{mebibytes}M")
    run("mount", "-o", "loop", f"{folder}.img", folder)
    os.chown(folder, USER, USER)


def offer_volume(namespace, claim, mebibytes, *, own_filesystem=True, inodes=None, mode="ReadWriteOnce"):
    """On our own node, a volume for a claim that is to come. Other clusters provision theirs."""
    if not NODE:
        return None
    folder = Path(NODE, "volumes", f"{namespace}-{claim}")
    if folder.exists():
        return folder
    if own_filesystem:
        make_filesystem(folder, mebibytes, inodes)
    else:
        folder.mkdir(parents=True)
        os.chown(folder, USER, USER)
    nodes = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "Exists"}]}
    spec = {
        "capacity": {"storage": f"{mebibytes}Mi"},
        "accessModes": [mode],
        "local": {"path": str(folder)},
        "claimRef": {"namespace": namespace, "name": claim},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [nodes]}},
    }
    api("POST", "/api/v1/persistentvolumes", {"metadata": {"name": folder.name}, "spec": spec})
    return folder


def install(*, source=ROOT, image=IMAGE, **values):
    """Installs or upgrades the release, with the chart's defaults for all that is not given."""
    ensure_namespace(HOME)
    offer_volume(HOME, "lotkeeper", 2048, own_filesystem=False)
    repository, _, tag = image.rpartition(":")
    values = {"image": {"repository": repository, "tag": tag}} | values
    command = ["helm", "upgrade", "--install", "lotkeeper", source / "charts/lotkeeper", "-n", HOME, "-f", "-"]
    run(*command, "--reset-values", given=yaml.safe_dump(values))
    await_operator()


def is_installed():
    return run("helm", "status", "-n", HOME, "lotkeeper", check=False).returncode == 0


def uninstall():
    if is_installed():
        run("helm", "uninstall", "-n", HOME, "lotkeeper", "--wait")


def operator_pods():
    return api("GET", f"/api/v1/namespaces/{HOME}/pods?labelSelector=app.kubernetes.io/name=lotkeeper")["items"]


def await_operator():
    def only_current_pods_run():
        deployment = api("GET", f"/apis/apps/v1/namespaces/{HOME}/deployments/lotkeeper")
        wanted, status, pods = deployment["spec"]["replicas"], deployment["status"], operator_pods()
        assert status["observedGeneration"] == deployment["metadata"]["generation"]
        assert status["updatedReplicas"] == status["readyReplicas"] == wanted == len(pods), status
        return not any("deletionTimestamp" in pod["metadata"] for pod in pods)

    eventually(only_current_pods_run, 180)
    eventually(lambda: lotkeeper("doctor", "--webhook", "-n", _served_namespace(), check=False).returncode == 0)


def _served_namespace():
    values = json.loads(run("helm", "get", "values", "-n", HOME, "lotkeeper", "-o", "json").stdout)
    return values.get("namespaces", [HOME])[0]


def leader():
    holder = api("GET", f"/apis/coordination.k8s.io/v1/namespaces/{HOME}/leases/lotkeeper")["spec"]["holderIdentity"]
    return holder.rpartition("-")[0]


def metrics(pod):
    return api("GET", f"/api/v1/namespaces/{HOME}/pods/{pod}:8080/proxy/metrics")["message"]


def writes_to_lots():
    """As the API server counts them, so that writes which change nothing show too."""
    lines = api("GET", "/metrics")["message"].splitlines()
    counted = [line for line in lines if line.startswith("apiserver_request_total{") and 'resource="lots"' in line]
    writes = [line for line in counted if 'dry_run=""' in line and ('verb="PATCH"' in line or 'verb="PUT"' in line)]
    return sum(int(float(line.rpartition(" ")[2])) for line in writes)


def process_of(pod):
    """The id, on our own node, of the first process of a pod's container."""
    container = pod["status"]["containerStatuses"][0]["containerID"].rpartition("/")[2]
    tasks = (line.split() for line in run("ctr", "-n", "k8s.io", "tasks", "list").stdout.splitlines())
    return next(int(task[1]) for task in tasks if task[0] == container)


def lotkeeper(*arguments, **options):
    return run(PROGRAMS / "lotkeeper", *arguments, **options)
