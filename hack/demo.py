"""Overfills a scratch cache, purges it by the lots in examples/basic, and shows before and after."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MEBIBYTES = {"astro/survey": 28, "astro/simulations": 35, "genomes": 20, "workshop": 9, "unclaimed": 4}


def fill(cache: Path) -> None:
    """Files of 1 MiB, each used an hour after the one before."""
    for folder, count in MEBIBYTES.items():
        (cache / folder).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            file, used = cache / folder / f"{number:02}.dat", time.time() - (100 - number) * 3600
            file.write_bytes(os.urandom(2**20))
            os.utime(file, (used, used))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        fill(cache := Path(scratch, "cache"))
        steps = {
            "Before: the cache is above its high mark.": ["scan"],
            "The purge takes from the expired lot, and then from those furthest over their limits.": ["purge"],
            "After: survey, within its dedicated bytes, has lost nothing.": ["scan"],
            "Where did this file go?": ["why", "/astro/simulations/00.dat"],
            "What protects this one?": ["why", "/astro/survey/00.dat"],
        }
        for title, verb in steps.items():
            print(f"\n# {title}\n$ lotkeeper {' '.join(verb)} -f examples/basic --root CACHE", flush=True)
            where = ["-f", "examples/basic", "--root", str(cache), "--state", f"{scratch}/record.sqlite"]
            subprocess.run([sys.executable, "-m", "lotkeeper", *verb, *where], check=True)


if __name__ == "__main__":
    main()
