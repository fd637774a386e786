"""The manual's commands and manifests. `make docs` checks its links, and tests/e2e runs the getting-started page."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from lotkeeper.cli.app import VERBS
from tests.builders import ROOT
from tests.unit.folder import cli

PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
POLICY = (
    "{apiVersion: lotkeeper.io/v1alpha1, kind: LotPolicy, metadata: {name: cache}, spec: {volumes: {claimNames: [a]}}}"
)


def blocks_of(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readmes_commands(folder, tmp_path):
    readme = (ROOT / "README.md").read_text()
    targets = re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert set(re.findall(r"make ([a-z-]+)(?=`| +#|\n)", readme)) <= set(targets)
    demo = subprocess.run(["make", "demo"], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    (shown,) = blocks_of("README.md", "text")
    assert [line for line in shown.splitlines() if line not in demo] == []

    folder.fill("/astro", 3)
    (commands,) = (block for block in blocks_of("README.md", "sh") if "$CACHE" in block)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "CACHE": folder.root}
    ran = subprocess.run(["bash", "-ec", commands], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (ran.returncode, "valid: 1 LotPolicy, 1 Lot" in ran.stdout) == (0, True), ran


def test_the_librarys_example():
    (code,) = blocks_of("docs/library.md", "python")
    ran = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert ran.stdout.startswith("survey\n")


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/tasks/*.md")), ids=lambda page: page.stem)
def test_a_task_pages_manifests_are_valid_together(page, tmp_path):
    manifests = [block for block in blocks_of(page, "yaml") if block.startswith("apiVersion")]
    assumed = [] if any("LotPolicy" in block for block in manifests) else [POLICY]
    (tmp_path / "all.yaml").write_text("\n---\n".join([*assumed, *manifests]))
    ran = cli("check", "-f", tmp_path / "all.yaml")
    assert (ran.code, ran.err) == (0, "")
    assert re.search(r"[1-9] Lot,", ran.out)


def test_every_command_has_the_verb_and_the_flags_that_the_manual_gives_it():
    text = "\n".join(page.read_text() for page in PAGES)
    commands = re.findall(r"(?m)(?:^|`)(?:lotkeeper|kubectl lots) ([a-z][^`#>|\n]*)", text)
    assert len(commands) > 50
    for verb, *words in map(shlex.split, commands):
        assert verb in VERBS
        flags = {word.partition("=")[0] for word in words if word.startswith("-") and word != "--help"}
        assert flags <= set(re.findall(r"-[-a-z]+", cli(verb, "--help").out)), (verb, words)
