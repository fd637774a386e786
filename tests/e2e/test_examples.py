"""Every example applies as it is. The charts, and the model and build caches, have tests of their own."""

import pytest

from tests.builders import ROOT
from tests.e2e import cluster


@pytest.mark.parametrize(
    "paths", ["basic", "copies", "peers", "xrootd/lots.yaml", "flux/lots", "argocd/lots argocd/health.yaml"]
)
def test_an_example_is_accepted(space, paths):
    applied = space.kubectl("apply", *(f"--filename={ROOT}/examples/{path}" for path in paths.split()))
    assert "PodSecurity" not in applied.stderr
    space.kubectl("wait", "lots", "--all", "--for=condition=Ready", "--timeout=60s")


def test_helm_test_proves_a_denial(release):
    assert "Succeeded" in cluster.run("helm", "test", "-n", cluster.HOME, "lotkeeper").stdout


def test_the_cluster_demo(release):
    shown = cluster.run(cluster.PROGRAMS / "python", "-m", "hack.cluster_demo", cwd=ROOT).stdout
    assert "[Axiom2]" in shown
    assert "workshop 9Mi in 9 files (Expired)" in shown
