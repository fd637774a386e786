"""What the benchmarks share."""

import os
import platform
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tests.builders import ROOT, peak_memory_in

DISKUS = ROOT / ".tools/bin/diskus"


class Timed(NamedTuple):
    seconds: float
    memory: int  # the peak of the largest process, in MB


def heading(title: str, *columns: str) -> None:
    print(f"\n## {title} ({os.cpu_count()} cores, Python {platform.python_version()})\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def timings(call: Callable[[Any], object], arguments: Iterable[Any]) -> list[float]:
    """The seconds that each call took, sorted."""
    taken = []
    for argument in arguments:
        began = time.perf_counter()
        call(argument)
        taken.append(time.perf_counter() - began)
    return sorted(taken)


def percentile(ordered: Sequence[float], percent: int) -> float:
    return ordered[min(len(ordered) * percent // 100, len(ordered) - 1)]


def timed_command(command: str) -> Timed:
    """GNU time reads the memory, since the `ru_maxrss` of our own child would start from ours."""
    with tempfile.NamedTemporaryFile("r") as kibibytes:
        measured = ["time", "--format=%M", f"--output={kibibytes.name}", "sh", "-c", command]
        began = time.perf_counter()
        subprocess.run(measured, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
        return Timed(time.perf_counter() - began, int(kibibytes.read()) * 1024 // 10**6)


def peak_memory() -> int:
    """Of this process, in MB. `ru_maxrss` would start from that of its parent."""
    return peak_memory_in(Path("/proc/self/status").read_text())


def compare(title: str, ours: list[Timed], theirs: list[Timed]) -> None:
    own, other = (statistics.median(run.seconds for run in runs) for runs in (ours, theirs))
    row(title, f"{own:.2f} s", f"{other:.2f} s", f"{own / other:.2f}", f"{max(run.memory for run in ours)} MB")
