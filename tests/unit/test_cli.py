"""The verbs on files, the report in a browser, and the README."""

import fcntl
import os
import pty
import re
import shlex
import subprocess
import sys

import pytest

from lotkeeper import Reason
from lotkeeper.cli import fixes
from lotkeeper.cli.app import VERBS
from lotkeeper.keeper.review.reports import Shortage
from lotkeeper.lots.model import Phase
from tests.builders import ROOT, lot
from tests.unit.folder import blocks, cli, sized

BASIC = ROOT / "examples/basic"
PROGRAMS = os.path.dirname(sys.executable)


def test_help_imports_nothing_heavy():
    code = "import sys, lotkeeper.cli.app as c; c.app(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "purge" in loaded
    assert not {"pydantic", "sqlalchemy", "kubernetes", "kopf", "rich", "yaml"} & set(loaded)


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_has_help_and_a_place_in_the_manual(verb):
    assert cli(verb, "--help").out.startswith("Usage:")
    assert verb in ("job", "look", "uninstall") or f"`{verb}" in (ROOT / "docs/cli.md").read_text()


@pytest.mark.parametrize("program", ["lotkeeper", "kubectl-lots"])
def test_the_shell_completes_verbs(program):
    asked = {
        f"_{program.upper().replace('-', '_')}_COMPLETE": "complete_bash",
        "COMP_WORDS": f"{program} pu",
        "COMP_CWORD": "1",
    }
    assert subprocess.run([f"{PROGRAMS}/{program}"], env=os.environ | asked, capture_output=True).stdout == b"purge\n"


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("tree", "work on files with -f"),
        ("purge", "add --now"),
        ("check", "give manifests with -f"),
        ("scan --root .", "add -f PATH"),
        (f"scan -f {BASIC}", "add --root DIR"),
        (f"past dedicated -f {BASIC}", "add --root DIR"),
        (f"tree -f {ROOT}/examples", "choose one with --policy"),
        (f"tree -f {BASIC} --at yesterday", "--at: 'yesterday' is not a time"),
        (f"owner ../x -f {BASIC}", "PATH: '../x' holds '..'"),
        (f"capacity nobody -f {BASIC}", "no lot named 'nobody'"),
        (f"capacity astro -f {BASIC} --from 2028-01-01 --to 2027-01-01", "an end after the start"),
        (f"evict -f {BASIC} --root ROOT", "needs a path or a lot"),
        (f"evict '' -f {BASIC} --root ROOT", "the path is empty"),
        (f"purge -f {BASIC} --root ROOT --state ROOT/record", "inside the cache"),
        (f"purge -f {BASIC} --root ROOT --state JUNK", "give another file with --state"),
        (f"history --run 7 -f {BASIC} --root ROOT", "no run 7"),
        ("history --run 7 --scans", "--scans applies only"),
        ("history --lot a --scans", "--scans applies only"),
        ("history --run 7 --limit 5", "--limit does not apply"),
        ("history --run 7 --lot ''", "--lot: the name is empty"),
        ("du --volume cache-0", "`du` covers all of the policy's volumes"),
        (f"tree -f {BASIC} --context production", "--context chooses a cluster"),
        (f"report -f {BASIC} -o ROOT/no/such/folder", "cannot write"),
        (f"import {BASIC} --policy A", "not a Kubernetes name"),
        ("tree --kubeconfig JUNK", "cannot find a cluster"),
        ("watch --root ROOT --url x -n x --policy x --volume x --token-file JUNK", "write https://"),
    ],
)
def test_a_mistake_gets_a_message(folder, arguments, told):
    folder.manifests.write_text("neither a database nor a kubeconfig, and long enough to tell" * 9)
    ran = cli(*shlex.split(arguments.replace("ROOT", str(folder.root)).replace("JUNK", str(folder.manifests))))
    assert (ran.code, told in ran.err) == (2, True), ran


def test_only_one_lotkeeper_works_on_a_folder(folder):
    folder.govern(sized(9))
    descriptor = os.open(folder.root, os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    assert "another lotkeeper is at work" in folder.cli("purge").err
    os.close(descriptor)
    ran = folder.cli("doctor")
    assert (ran.code, ran.err) == (0, "")
    assert ran.out.startswith("ok    manifests: 0 lots are valid together\nok    folder and record: a dry run works\n")


def test_questions_about_lots(folder):
    child = lot("child", "parent", paths=["/p/c"], dedicated=blocks(2), life=(0, 9), owner="[bold]ana")
    folder.govern(sized(99), lot("parent", paths=["/p"], dedicated=blocks(8)), child)
    folder.fill("/p/c", 3)
    at = ("--at", "2090-01-02")
    assert folder.answer("owner", "/p/c/x", *at)["owners"] == ["[bold]ana", "owner"]
    assert folder.answer("capacity", "parent", "--from", "2090-01-09")["available"]["dedicated"] == blocks(6)
    assert folder.cli("past", "dedicated", *at).out == "child\n"
    assert folder.answer("plan", "--at", "2091-01-01")["lots"]["child"]["stages"].keys() == {"Deleted"}
    assert len(folder.files()) == 3
    plain = folder.cli("tree", *at).out
    assert re.search(r"^parent +Active +12Ki +32Ki +unlimited +3 +####\.{8} 37%\n  child ", plain, re.MULTILINE)

    ours, theirs = pty.openpty()
    command = [f"{PROGRAMS}/lotkeeper", "owner", "/p/c/\x1b[2J", *at, "-f", folder.manifests]
    subprocess.run(command, stdout=theirs, check=True, env=os.environ | {"TERM": "xterm", "LC_ALL": "C.UTF-8"})
    shown = os.read(ours, 9999).decode()
    assert "[bold]ana" in shown
    assert "\x1b[2J" not in shown


def test_doctor_has_a_fix_for_each_reason_in_the_manual():
    page = (ROOT / "docs/operating.md").read_text()
    tables = [table for table in page.split("\n\n") if table.startswith("|") and "`" in table]
    policy, lots, pins = (
        {reason for cell in re.findall(r"(?m)^\| (`.*?) \|", table) for reason in re.findall(r"`(\w+)`", cell)}
        for telling in ("`ClaimUnusable`", "`Axiom1`", "`FetchFailed`")
        for table in tables
        if telling in table
    )
    assert policy - fixes.POLICY_FIXES.keys() <= {"Watching"}
    assert lots - fixes.LOT_FIXES.keys() <= set(Phase)
    assert pins - fixes.PIN_FIXES.keys() == {"Pinned", "Frozen", "Measuring", "Fetching", "Expired"}
    assert set(Reason) - fixes.LOT_FIXES.keys() == {Reason.PIN_NOT_FOUND}  # only a pod has that one
    assert set(Shortage) - fixes.COPY_FIXES.keys() == {"Copying", "BeingWritten"}
