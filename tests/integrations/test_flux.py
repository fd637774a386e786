"""examples/flux and the manual's advice, under Flux's source-controller and kustomize-controller."""

import json
import os
import time
import urllib.request

import pytest
import yaml

from tests.builders import eventually, lot, pin, policy
from tests.e2e import cluster
from tests.e2e.cluster import HOME, kubectl
from tests.integrations.git import renamed
from tests.integrations.programs import built, prepare_for
from tests.postgresql import free_port

FLUX = "flux-system"
LOTS = "examples/flux/lots/lots.yaml"


@pytest.fixture(scope="module", autouse=True)
def flux(start, tmp_path_factory):
    prepare_for("flux", FLUX)
    environment, address = os.environ | {"RUNTIME_NAMESPACE": FLUX}, f"127.0.0.1:{free_port()}"
    storage = [f"--storage-path={tmp_path_factory.mktemp('flux')}", f"--storage-addr={address}"]
    for name, *flags in (["source-controller", *storage, f"--storage-adv-addr={address}"], ["kustomize-controller"]):
        start(
            name, built() / name, "--metrics-addr=0", f"--health-addr=127.0.0.1:{free_port()}", *flags, env=environment
        )


def apply(manifest):
    kubectl("apply", "-f", "-", given=yaml.safe_dump(manifest))


def source(kind, name, namespace, **spec):
    metadata = {"name": name, "namespace": namespace}
    apply({"apiVersion": "source.toolkit.fluxcd.io/v1", "kind": kind, "metadata": metadata, "spec": spec})


def status_of(kind, name, namespace=FLUX):
    return json.loads(kubectl("get", kind, name, "-n", namespace, "-o", "json").stdout)["status"]


def await_kustomization(metadata, repository, ready="True"):
    """Returns the message of its Ready condition, for the latest commit."""

    def has_tried():
        status = status_of("kustomization", metadata["name"], metadata["namespace"])
        condition = {each["type"]: each for each in status["conditions"]}["Ready"]
        assert (status["lastAttemptedRevision"][-40:], condition["status"]) == (repository.head, ready), condition
        assert ready != "True" or status["lastAppliedRevision"].endswith(repository.head)
        return condition["message"]

    return eventually(has_tried, 150, pause=1)


@pytest.fixture(scope="module")
def repository(repositories):
    made = repositories("lotkeeper")
    source("GitRepository", "lotkeeper", FLUX, url=made.url, ref={"branch": "main"}, interval="2s")
    return made


def test_the_examples_release_installs(repository, tmp_path):
    """helm-controller cannot be built here, so Helm installs what source-controller has packed for it."""
    spec = repository.read("examples/flux/flux.yaml")[0]["spec"]
    source("HelmChart", "lotkeeper", FLUX, interval="1h", **spec["chart"]["spec"])
    url = eventually(lambda: status_of("helmchart", "lotkeeper")["artifact"]["url"])
    urllib.request.urlretrieve(url, tmp_path / "chart.tgz")
    assert list(spec["values"]) == ["image"]
    cluster.uninstall()
    install = ["helm", "install", spec["releaseName"], tmp_path / "chart.tgz", "-n", spec["targetNamespace"], "--wait"]
    cluster.run(*install, "--create-namespace", "-f", "-", given=yaml.safe_dump(cluster.image_values()))
    assert "Succeeded" in cluster.run("helm", "test", "-n", HOME, "lotkeeper").stdout


def test_the_examples_lots_through_a_rename_a_refusal_and_an_expired_pin(repository, spaces):
    space = spaces("models")
    space.cache("models")
    kustomization = repository.read("examples/flux/flux.yaml")[1]
    apply(kustomization)

    def commit(*manifests, ready="True"):
        repository.commit(LOTS, manifests)
        return await_kustomization(kustomization["metadata"], repository, ready)

    await_kustomization(kustomization["metadata"], repository)
    first = repository.read(LOTS)
    commit(*renamed(first, "research", "science"))
    assert set(space.all("Lot")) == {"science", "language"}
    commit(*first)
    assert set(space.all("Lot")) == {"research", "language"}

    settings, parent, child = first
    child["spec"]["quota"]["dedicated"] = "900Gi"
    began = time.monotonic()
    assert "Lot/models/language" in commit(settings, parent, child, ready="False")
    parent["spec"]["quota"]["dedicated"] = "1Ti"
    commit(settings, parent, child)
    print(f"a refused Lot and its correction took {time.monotonic() - began:.0f}s")

    commit(settings, parent, child, pin("brief", "/research", policy="models", ttl="1s"))
    space.expect("LotPin", "brief", status="False", reason="Expired")
    child["spec"]["quota"]["dedicated"] = "1Ti"
    commit(settings, parent, child, pin("brief", "/research", policy="models", ttl="1s"))
    kubectl("delete", "kustomization", "-n", FLUX, kustomization["metadata"]["name"], "--timeout=60s")
    eventually(lambda: not space.all("Lot"))


def test_a_tenants_account_manages_the_lots_below_its_own(repositories, space):
    space.account("flux", "tenant")
    theirs = lot("theirs", paths=["/t"], dedicated=8, owner=space.user_of("flux"))
    space.settle(policy(rules={"admission": "Warn"}), theirs)
    repository = repositories("tenant")
    lots = [lot("old", "theirs", paths=["/t/p"], dedicated=8), lot("child", "old", paths=["/t/p/c"], dedicated=8)]
    repository.commit("lots/lots.yaml", lots)
    source("GitRepository", "tenant", space.name, url=repository.url, ref={"branch": "main"}, interval="2s")
    kustomization = repository.read("examples/flux/flux.yaml")[1]
    kustomization["metadata"]["namespace"] = space.name
    kustomization["spec"]["sourceRef"]["name"] = "tenant"
    kustomization["spec"] |= {"path": "./lots", "targetNamespace": space.name, "serviceAccountName": "flux"}
    apply(kustomization)
    await_kustomization(kustomization["metadata"], repository)

    repository.commit("lots/lots.yaml", renamed(lots, "old", "new"))
    await_kustomization(kustomization["metadata"], repository)
    assert set(space.all("Lot")) == {"theirs", "new", "child"}
    repository.commit("lots/more.yaml", [lot("rooted", dedicated=1)])
    assert "NotOwner" in await_kustomization(kustomization["metadata"], repository, "False")
    space.kubectl("delete", "kustomizations", "--all", "--timeout=60s")
    space.kubectl("delete", "gitrepositories", "--all", "--timeout=60s")
