"""examples/argocd and the chart, under Argo CD's application controller and repo server."""

import json
import os
import shutil

import pytest
import yaml

from tests.builders import ROOT, eventually, lot, policy, require
from tests.e2e import cluster
from tests.e2e.cluster import HOME, kubectl
from tests.e2e.space import Space
from tests.integrations.git import renamed
from tests.integrations.programs import built, prepare_for
from tests.postgresql import free_port

LOTS = "examples/argocd/lots/lots.yaml"
SET_UP = """
apiVersion: v1
kind: ConfigMap
metadata: {name: argocd-cm, labels: {app.kubernetes.io/part-of: argocd}}
---
apiVersion: v1
kind: Secret
metadata: {name: argocd-secret, labels: {app.kubernetes.io/part-of: argocd}}
stringData: {server.secretkey: unused}
---
apiVersion: argoproj.io/v1alpha1
kind: AppProject
metadata: {name: default}
spec:
  sourceRepos: ["*"]
  destinations: [{server: "*", namespace: "*"}]
  clusterResourceWhitelist: [{group: "*", kind: "*"}]
"""


def in_argo(*arguments, **options):
    return kubectl("-n", "argocd", *arguments, **options).stdout


@pytest.fixture(scope="module", autouse=True)
def argo(start, tmp_path_factory):
    prepare_for("argocd", "argocd")
    in_argo("apply", "--server-side", "-f", "-", given=SET_UP)
    in_argo("patch", "configmap", "argocd-cm", "--type=merge", "--patch-file", ROOT / "examples/argocd/health.yaml")
    folder, redis, server = tmp_path_factory.mktemp("argo"), free_port(), free_port()
    program = require(shutil.which("redis-server"), "Redis")
    start("redis", program, "--bind", "127.0.0.1", "--port", redis, "--save", "", "--dir", folder)
    settings = {"ASK_PASS_SOCK": f"{folder}/socket", "GPG_ENABLED": "false", "FAKE_IN_CLUSTER": "true"}
    environment = os.environ | {"TMPDIR": str(folder)} | {f"ARGOCD_{name}": value for name, value in settings.items()}
    for name, *flags in (
        ["argocd-repo-server", "--address=127.0.0.1", f"--port={server}", "--metrics-address=127.0.0.1"],
        ["argocd-application-controller", f"--repo-server=127.0.0.1:{server}", "--namespace=argocd"],
    ):
        shared = [f"--redis=127.0.0.1:{redis}", f"--metrics-port={free_port()}"]
        start(name, built() / "argocd", name, *shared, *flags, env=environment)


def application_for(repository):
    (application,) = repository.read("examples/argocd/application.yaml")
    application["spec"]["source"]["repoURL"] = repository.url
    application["metadata"]["finalizers"] = ["resources-finalizer.argocd.argoproj.io"]
    return application


def await_application(application, repository, health="Healthy"):
    name = application["metadata"]["name"]
    in_argo("apply", "-f", "-", given=yaml.safe_dump(application))
    in_argo("annotate", "--overwrite", "application", name, "argocd.argoproj.io/refresh=normal")

    def is_synced():
        found = json.loads(in_argo("get", "application", name, "-o", "json"))
        status = found["status"]
        assert "argocd.argoproj.io/refresh" not in found["metadata"].get("annotations", {})
        state = (status["sync"]["revision"], status["sync"]["status"], status["health"]["status"])
        assert state == (repository.head, "Synced", health), status
        return status["operationState"]["phase"] == "Succeeded"

    eventually(is_synced, 150, pause=1)


def delete(application):
    in_argo("delete", "application", application["metadata"]["name"], "--timeout=150s")


@pytest.mark.parametrize("options", [[], ["ServerSideApply=true"]], ids=["as written", "server side"])
def test_the_examples_lots_through_a_rename_and_a_refusal(repositories, spaces, options):
    space, repository = spaces(None if options else "datasets"), repositories(f"lots-{len(options)}")
    space.cache("datasets")
    application = application_for(repository)
    application["spec"]["destination"]["namespace"] = space.name
    application["spec"]["syncPolicy"]["syncOptions"] = options
    await_application(application, repository)

    repository.commit(LOTS, manifests := renamed(repository.read(LOTS), "climate", "earth"))
    await_application(application, repository)
    assert set(space.all("Lot")) == {"earth", "reanalysis"}

    manifests[-1]["spec"]["paths"][0]["recursive"] = False  # only what is a default may be overlooked
    repository.commit(LOTS, manifests)
    await_application(application, repository)
    assert space.get("Lot", "reanalysis")["spec"]["paths"][0]["recursive"] is False
    manifests[-1]["spec"]["quota"]["dedicated"] = "3Ti"
    repository.commit(LOTS, manifests)
    await_application(application, repository, "Degraded")
    delete(application)
    assert not space.all("Lot")


def test_the_chart_stays_in_sync_and_its_application_can_be_deleted(repositories):
    cluster.uninstall()
    cluster.ensure_namespace(HOME)
    application = application_for(repository := repositories("chart"))
    application["metadata"]["name"] = "lotkeeper"
    application["spec"]["source"] |= {"path": "charts/lotkeeper", "helm": {"valuesObject": cluster.image_values()}}
    application["spec"]["destination"]["namespace"] = HOME
    await_application(application, repository)
    space = Space()
    eventually(lambda: space.lotkeeper("doctor", "--webhook", check=False).returncode == 0)
    space.settle(policy(), lot("parent"), lot("child", "parent"))
    eventually(lambda: space.get("Lot", "parent")["metadata"]["finalizers"])
    await_application(application, repository)  # with the certificate that the operator has filled in

    delete(application)
    assert "finalizers" not in space.get("Lot", "parent")["metadata"]
    eventually(lambda: "lotkeeper-uninstall" not in kubectl("get", "clusterroles,clusterrolebindings").stdout)
    space.remove()
    cluster.uninstall_and_forget()
