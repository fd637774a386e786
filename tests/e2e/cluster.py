"""The cluster under test, and Lotkeeper's release on it."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import yaml

from lotkeeper.cli.options import TargetOptions
from lotkeeper.cli.targets.connection import Connection
from lotkeeper.errors import ApiError
from tests.builders import ROOT, eventually

IMAGE = os.environ.get("LOTKEEPER_TEST_IMAGE", "")
HOME = "lotkeeper"
API_URL = f"https://lotkeeper.{HOME}.svc:8443"
USER = os.getuid() or 1000  # of the caches, so that the tests can write to a shared folder too
PROGRAMS = Path(sys.executable).parent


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


def image_of_release(version):
    return f"{os.environ['LOTKEEPER_TEST_RELEASES']}:{version}"


def image_values(image=IMAGE):
    repository, _, tag = image.rpartition(":")
    return {"image": {"repository": repository, "tag": tag}}


def install(*, source=ROOT, image=IMAGE, **values):
    """Installs or upgrades the release, with the chart's defaults for all that is not given."""
    ensure_namespace(HOME)
    command = ["helm", "upgrade", "--install", "lotkeeper", source / "charts/lotkeeper", "-n", HOME, "-f", "-"]
    run(*command, "--reset-values", given=yaml.safe_dump(image_values(image) | values))
    await_operator()


def is_installed():
    return run("helm", "status", "-n", HOME, "lotkeeper", check=False).returncode == 0


def uninstall():
    if is_installed():
        run("helm", "uninstall", "-n", HOME, "lotkeeper", "--wait")


def uninstall_and_forget():
    """An earlier release refuses a database that this operator has used, and Helm the CRDs that kubectl has applied."""
    uninstall()
    eventually(lambda: not operator_pods())
    deleted = kubectl("delete", "-f", ROOT / "crds", "--ignore-not-found", "--timeout=120s", check=False)
    assert not deleted.returncode, deleted.stderr + kubectl("get", "lots", "-A", "-o", "yaml", check=False).stdout
    kubectl("delete", "pvc", "-n", HOME, "lotkeeper", "--ignore-not-found")


def operator_pods(release=HOME):
    return api("GET", f"/api/v1/namespaces/{release}/pods?labelSelector=app.kubernetes.io/name=lotkeeper")["items"]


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


def lotkeeper(*arguments, **options):
    return run(PROGRAMS / "lotkeeper", *arguments, **options)
