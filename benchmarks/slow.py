"""Scans and purges at 2 ms a request, on hack/quirkfs. It needs root, and mounts in a namespace of its own."""

import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from benchmarks.measure import DISKUS, Timed, compare, heading, timed_command
from tests.builders import eventually, lot, policy, quirkfs_program

BLOCK, FILES, ROUNDS = 4096, 30_000, 5
LONG_AGO = 1_600_000_000
SHAPES = {
    "in 300 folders": lambda number: f"/{number % 10}/{number % 300}/{number}",
    "in one folder": lambda number: f"/0/{number}",
}


def fill(root: Path, shape: str) -> list[str]:
    """Makes what is missing. Returns the paths, the least recently used first."""
    paths = [SHAPES[shape](number) for number in range(FILES)]
    random.Random(0).shuffle(paths)
    for order, path in enumerate(paths):
        if not (file := root / path[1:]).exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(b"x")
            os.utime(file, (LONG_AGO + order, LONG_AGO + order))
    os.sync()
    time.sleep(2)  # a folder that has just changed would be listed twice
    return paths


@contextmanager
def slow_view(source: Path) -> Iterator[Path]:
    (view := source.with_name("slow")).mkdir()
    with subprocess.Popen([quirkfs_program(), "-delay", "2ms", source, view]) as server:
        try:
            eventually(view.is_mount)
            yield view
        finally:
            server.terminate()


def cold(command: str) -> Timed:
    time.sleep(1.2)  # the kernel remembers quirkfs's answers for a second
    return timed_command(command)


def measure(scratch: Path, shape: str) -> None:
    (source := scratch / "source").mkdir()
    oldest = fill(source, shape)[: FILES // 5]
    settings = policy(volumes={"capacity": FILES * BLOCK}, watermarks={"inodesHigh": "100%"})
    (scratch / "lots.yaml").write_text(yaml.safe_dump_all([settings, lot("all", paths=["/"], dedicated=BLOCK)]))
    (scratch / "oldest").write_text("\n".join(sorted(f".{path}" for path in oldest)))
    with slow_view(source) as view:

        def lotkeeper(verb: str) -> Timed:
            return cold(f"{sys.executable} -m lotkeeper {verb} -f {scratch}/lots.yaml --root {view} -o json")

        pairs = [(lotkeeper("scan"), cold(f"{DISKUS} -j128 {view}")) for _ in range(ROUNDS)]
        scans = [ours for ours, _ in pairs]
        compare(f"`scan`, {FILES:,} files {shape}; `diskus -j128`", scans, [theirs for _, theirs in pairs])
        purges, removals = [], []
        for _ in range(3):
            purges.append(lotkeeper(f"purge --state {scratch}/record.db"))
            assert not any((source / path[1:]).exists() for path in oldest)
            fill(source, shape)
            removals.append(cold(f"cd {view} && xargs -P 128 -n 47 rm <{scratch}/oldest"))
            fill(source, shape)
        compare("`purge` of a fifth there; that `scan`", purges, scans)
        compare("The same `purge`; `xargs -P 128 rm`, given the list", purges, removals)


def main() -> None:
    if sys.argv[1:] != ["--in-namespace"]:
        os.execvp("unshare", ["unshare", "--mount", sys.executable, "-m", "benchmarks.slow", "--in-namespace"])
    heading("Slow storage", "Ours; theirs", "Ours", "Theirs", "Ratio", "Peak memory")
    for shape in SHAPES:
        with tempfile.TemporaryDirectory() as scratch:
            measure(Path(scratch), shape)


if __name__ == "__main__":
    main()
