"""A release for chosen namespaces, its end, and the operator as a package without the chart."""

import os
import subprocess

import pytest

from tests.builders import MI, ROOT, eventually, lot, pin, policy
from tests.e2e import cluster
from tests.e2e.cluster import HOME, kubectl, run
from tests.e2e.nodes import addresses_of_this_machine, on_kind
from tests.e2e.space import Space, pod_spec, quick_policy
from tests.postgresql import free_port

pytestmark = pytest.mark.disruptive


def test_a_release_for_one_namespace_is_uninstalled_and_nothing_hangs(spaces):
    space, other = spaces(), spaces()
    other.settle(policy(), lot("parent"), lot("child", "parent"))
    eventually(lambda: other.get("Lot", "parent")["metadata"]["finalizers"])
    cluster.install(namespaces=[space.name])
    space.settle(policy(rules={"contraction": "Always"}), lot("parent"), lot("child", "parent"))
    eventually(lambda: space.get("Lot", "parent")["metadata"]["finalizers"])
    space.cache()
    space.apply(pin("used", "/data"))
    space.start_pod("session", pod_spec(["sleep", "infinity"]), labels={"lotkeeper.io/pin": "used"})
    assert space.get("LotPin", "used")["metadata"]["finalizers"]
    other.apply(lot("unjudged", dedicated="5m"))
    operator = f"--as=system:serviceaccount:{HOME}:lotkeeper"
    assert other.kubectl("auth", "can-i", "list", "pods", operator, check=False).stdout == "no\n"
    assert space.kubectl("auth", "can-i", "get", "secrets", operator, check=False).stdout == "no\n"

    cluster.uninstall()
    eventually(lambda: "lotkeeper-uninstall" not in kubectl("get", "clusterroles,clusterrolebindings").stdout)
    assert set(space.all("Lot")) == {"parent", "child"}, "the definitions and the Lots are kept"
    kubectl("delete", "namespace", space.name, "--timeout=120s")

    assert other.get("Lot", "parent")["metadata"]["finalizers"], "the release had no rights there any more"
    # In all namespaces, since that of an earlier test keeps its Lots until its last pod has ended.
    cluster.lotkeeper("uninstall")
    kubectl("delete", "namespace", other.name, "--timeout=120s")


def installed_from(source, folder):
    """A fresh environment outside the checkout. With no network here, it borrows the dependencies of the tests'."""
    uv, python = ROOT / ".tools/bin/uv", folder / "environment/bin/python"
    run(uv, "venv", "--python", cluster.PROGRAMS / "python", folder / "environment")
    (packages,) = (folder / "environment/lib").glob("*/site-packages")
    (packages / "dependencies.pth").write_text(str(next(cluster.PROGRAMS.parent.glob("lib/*/site-packages"))))
    run(uv, "pip", "install", "--python", python, "--offline", "--no-deps", "--no-build-isolation", source, cwd=folder)
    assert run(python, "-c", "import lotkeeper; print(lotkeeper.__file__)", cwd=folder).stdout.startswith(str(folder))
    return folder / "environment/bin/lotkeeper"


@on_kind
@pytest.mark.parametrize("form", ["wheel", "git"])
def test_an_installed_package_runs_the_operator_and_a_purge(form, tmp_path):
    cluster.uninstall()
    if form == "wheel":
        run(cluster.PROGRAMS / "python", "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    program = installed_from(next(tmp_path.glob("*.whl")) if form == "wheel" else f"git+file://{ROOT}", tmp_path)
    kubectl("apply", "--server-side", "-f", ROOT / "crds")  # no conflict with what the chart has left
    space, port = Space(), free_port()
    settings = [f"--namespace={space.name}", f"--watch-namespaces={space.name}", f"--image={cluster.IMAGE}"]
    listened_on, reached_at = addresses_of_this_machine()
    settings += [f"--bind-address={listened_on}", f"--api-url=https://{reached_at}:{port}"]
    settings += [f"--api-port={port}", f"--webhook-port={free_port()}", f"--health-port={free_port()}"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("LOTKEEPER")}
    operator = subprocess.Popen([program, "operator", *settings], cwd=tmp_path, env=environment)
    try:
        space.cache()
        space.fill("/data", 19)
        space.settle(quick_policy(volumes={"capacity": "20Mi"}), lot("data", paths=["/data"], dedicated="5Mi"))
        assert eventually(lambda: space.status()["lastPurge"])["freedBytes"] == 3 * MI
    finally:
        operator.terminate()
        assert operator.wait(60) == 0
        space.remove()

    (tmp_path / "cache").mkdir()
    for arguments in (["purge"], ["report", "-o", tmp_path / "report.html"]):
        run(program, *arguments, "-f", ROOT / "examples/basic", "--root=cache", "--state=record", cwd=tmp_path)
    assert "workshop" in (tmp_path / "report.html").read_text()
