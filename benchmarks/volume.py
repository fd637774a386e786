"""Scans, purges and the inventory, beside the shell's tools. It needs 6 GB and 3.1 million inodes in TMPDIR."""

import os
import random
import sys
import tempfile
from pathlib import Path

import yaml

from benchmarks.measure import DISKUS, Timed, compare, heading, timed_command
from tests.builders import lot, policy

BLOCK, FILES_IN_FOLDER, MILLION = 4096, 100, 10**6
LONG_AGO = 1_600_000_000
ROUNDS = int(os.environ.get("ROUNDS", 1))  # of each purge


def folder_of(number: int) -> str:
    return f"/{number // 1000}/{number // 100 % 10}/{number % 100}"


class Cache:
    def __init__(self, scratch: Path) -> None:
        self.root, self._scratch = scratch / "cache", scratch

    def fill(self, files: int) -> None:
        """Makes what is missing. The first million have one block each, and were last used in a random order."""
        chance = random.Random(0)
        for number in range(files // FILES_IN_FOLDER):
            os.makedirs(folder := f"{self.root}{folder_of(number)}", exist_ok=True)
            present = set(os.listdir(folder))
            for name in (f"file-{n:03}.dat" for n in range(FILES_IN_FOLDER)):
                used = LONG_AGO + chance.randrange(10**8)
                if name not in present:
                    descriptor = os.open(f"{folder}/{name}", os.O_WRONLY | os.O_CREAT)
                    os.write(descriptor, b"x" * (number * FILES_IN_FOLDER < MILLION))
                    os.utime(descriptor, (used, used))
                    os.close(descriptor)
        os.sync()

    def run(self, verb: str, files: int, lots: int, **spec: object) -> Timed:
        size = min(files, MILLION) * BLOCK
        paths = [folder_of(n) for n in range(lots)] if lots > 10 else [f"/{n}" for n in range(lots)]
        manifests = [lot(f"lot-{n}", paths=[path], dedicated=size // lots // 2) for n, path in enumerate(paths)]
        file = self._scratch / "lots.yaml"
        marks = {"inodesHigh": "100%"}  # or a small filesystem would have it delete more than the pipeline does
        file.write_text(yaml.safe_dump_all([policy(volumes={"capacity": size}, watermarks=marks, **spec), *manifests]))
        state = f"--state {self._scratch}/{'inventory' if spec else 'record'}.db" if spec or verb != "scan" else ""
        return timed_command(f"{sys.executable} -m lotkeeper {verb} -f {file} --root {self.root} {state} -o json")


def scans(cache: Cache, files: int, lots: int) -> list[Timed]:
    peers = {"du -s": "du -s", "diskus": DISKUS}
    cache.run("scan", files, lots)  # warms the page cache
    rounds = [
        [cache.run("scan", files, lots), *(timed_command(f"{peer} {cache.root}") for peer in peers.values())]
        for _ in range(5)
    ]
    ours, *others = map(list, zip(*rounds, strict=True))
    for name, theirs in zip(peers, others, strict=True):
        compare(f"`scan`, {files:,} files, {lots:,} lots; `{name}`", ours, theirs)
    return ours


def purges(cache: Cache, files: int, lots: int) -> None:
    fifth, ours, theirs = min(files, MILLION) // 5, [], []
    pipeline = f"find {cache.root} -type f -printf '%A@ %p\\n' | sort -n | head -n {fifth} | cut -d' ' -f2- | xargs rm"
    for _ in range(ROUNDS):
        theirs.append(timed_command(f"export LC_ALL=C; {pipeline}"))
        cache.fill(files)
        ours.append(cache.run("purge", files, lots))
        cache.fill(files)
    compare(f"`purge`, {files:,} files, {lots:,} lots; the pipeline", ours, theirs)


def inventory(cache: Cache, plain: list[Timed]) -> None:
    compare("The first inventory; a plain `scan`", [cache.run("scan", MILLION, 10, inventory={"enabled": True})], plain)
    later = []
    for attempt in range(3):
        for number in range(MILLION // FILES_IN_FOLDER):
            os.utime(f"{cache.root}{folder_of(number)}/file-{attempt:03}.dat", (LONG_AGO, LONG_AGO))
        later.append(cache.run("scan", MILLION, 10, inventory={"enabled": True}))
    compare("The inventory with 1% changed; a plain `scan`", later, plain)


def one_entry(cache: Cache, plain: list[Timed]) -> None:
    """The same files as one entry, which the purge takes whole."""
    (entry := cache.root.with_name("entry")).mkdir()
    cache.root.rename(entry / "all")
    entry.rename(cache.root)
    (marker := cache.root / "all/.lotkeeper-entry").touch()
    os.utime(marker, (LONG_AGO, LONG_AGO))
    compare(
        "`scan`, one entry of 1,000,000 files; a plain `scan`",
        [cache.run("scan", MILLION, 10) for _ in range(5)],
        plain,
    )
    ours = cache.run("purge", MILLION, 10)
    cache.root.rmdir()  # which fails if anything is left
    cache.fill(MILLION)
    compare("`purge` of that entry; `rm -r`", [ours], [timed_command(f"rm -r {cache.root}")])


def main() -> None:
    heading("A volume", "Ours; theirs", "Ours", "Theirs", "Ratio", "Peak memory")
    with tempfile.TemporaryDirectory() as scratch:
        cache = Cache(Path(scratch))
        for files in (100_000, MILLION, 3 * MILLION):
            cache.fill(files)
            plain = scans(cache, files, 10)
            purges(cache, files, 10)
            if files == MILLION:
                scans(cache, files, 10_000)
                purges(cache, files, 10_000)
                inventory(cache, plain)
                one_entry(cache, plain)


if __name__ == "__main__":
    main()
