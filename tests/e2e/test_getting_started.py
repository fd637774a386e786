"""Runs the commands of docs/getting-started.md, and compares what they print with the page."""

import os
import re

import pytest

from tests.builders import ROOT, eventually
from tests.e2e import cluster, nodes

pytestmark = [pytest.mark.disruptive, nodes.on_kind]

# The test cluster, its image and the command line are there already.
INSTEAD = {
    "kind create cluster": "true",
    "docker build -t (.*) .": rf"docker tag {cluster.IMAGE} \1",
    "python3 -m venv .*": "true",
    "kind delete cluster": "kubectl delete -f lots.yaml -f examples/getting-started/cache.yaml",
}
STEP = re.compile(r"```sh\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
TIMES_AND_AGES = r"\d{4}-\d\d-\d\dT[\d:.]+Z|\b(\d+[sm])+$|(?<=run )\d+|(?<=^# Storage: ).*"


def words(text):
    return [re.sub(TIMES_AND_AGES, "*", line.rstrip()).split() for line in text.splitlines()]


@pytest.fixture
def empty_cluster():
    cluster.uninstall_and_forget()
    yield
    cluster.uninstall_and_forget()


def test_the_page_leads_to_a_purge_and_shows_what_is_printed(empty_cluster, tmp_path):
    for folder in ("charts", "examples"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    environment = os.environ | {"PATH": f"{cluster.PROGRAMS}:{os.environ['PATH']}", "KIND_CLUSTER_NAME": nodes.KIND}

    def run(commands):
        for written, used in INSTEAD.items():
            commands = re.sub(f"(?m)^{written}$", used, commands)
        return cluster.run("bash", "-eo", "pipefail", "-c", commands, cwd=tmp_path, env=environment).stdout

    def prints(commands, shown):
        assert words(run(commands)) == words(shown)
        return True

    steps = STEP.findall((ROOT / "docs/getting-started.md").read_text())
    assert sum(bool(shown) for _, shown in steps) >= 6
    for commands, shown in steps:
        if shown:  # those only read, and status takes a moment to follow
            eventually(lambda commands=commands, shown=shown: prints(commands, shown), seconds=20, pause=1)
        else:
            run(commands)
