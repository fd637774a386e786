"""A pin's fetch from a real S3 server on loopback, beside `rclone copy`: many small files, and a large one."""

import multiprocessing
import os
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

from benchmarks.fetch import timed_fetch
from benchmarks.measure import compare, heading, timed_command
from tests.builders import pin

FILES, SIZE, LARGE = 10_000, 16_384, 2 * 2**30
ROUNDS = int(os.environ.get("ROUNDS", "5"))


def settle() -> None:
    """A virtual machine is far quicker to fill memory that has just been freed, which would favour the second."""
    os.sync()
    time.sleep(5)


def measure(endpoint: str, secret: dict, title: str, source: str, wanted: dict) -> None:
    credential = {"prefix": "s3://cold", "endpoint": endpoint, "secretName": "cold", "paths": ["/data"]}
    settings = {"allowedSources": ["s3://cold"], "sources": {"credentials": [credential]}}
    keys = f"access_key_id={secret['AWS_ACCESS_KEY_ID']},secret_access_key={secret['AWS_SECRET_ACCESS_KEY']}"
    remote = f':s3,provider=SeaweedFS,{keys},endpoint="{endpoint}":{source.removeprefix("s3://")}'
    rclone = f"env -i {shutil.which('rclone')} --config=/dev/null copy '{remote}'"
    ours, usual, wide = [], [], []
    for _ in range(ROUNDS):
        settle()
        # In a process of its own, as in a Job, so that importing boto3 counts.
        with (
            tempfile.TemporaryDirectory() as scratch,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as job,
        ):
            ours.append(
                job.submit(timed_fetch, Path(scratch), settings, pin("work", **wanted), {"cold": secret}).result()
            )
        for times, options in ((usual, ""), (wide, "--transfers=16")):
            settle()
            with tempfile.TemporaryDirectory() as scratch:
                times.append(timed_command(f"{rclone} {options} {scratch}"))
    compare(f"{title}; `rclone copy`", ours, usual)
    compare(f"{title}; `rclone copy --transfers=16`", ours, wide)


def main() -> None:
    from tests.s3 import KEYS, S3  # here, or each process of a fetch would have boto3 before it begins

    if not shutil.which("rclone"):
        raise SystemExit("this benchmark needs rclone on the PATH")
    heading("Fetching from S3", "Ours; theirs", "Ours", "Theirs", "Ratio", "Peak memory")
    with closing(S3()) as server, tempfile.TemporaryFile() as large:
        small = server.put("small", {f"{number // 100}/{number}": os.urandom(SIZE) for number in range(FILES)})
        measure(
            server.endpoint,
            KEYS,
            f"{FILES:,} files of 16 KiB",
            small,
            {"paths": [{"path": "/data/small", "source": small}]},
        )
        for _ in range(LARGE // 2**26):
            large.write(os.urandom(2**26))
        large.seek(0)
        server.client.upload_fileobj(large, "cold", "large")
        source = "s3://cold/large"
        measure(
            server.endpoint, KEYS, "One file of 2 GiB", source, {"files": [{"path": "/data/large", "source": source}]}
        )


if __name__ == "__main__":
    main()
