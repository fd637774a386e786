"""Runs mutmut over the code that decides and confirms deletions: mutate.py [GROUP...].

It fails if a mutant survives that hack/survivors.yaml gives no reason for, or if that file lists one that is killed.
"""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import yaml

ROOT = Path(__file__).resolve().parent.parent
MUTMUT = str(Path(sys.executable).with_name("mutmut"))
# They need a server or run another process, which would not have the mutant.
LEFT_OUT = "not (postgresql or real_cache or unreadable_folder or another_user or read_only_folder or links_outside)"
# A mutant may fill a list or a file in an endless loop.
MOST_MEMORY = 4 * 2**30  # for each process
LARGEST_FILE = 2**28
SCRATCH = "/tmp"  # SeaweedFS keeps its sockets there, whatever TMPDIR says
SCRATCH_SIZE = 4 * 2**30
SHARED_MEMORY = 2**24  # for semaphores
CONFINED = "--confined"
REMOVAL_TESTS = ["entry_removal", "shared_blobs"]
ENTRY_TESTS = [*REMOVAL_TESTS, "entries", "entry_figures"]


class Group(NamedTuple):
    """Each mutant that survives costs a run of all the tests that reach it, so each group has only its own.

    A function that one group names does not count in a group that has its whole module.
    """

    code: list[str]  # a module, or a module and a part of its functions' names
    tests: list[str]


GROUPS = {
    "rules": Group(
        ["lots.protection", "lots.overages", "lots.plan", "lots.fill", "lots.counts", "lots.prefixes"],
        ["protection", "plan", "fill", "count_parts", "entry_rules"],
    ),
    "keeper": Group(
        [f"keeper.runs.{name}" for name in ("batches", "audit", "allowance", "goals", "elsewhere", "turns")],
        ["audit", "goals", "many_volumes", "measuring", "lost_jobs", "changing_lots", "orders", *REMOVAL_TESTS],
    ),
    "volume": Group(
        [
            "volume.purging.purge",
            "volume.scanning.candidates",
            "volume.purging.delete",
            "volume.purging.file_removal",
            "volume.purging.supply",
            "volume.purging.books",
            "volume.purging.pruning",
            "volume.scanning.recount",
            "volume.scanning.orphans",
            "volume.storage.file_use",
        ],
        [
            "links",
            "file_use",
            "guarantees",
            "journals",
            "arrivals",
            "counts",
            "changing_lots",
            "orphans",
            "deleting",
            "many_volumes",
            *ENTRY_TESTS,
        ],
    ),
    "entries": Group(
        [
            "volume.purging.entry_removal",
            "volume.purging.tree_removal",
            "volume.purging.new_entries",
            "volume.scanning.shares",
            "volume.scanning.store_parts",
        ],
        [*ENTRY_TESTS, "many_volumes"],
    ),
    "files": Group(
        [
            "volume.layouts.plain:check",
            "volume.layouts.plain:remove",
            "volume.layouts.xrootd:remove",
            "volume.layouts.xrootd:unchanged_halves",
        ],
        ["links", "orphans"],
    ),
    "folders": Group(
        [f"volume.storage.posix:{function}" for function in ("open_as_it_is_now", "has_moved", "remove_if_empty")],
        ["deleting"],
    ),
    "copies": Group(
        ["keeper.inventory.spares", "keeper.runs.needed_copies", "volume.copying.old_copies"],
        ["held_copies", "spare_copies", "archive", "old_copies", "changes_spread", "copied_entries", "inventory"],
    ),
    "spares": Group(
        [
            "volume.purging.purge:keep_unarchived",
            "volume.purging.purge:lots_with_spares",
            "volume.scanning.candidates:keep_unarchived",
            "volume.scanning.candidates:set_spares_aside",
        ],
        ["archive", "spare_copies"],
    ),
    "others": Group(
        [
            "keeper.inventory.copies:further_copies",
            "keeper.runs.transfers:allow_replacing",
            "volume.purging.repair:_pick",
        ],
        ["inventory", "fetch", *REMOVAL_TESTS],
    ),
}


def _pattern(code: str) -> str:
    module, _, function = code.partition(":")
    return f"lotkeeper.{module}.*{function}*"


def _is_anothers(mutant: str, group: Group) -> bool:
    named = (code for other in GROUPS.values() if other is not group for code in other.code if ":" in code)
    return any(fnmatch(mutant, _pattern(code)) for code in named)


def survivors(group: Group, folder: Path) -> list[str]:
    """Each is its function, and the line as mutated."""
    # mutmut expects the package under src/.
    shutil.copytree(ROOT / "operator", folder / "src", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "tests", folder / "tests", ignore=shutil.ignore_patterns("__pycache__"))
    modules = {code.partition(":")[0] for code in group.code}
    settings = {
        "source_paths": ["src"],
        "only_mutate": sorted(f"src/lotkeeper/{module.replace('.', '/')}.py" for module in modules),
        "pytest_add_cli_args": [
            *("-k", LEFT_OUT, "--import-mode=importlib"),
            *("-o", "pythonpath=.", "-o", "tmp_path_retention_policy=failed"),
        ],
        "pytest_add_cli_args_test_selection": [f"tests/unit/test_{name}.py" for name in group.tests],
        # Mutants of the words of a message, and calls that lack an argument, decide nothing.
        "disable_mutation_types": ["string", "argument"],
        "timeout_multiplier": 3.0,
        "use_git_change_detection": False,
    }
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    (folder / "pyproject.toml").write_text("\n".join(["[tool.mutmut]", *lines]))

    def mutmut(*arguments: str) -> str:
        environment = os.environ | {"TMPDIR": str(folder)}
        done = subprocess.run([MUTMUT, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"mutmut {arguments[0]} failed:\n{done.stdout[-4000:]}{done.stderr[-4000:]}")
        return done.stdout

    mutmut("run", *map(_pattern, group.code))
    if shutil.disk_usage(SCRATCH).used > SCRATCH_SIZE / 2:
        sys.exit("mutants have left so many files that tests may have failed for lack of space; raise SCRATCH_SIZE")
    results = re.findall(r"^\s*(\S+): (.+)$", mutmut("results", "--all", "true"), re.MULTILINE)
    tried = [(name, result) for name, result in results if result != "not checked" and not _is_anothers(name, group)]
    alive = [name for name, result in tried if result not in ("killed", "timeout")]
    print(f"{len(tried)} mutants, of which {len(alive)} survive", flush=True)
    return sorted(_described(name, mutmut("show", name)) for name in alive)


def _described(name: str, diff: str) -> str:
    function = re.sub(r"^lotkeeper\.|(?<=\.)x(_|ǁ)|__mutmut_\d+$", "", name).replace("ǁ", ".")
    added = [line[1:].strip() for line in diff.splitlines() if line.startswith("+") and not line.startswith("+++")]
    removed = [line[1:].strip() for line in diff.splitlines() if line.startswith("-") and not line.startswith("---")]
    return f"{function}: {' '.join(added) or 'without ' + ' '.join(removed)}"


def start_confined(names: list[str]) -> None:
    """Mutants are broken code that deletes files, so they get nothing to write to but a scratch folder."""
    if not shutil.which("bwrap"):
        sys.exit("mutants run only in a sandbox; install bubblewrap, on Linux")
    resource.setrlimit(resource.RLIMIT_AS, (MOST_MEMORY, MOST_MEMORY))
    resource.setrlimit(resource.RLIMIT_FSIZE, (LARGEST_FILE, LARGEST_FILE))
    sandbox = [
        *("bwrap", "--unshare-pid", "--unshare-net", "--die-with-parent"),
        *("--ro-bind", "/", "/", "--proc", "/proc"),
        *("--dev", "/dev", "--size", str(SHARED_MEMORY), "--tmpfs", "/dev/shm", "--remount-ro", "/dev"),
        *("--perms", "1777", "--size", str(SCRATCH_SIZE), "--tmpfs", SCRATCH),
        *("--ro-bind", str(ROOT), str(ROOT)),  # in case it lies in the scratch folder
    ]
    os.execvp(sandbox[0], [*sandbox, sys.executable, __file__, CONFINED, *names])


def main(names: list[str]) -> None:
    reasons = yaml.safe_load((ROOT / "hack/survivors.yaml").read_text())
    faults = 0
    for name in names or GROUPS:
        print(f"{name}: ", end="", flush=True)
        with tempfile.TemporaryDirectory(dir=SCRATCH) as folder:
            found = set(survivors(GROUPS[name], Path(folder)))
        explained = {mutant for mutants in reasons.get(name, {}).values() for mutant in mutants}
        for label, mutants in (("survives", found - explained), ("is listed, but does not survive", explained - found)):
            faults += len(mutants)
            print(*(f"  {label}: {mutant}\n" for mutant in sorted(mutants)), sep="", end="", flush=True)
    sys.exit(bool(faults))


if __name__ == "__main__":
    if sys.argv[1:2] == [CONFINED]:
        main(sys.argv[2:])
    else:
        start_confined(sys.argv[1:])
