"""Finding what to copy among a million inventoried files, of which 1% are short, while locks are taken."""

import statistics
import tempfile
import threading
import time
from pathlib import Path

from benchmarks.measure import heading, percentile, row
from lotkeeper.keeper.holds import locks
from lotkeeper.keeper.review.reviewer import Reviewer
from lotkeeper.protocol import Listed, bucket_of
from lotkeeper.store import copy_tasks, inventory
from lotkeeper.store.database import Database
from lotkeeper.store.inventory import NewRow
from lotkeeper.store.schema import migrate
from tests.builders import lot
from tests.postgresql import PostgreSQL
from tests.unit.copying import copying
from tests.unit.stage import ADMINISTRATOR, TWO, Stage

FILES, ROUNDS, ROOM = 1_000_000, 5, 10**8


def fill_inventory(stage: Stage) -> None:
    """In the order of the buckets, as a scan does it. The second volume lacks every hundredth file."""
    paths = sorted((bucket_of(path := f"/a/{number // 100}/file-{number}"), path, number) for number in range(FILES))
    for name in TWO:
        rows = (
            NewRow(Listed(bucket, path, 4096, 4096, 10**12, None, f"sha256:{number:064x}"), 1)
            for bucket, path, number in paths
            if number % 100 or name == TWO[0]
        )
        with stage.database.write() as session:
            inventory.add(session, stage.volume_row(name).id, rows)


def lock_until(stage: Stage, is_over: threading.Event, taken: list[float]) -> None:
    while not is_over.wait(0.02):
        began = time.perf_counter()
        lock = stage.lock("/a/1/file-101")
        taken.append(time.perf_counter() - began)
        locks.release(stage.database, stage.snapshot, ADMINISTRATOR, lock.row.key)


def measure(title: str, database: Database, scratch: Path) -> None:
    migrate(database)
    data = lot("a", paths=["/a"], dedicated="100Gi", copies={"min": 2})
    stage = Stage(database, scratch, copying(ROOM, ROOM - 1, ROOM // 2), data, volumes=TWO)
    stage.come_to_rest()
    fill_inventory(stage)
    with database.write() as session:
        if database.is_shared:  # as autovacuum would have
            session.connection().exec_driver_sql("ANALYZE")
    reviews, waits = [], []
    for _ in range(ROUNDS):
        with database.write() as session:
            copy_tasks.clear(session, stage.volume_row(TWO[1]).id)
        stage.reviewer, is_over = Reviewer(database), threading.Event()
        (locking := threading.Thread(target=lock_until, args=(stage, is_over, waits))).start()
        began = time.perf_counter()
        assert stage.review()["a"].short == {"Copying": FILES // 100}
        reviews.append(time.perf_counter() - began)
        is_over.set()
        locking.join()
    waits.sort()
    of_locks = (f"{1000 * seconds:.0f} ms" for seconds in (percentile(waits, 50), percentile(waits, 99), waits[-1]))
    row(title, f"{statistics.median(reviews):.2f} s", *of_locks)
    database.close()


def main() -> None:
    heading("A review", "Database", "The review", "A lock meanwhile", "p99", "The slowest")
    with tempfile.TemporaryDirectory() as scratch:
        measure("SQLite", Database(Path(scratch, "store.db")), Path(scratch))
    server = PostgreSQL()
    try:
        server.execute("CREATE DATABASE review")
        with tempfile.TemporaryDirectory() as scratch:
            measure("PostgreSQL", Database(server.url("review")), Path(scratch))
    finally:
        server.remove()


if __name__ == "__main__":
    main()
