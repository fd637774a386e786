"""Copies between claims and to a bucket, and a bucket's listing, each beside rclone.

Each run has a process of its own, as in a Job, and shares it with its side of the keeper, on SQLite.
"""

import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import yaml

from benchmarks.measure import Timed, compare, heading, peak_memory, timed_command
from benchmarks.s3 import FILES, LARGE, ROUNDS, SIZE, settle
from lotkeeper.kube import x509
from lotkeeper.protocol import RunKind
from lotkeeper.store.database import Database
from lotkeeper.store.schema import migrate
from tests.builders import eventually, lot, policy
from tests.s3 import S3, WRITER_KEYS
from tests.unit.copying import copying
from tests.unit.stage import Stage

OBJECTS = 100_000
RCLONE = f"env -i {shutil.which('rclone')} --config=/dev/null"
ROOM = 10**7  # blocks


def stage_at(scratch: Path, claims: tuple[str, ...], buckets: list[dict]) -> Stage:
    data = lot("a", paths=["/a"], dedicated="30Gi", copies={"min": "all"})
    manifest = copying(ROOM, ROOM - 1, ROOM // 2, buckets)
    return Stage(Database(scratch / "store.db"), scratch, manifest, data, volumes=claims)


def in_a_job(scratch: Path, claims: tuple[str, ...], buckets: list[dict], run: int, volume: str, together) -> Timed:
    """From the run's order to its end."""
    stage = stage_at(scratch, claims, buckets)
    together.wait()
    began = time.perf_counter()
    stage.carry_out(run, volume)
    return Timed(time.perf_counter() - began, peak_memory())


def timed_runs(scratch: Path, claims: tuple[str, ...], buckets: list[dict], runs: dict[int, str]) -> Timed:
    """The time is that of the first."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(len(runs), context) as jobs:
        together = manager.Barrier(len(runs))
        started = [jobs.submit(in_a_job, scratch, claims, buckets, *run, together) for run in runs.items()]
        return Timed(started[0].result().seconds, max(job.result().memory for job in started))


def timed_copy(source: Path | dict, destination: dict | None) -> Timed:
    """Between a folder and a bucket, or to a second claim where there is no `destination`."""
    buckets = [end for end in (source, destination) if isinstance(end, dict)]
    claims = ("cache-0", "cache-1")[: 2 - len(buckets)]
    with tempfile.TemporaryDirectory() as folder:
        migrate(Database((scratch := Path(folder)) / "store.db"))
        stage = stage_at(scratch, claims, buckets)
        if isinstance(source, Path):
            source.rename(scratch / "cache-0/a")
        while stage.review()["a"].reason == "Scanning":
            stage.run_jobs()
        assert stage.review()["a"].reason == "Copying"
        runs = {stage.begin(RunKind.COPY, name := destination["name"] if destination else claims[-1]): name}
        runs |= {stage.begin(RunKind.SEND): claims[0]} if isinstance(source, Path) else {}
        settle()
        timed = timed_runs(scratch, claims, buckets, runs)
        assert stage.review()["a"].reason == "Replicated"
        if isinstance(source, Path):
            (scratch / "cache-0/a").rename(source)
        return timed


@contextmanager
def served_by_rclone(folder: Path) -> Iterator[str]:
    """Over TLS, as a sender does it. Gives the remote, without rclone's pause of 10 ms between requests."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    files = x509.renewed({}, ["127.0.0.1"], timedelta(days=1), datetime.now(UTC))
    with tempfile.TemporaryDirectory() as keys:
        for name, content in files.items():
            Path(keys, name).write_bytes(content)
        tls = f"--cert {keys}/tls.crt --key {keys}/tls.key"
        command = f"{RCLONE} serve webdav --read-only --addr 127.0.0.1:{port} {tls} {folder}"
        with subprocess.Popen(command.split(), stderr=subprocess.DEVNULL) as server:
            try:
                eventually(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
                yield f"--ca-cert {keys}/ca.crt ':webdav,pacer_min_sleep=0,url=\"https://127.0.0.1:{port}\":'"
            finally:
                server.kill()


def timed_rclone(source: str, destination: str | None = None) -> Timed:
    settle()
    with tempfile.TemporaryDirectory() as scratch:
        return timed_command(f"{RCLONE} copy {source} {destination or scratch}")


def remote_of(bucket: dict, keys: dict) -> str:
    secrets = f"access_key_id={keys['AWS_ACCESS_KEY_ID']},secret_access_key={keys['AWS_SECRET_ACCESS_KEY']}"
    return f"':s3,provider=SeaweedFS,{secrets},endpoint=\"{bucket['endpoint']}\":{bucket['url'][5:]}/a'"


def write_files(folder: Path, count: int, size: int) -> Path:
    for number in range(count):
        (file := folder / f"{number // 100}/{number}").parent.mkdir(parents=True, exist_ok=True)
        with file.open("wb") as opened:
            for start in range(0, size, 2**26):
                opened.write(os.urandom(min(size - start, 2**26)))
        os.utime(file, (1e9, 1e9))
    return folder


def measure_claims(title: str, folder: Path) -> None:
    ours, theirs = [], []
    for _ in range(ROUNDS):
        ours.append(timed_copy(folder, None))
        with served_by_rclone(folder) as remote:
            theirs.append(timed_rclone(remote))
    compare(f"{title}, claim to claim; `rclone copy` from `rclone serve webdav`", ours, theirs)


def measure_buckets(title: str, folder: Path) -> None:
    up, down = ([], []), ([], [])
    for _ in range(ROUNDS):
        with closing(S3()) as server:
            ours, theirs = (bucket_at(server.endpoint, name) for name in ("ours", "theirs"))
            up[0].append(timed_copy(folder, ours))
            up[1].append(timed_rclone(str(folder), remote_of(theirs, WRITER_KEYS)))
            down[0].append(timed_copy(ours, None))
            down[1].append(timed_rclone(remote_of(theirs, WRITER_KEYS)))
    compare(f"{title}, claim to bucket; `rclone copy`", *up)
    compare(f"{title}, bucket to claim; `rclone copy`", *down)


def bucket_at(endpoint: str, folder: str) -> dict:
    return {
        "name": "cold",
        "url": f"s3://cold/{folder}",
        "endpoint": endpoint,
        "secretName": "s3",
        "capacity": ROOM * 4096,
    }


def measure_listing() -> None:
    ours, theirs = [], []
    with closing(S3()) as server, tempfile.TemporaryDirectory() as folder:
        bucket = bucket_at(server.endpoint, "many")
        remote = remote_of(bucket, WRITER_KEYS)
        timed_command(
            f"{RCLONE} copy --transfers=16 --s3-no-head {write_files(Path(folder, 'a'), OBJECTS, 0)} {remote}"
        )
        manifests = Path(folder, "lots.yaml")
        manifests.write_text(yaml.safe_dump(policy(volumes={"claimNames": [], "buckets": [bucket]})))
        keys = " ".join(f"{name}={value}" for name, value in WRITER_KEYS.items())
        scan = f"{sys.executable} -m lotkeeper scan -f {manifests} --root {bucket['url']}"
        for _ in range(ROUNDS):
            ours.append(timed_command(f"env -i {keys} HOME={folder} {scan}"))
            theirs.append(timed_command(f"{RCLONE} size {remote}"))
    compare(f"`scan` of {OBJECTS:,} objects; `rclone size`", ours, theirs)


def main() -> None:
    if not shutil.which("rclone"):
        raise SystemExit("this benchmark needs rclone on the PATH")
    parts = sys.argv[1:] or ["claims", "buckets", "listing"]
    heading("Copies and buckets", "Ours; theirs", "Ours", "Theirs", "Ratio", "Peak memory")
    for title, count, size in ((f"{FILES:,} files of 16 KiB", FILES, SIZE), ("One file of 2 GiB", 1, LARGE)):
        with tempfile.TemporaryDirectory() as scratch:
            for part, measure in (("claims", measure_claims), ("buckets", measure_buckets)):
                if part in parts:
                    measure(title, write_files(Path(scratch, part), count, size))
    if "listing" in parts:
        measure_listing()


if __name__ == "__main__":
    main()
