"""On the test cluster: one release harvests a million files from another, and is asked where they are."""

import random
import statistics
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from benchmarks.cluster import milliseconds
from benchmarks.measure import heading, row, timings
from tests.builders import eventually, manifest
from tests.e2e import cluster, nodes, postgresql, sites
from tests.e2e.cluster import HOME, kubectl
from tests.e2e.space import Space, fill_folder, quick_policy

SIZES = (100_000, 1_000_000)
# From its order to its end, which leaves out the start of its Job.
SECONDS_OF_A_RUN = """
import os, sys
from lotkeeper.store.database import Database
from lotkeeper.store.models import RunRow
with Database(os.environ["LOTKEEPER_DATABASE_URL"]).read() as session:
    run = session.get(RunRow, int(sys.argv[1]))
    print((run.finished_at - run.ordered_at) / 1000)
"""


def path_of(number: int) -> str:
    return f"/astro/survey-{number // 10_000}/night-{number // 100}/exposure-{number}.fits"


def write(folder: Path, numbers: range, text: str = "") -> None:
    for number in numbers:
        file = folder / path_of(number)[1:]
        if not file.parent.exists():
            fill_folder(file.parent, 0)
        file.write_text(text)


def harvested(world: Space, number: int) -> tuple[float, int]:
    """Its seconds, and its Job's peak memory as last seen."""
    memory = 0

    def has_ended() -> bool:
        nonlocal memory
        with suppress(AssertionError, IndexError):  # the pod has just ended
            memory = max([memory, *map(nodes.peak_memory, world.job_pods("harvest"))])
        return bool(world.ask(f"/runs/{number}")["endTime"])

    eventually(has_ended, 900, pause=1)
    assert (run := world.ask(f"/runs/{number}"))["state"] == "Succeeded", run
    asked = kubectl("exec", "-n", HOME, "deployment/lotkeeper", "--", "python3", "-c", SECONDS_OF_A_RUN, number)
    return float(asked.stdout), memory


def harvest(world: Space, **request: bool) -> float:
    seconds, _ = harvested(world, *world.ask("/harvests", request)["runs"])
    return seconds


def measure(database: str, west: Space, world: Space, folder: Path) -> Iterator[tuple[str, str]]:
    kubectl("delete", "pod", "-n", sites.SECOND, "--all")  # which forgets its peak memory
    sites.await_second(west)
    peer = sites.as_peer(west, database.lower(), world)
    for size in SIZES:
        world.apply(manifest("LotPolicy", "cache", {"peers": [peer | {"policy": f"of-{size}"}]}))
        world.expect("LotPolicy", "cache")  # the pass that says so has started the harvest
        seconds, memory = harvested(world, world.ask("/runs", scans="true")["runs"][0]["run"])
        assert world.ask("/peers")["peers"][0]["volumes"][0]["files"] == size
        (own,), (peers,) = cluster.operator_pods(), cluster.operator_pods(sites.SECOND)
        operators = f"{nodes.peak_memory(own)} MB; {nodes.peak_memory(peers)} MB"
        yield f"The first harvest of {size:,} files", f"{seconds:.1f} s"
        yield "Peak memory of its Job; its operator; the peer's", f"{memory} MB; {operators}"
    unchanged = [harvest(world) for _ in range(5)]
    yield "Nothing has changed: median and worst of 5", f"{statistics.median(unchanged):.2f} s, {max(unchanged):.2f} s"
    write(folder, range(0, SIZES[-1], 100), database)
    west.scan(policy=f"of-{SIZES[-1]}", seconds=900)
    yield "1% has changed", f"{harvest(world):.1f} s"
    yield "A comparison", f"{harvest(world, compare=True):.1f} s"
    with tempfile.TemporaryDirectory() as scratch:
        client = world.client(Path(scratch))
    paths = map(path_of, random.sample(range(SIZES[-1]), 3000))
    yield "`locate`", milliseconds(timings(lambda path: client.locate(path).copies[0], paths))


def main() -> None:
    if not nodes.KIND:
        raise SystemExit("this benchmark reaches into the nodes, so it needs the tests' own cluster")
    cluster.install()
    west, on_sqlite, on_postgresql = Space(), Space(), Space()
    heading("Peers", "Measure", "Database", "Result")
    with sites.two_releases([on_sqlite], [west]):
        for size in SIZES:
            write(folder := west.shared_claim(f"of-{size}"), range(size))
            volumes = {"claimNames": [f"of-{size}"], "capacity": "1Ti", "url": "https://{volume}.example"}
            settings = {"purge": {"suspend": True}, "scan": {"interval": "1d"}, "inventory": {"enabled": True}}
            west.apply(quick_policy(f"of-{size}", volumes, **settings))
            west.expect("LotPolicy", f"of-{size}", seconds=900)
        for title, result in measure("SQLite", west, on_sqlite, folder):
            row(title, "SQLite", result)
        with postgresql.running():
            cluster.install(namespaces=[on_postgresql.name], **postgresql.VALUES)
            for title, result in measure("PostgreSQL", west, on_postgresql, folder):
                row(title, "PostgreSQL", result)


if __name__ == "__main__":
    main()
