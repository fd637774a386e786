"""From the last release to this one, in the middle of a purge."""

from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.builders import ROOT, eventually, from_now, lot, pin, require, unpack_released
from tests.e2e import cluster
from tests.e2e.cluster import HOME, kubectl, on_node
from tests.e2e.space import Space, files_in, fill_directly, quick_policy
from tests.postgresql import PostgreSQL, find_programs

pytestmark = [pytest.mark.disruptive, on_node]


def uninstall_and_forget():
    """The release refuses a database that this operator has used, and Helm the CRDs that kubectl has applied."""
    cluster.uninstall()
    eventually(lambda: not cluster.operator_pods())
    kubectl("delete", "-f", ROOT / "crds", "--ignore-not-found", "--timeout=120s")
    for file in Path(cluster.NODE, "volumes", f"{HOME}-lotkeeper").glob("*"):
        file.unlink()


@pytest.fixture(params=["sqlite", "postgresql"])
def values(request, tmp_path):
    """The chart's values, with which the last release is installed."""
    with ExitStack() as stack:
        chosen = {}
        uninstall_and_forget()
        cluster.ensure_namespace(HOME)
        if request.param == "postgresql":
            require(find_programs(), "PostgreSQL")
            stack.callback((server := PostgreSQL(cluster.NODE_ADDRESS)).remove)
            kubectl("delete", "secret", "database", "-n", HOME, "--ignore-not-found")
            kubectl("create", "secret", "generic", "database", "-n", HOME, f"--from-literal=url={server.url()}")
            chosen = {"replicas": 2, "database": {"postgresql": {"secretName": "database"}}}
        stack.callback(uninstall_and_forget)
        cluster.install(source=unpack_released(tmp_path), image=cluster.RELEASED_IMAGE, **chosen)
        yield chosen


@pytest.fixture
def space(values):
    yield (made := Space())
    made.remove()


def stored(space, first_purge):
    """What people have applied, and what the operator has kept, apart from what the running purge changes."""
    resources = space.all("Lot") | space.all("LotPin")
    return {
        "specs": {name: (each["metadata"]["generation"], each["spec"]) for name, each in resources.items()},
        "annotations": {name: each["metadata"].get("annotations") for name, each in resources.items()},
        "conditions": {name: each["status"]["conditions"] for name, each in resources.items()},
        "untouched": {
            name: each["metadata"]["resourceVersion"] for name, each in resources.items() if name != "greedy"
        },
        "history": space.ask(f"/runs/{first_purge}"),
        "deletions": space.ask(f"/runs/{first_purge}/files"),
        "usage": space.ask("/lots/astro/history"),
        "holds": [space.ask(route) for route in ("/pins", "/locks", "/transfers")],
        "inventory": [space.ask("/du", path="/astro"), space.ask("/locate", path="/astro/survey/000000")],
    }


def test_an_upgrade_during_a_purge_loses_and_rewrites_nothing(values, space):
    source = space.quirky_cache("-unlink-delay", "200ms")
    kept = fill_directly(source, "/astro/survey", 50, age=86400) | fill_directly(source, "/greedy/pinned", 5, age=86400)
    kept |= {"/astro/copy"} | fill_directly(source, "/greedy/locked", 1, age=86400)
    fill_directly(source, "/old", 3)
    marks, copy = {"high": "2000Ki", "low": "400Ki"}, {"path": "/astro/copy", "source": "file:///astro/survey/000000"}
    settings = {"watermarks": marks, "inventory": {"enabled": True}, "allowedSources": ["file:///"]}
    space.settle(
        quick_policy(volumes={"capacity": "4000Ki"}, **settings),
        lot("astro", paths=["/astro"], dedicated="1Mi", objects=1000, life=(from_now(days=-30), 20, 30)),
        lot("survey", "astro", paths=["/astro/survey"], dedicated="200Ki", life=(from_now(days=-1), 10, 15)),
        lot("old", paths=["/old"], life=(from_now(days=-9), from_now(days=-1), 0)),
        lot("greedy", paths=["/greedy"]),
        pin("work", "/greedy/pinned", files=[copy]),
    )
    space.expect("LotPin", "work")
    space.ask("/locks", {"path": "/greedy/locked/000000", "lease": "1h"})
    (eviction,) = space.ask("/runs", {"action": "evict", "path": "/old"})["runs"]
    eventually(lambda: space.ask(f"/runs/{eviction}")["freedObjects"] == 3)

    junk = fill_directly(source, "/greedy/junk", 543)
    space.ask("/runs", {"action": "scan"})
    eventually(lambda: min(junk) not in files_in(source))
    before, (running,) = stored(space, eviction), space.purges()
    assert running["state"] == "Running"
    cluster.install(**values)

    assert {pod["spec"]["containers"][0]["image"] for pod in cluster.operator_pods()} == {cluster.IMAGE}
    eventually(lambda: len(files_in(source)) == 100 and all(purge["endTime"] for purge in space.purges()), 180)
    space.expect("LotPolicy", "cache")
    space.scan()
    before["history"] |= {"freedEntries": 0, "entries": []}  # keys that this release has added
    for file in before["deletions"]["files"]:
        file |= {"objects": 1, "entryKind": None}
    assert stored(space, eviction) == before
    assert files_in(source) == kept | set(sorted(junk)[500:])
    assert space.ask("/du", path="/")["objects"] == 100
    recorded = [space.ask(f"/runs/{purge['run']}/files")["files"] for purge in space.purges()]
    assert {file["path"] for files in recorded for file in files} == junk - files_in(source)
    assert [purge["state"] for purge in space.purges()] == ["Interrupted", "Succeeded"]
    assert sum(purge["freedObjects"] for purge in space.purges()) == 500
    space.settle(lot("lens", "astro", dedicated="1Ki", life=(0, 5)))
