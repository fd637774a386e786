"""A pin's fetch of many small files from an origin that waits 50 ms before each answer, beside curl."""

import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import Timed, compare, heading, peak_memory, timed_command
from lotkeeper.protocol import RunKind
from lotkeeper.store.database import Database
from lotkeeper.store.schema import migrate
from tests.builders import lot, pin
from tests.origin import Origin
from tests.unit.folder import sized
from tests.unit.stage import Stage

FILES, SIZE, ROUNDS = 300, 16_384, 5


def timed_fetch(scratch: Path, settings: dict, wanted: dict, secrets: dict) -> Timed:
    """From the run's order to its end. The keeper is in the same process, on SQLite."""
    migrate(database := Database(scratch / "store.db"))
    data = lot("data", paths=["/data"], dedicated="10Gi", opportunistic=0)
    stage = Stage(database, scratch, sized(10**7, **settings), data, wanted)
    stage.secrets = secrets
    stage.carry_out(stage.run_pass().running[0].id)
    (run,) = [run for run in stage.run_pass().running if run.kind == RunKind.FETCH]
    began = time.perf_counter()
    stage.carry_out(run.id)
    took = time.perf_counter() - began
    assert stage.run_pass().pins["work"].is_ready
    database.close()
    return Timed(took, peak_memory())


def main() -> None:
    heading("Fetching", "Ours; theirs", "Ours", "Theirs", "Ratio", "Peak memory")
    with Origin(("127.0.0.1", 0), delay=0.05) as origin:

        def serve() -> None:
            sys.stdout = open(os.devnull, "w")  # noqa: SIM115 (for the life of the process)
            origin.serve_forever()

        server = multiprocessing.get_context("fork").Process(target=serve, daemon=True)
        server.start()
        url = f"http://127.0.0.1:{origin.server_port}/files/{SIZE}"
        curl = f"curl --fail --noproxy '*' -Z --parallel-max 16 --parallel-immediate '{url}/[1-{FILES}]'"
        wanted = pin("work", files=[{"path": f"/data/{n}", "source": f"{url}/{n}"} for n in range(FILES)])
        ours, theirs = [], []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as scratch:
                ours.append(timed_fetch(Path(scratch), {"allowedSources": [url]}, wanted, {}))
                theirs.append(timed_command(f"{curl} -o '{scratch}/curl-#1'"))
        server.kill()
    compare(f"A fetch of {FILES} files of 16 KiB; `curl -Z` with 16 connections", ours, theirs)


if __name__ == "__main__":
    main()
