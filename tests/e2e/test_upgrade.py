"""From an earlier release to this one, in the middle of a purge."""

from contextlib import ExitStack
from unittest.mock import ANY

import pytest

from tests.builders import eventually, from_now, known_to, lot, pin, released_versions, unpack_release
from tests.e2e import cluster, postgresql
from tests.e2e.cluster import uninstall_and_forget
from tests.e2e.nodes import on_kind
from tests.e2e.space import Space, quick_policy

pytestmark = [pytest.mark.disruptive, on_kind]

# An upgrade takes minutes, so each release gets one database. The oldest runs every migration on PostgreSQL, and
# tests/unit/test_store.py upgrades the SQLite file of every release.
OLDEST, *_, LAST = released_versions()


@pytest.fixture(params=[(OLDEST, "postgresql"), (LAST, "sqlite")], ids="-".join)
def values(request, tmp_path):
    """Install an earlier release, and return the chart's values."""
    version, database = request.param
    with ExitStack() as stack:
        chosen = {}
        uninstall_and_forget()
        if database == "postgresql":
            stack.enter_context(postgresql.running())
            chosen = {"replicas": 2, **postgresql.VALUES}
        stack.callback(uninstall_and_forget)
        cluster.install(source=unpack_release(version, tmp_path), image=cluster.image_of_release(version), **chosen)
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
        "conditions": {
            name: [found for found in each["status"]["conditions"] if found["type"] in ("Accepted", "Ready")]
            for name, each in resources.items()
        },
        "history": space.ask(f"/runs/{first_purge}"),
        "deletions": space.ask(f"/runs/{first_purge}/files"),
        "usage": space.ask("/lots/astro/history"),
        "holds": [space.ask(route) for route in ("/pins", "/locks", "/transfers")],
        "inventory": [space.ask("/du", path="/astro"), space.ask("/locate", path="/astro/survey/000000")],
    }


def test_an_upgrade_during_a_purge_loses_and_rewrites_nothing(values, space):
    space.quirky_cache("-unlink-delay", "200ms")
    kept = space.fill_source("/astro/survey", 50, age=86400) | space.fill_source("/greedy/pinned", 5, age=86400)
    kept |= {"/astro/copy"} | space.fill_source("/greedy/locked", 1, age=86400)
    space.fill_source("/old", 3)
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

    junk = space.fill_source("/greedy/junk", 543)
    space.ask("/runs", {"action": "scan"})
    eventually(lambda: min(junk) not in space.files("source"))
    before, (running,) = stored(space, eviction), space.purges()
    assert running["state"] == "Running"
    cluster.install(**values)

    assert {pod["spec"]["containers"][0]["image"] for pod in cluster.operator_pods()} == {cluster.IMAGE}
    eventually(lambda: len(space.files("source")) == 100 and all(purge["endTime"] for purge in space.purges()), 180)
    space.expect("LotPolicy", "cache")
    space.scan()
    after = stored(space, eviction)
    _, located = before["inventory"]
    located["copies"][0]["asOf"] = ANY  # The scan has moved it.
    for part in ("specs", "annotations", "conditions"):
        assert after[part] == before[part]
    assert known_to(before, after) == before
    space.expect("Lot", "old", "Expiring", reason="Expired")
    assert space.files("source") == kept | set(sorted(junk)[500:])
    assert space.ask("/du", path="/")["objects"] == 100
    recorded = [space.ask(f"/runs/{purge['run']}/files")["files"] for purge in space.purges()]
    assert {file["path"] for files in recorded for file in files} == junk - space.files("source")
    assert [purge["state"] for purge in space.purges()] == ["Interrupted", "Succeeded"]
    assert sum(purge["freedObjects"] for purge in space.purges()) == 500
    space.settle(lot("lens", "astro", dedicated="1Ki", life=(0, 5)))
