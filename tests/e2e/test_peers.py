"""Two releases as two sites, and a third policy as their global inventory."""

import subprocess
from contextlib import ExitStack

import pytest

from tests.builders import eventually, lot, manifest
from tests.e2e import cluster, nodes, servers, sites
from tests.e2e.cluster import HOME, kubectl
from tests.e2e.nodes import on_kind
from tests.e2e.sites import SECOND, as_peer, site_policy
from tests.e2e.space import Space

pytestmark = [on_kind, pytest.mark.disruptive]

WRITE = """
import os, sys, time
for path, text in zip(sys.argv[1::2], sys.argv[2::2]):
    os.makedirs(os.path.dirname(path := "/cache" + path), exist_ok=True)
    open(path, "w").write(text) if text else os.remove(path)
    text and os.utime(path, (time.time() - 600,) * 2)
"""
# These run in the operator's pod.
OPEN = """
import os, sys
from lotkeeper.clock import clock
from lotkeeper.protocol import Listed, bucket_of
from lotkeeper.store import changes, inventory, models, retention
from lotkeeper.store.database import Database
database = Database(os.environ["LOTKEEPER_DATABASE_URL"])
"""
COMMIT_LATE = """
with database.write() as session:
    volume = session.query(models.VolumeRow).filter_by(name="cache-0").one()
    inventory.add(session, volume.id, [inventory.NewRow(Listed(bucket_of("/late"), "/late", 1, 1, 1), 1)])
    changes.note(session, volume, [bucket_of("/late")], clock())
    session.flush()
    print("written", flush=True)
    input()
"""
PRUNE = "retention.prune(database, retention.Retention(days=0, rows=0), clock() + 10**10)"
EMPTY = """
with database.write() as session:
    for table in reversed(models.Base.metadata.sorted_tables):
        session.execute(table.delete())
"""


def in_wests_operator(code):
    return ["kubectl", "exec", "-i", "-n", SECOND, f"deployment/{SECOND}", "--", "python3", "-c", OPEN + code]


@pytest.fixture(scope="module")
def three(release):
    """East and west are each other's peers. Both have /both, each with its own text."""
    east, west, world = spaces = Space(), Space(), Space()
    with sites.two_releases([east, world], [west]):
        volumes = {}
        for site, text in ((east, "east"), (west, "west")):
            site.claim()
            volumes[site] = sites.start_cache(site)
            site.python(WRITE, "/both", text, f"/only/{text}", text)
            site.apply(site_policy(volumes[site]))
        for site in (east, west):
            site.expect("LotPolicy", "cache")
        allowed = [f"http://cache-0.{west.name}:8000"]
        east.apply(site_policy(volumes[east], peers=[as_peer(west, "west", east)], allowedSources=allowed))
        west.apply(site_policy(volumes[west], peers=[as_peer(east, "east", west)]))
        both = [as_peer(east, "east", world), as_peer(west, "west", world)]
        world.apply(manifest("LotPolicy", "cache", {"peers": both}))
        for space in spaces:
            space.expect("LotPolicy", "cache", "Harvested")
        yield spaces
    for space in spaces:
        space.remove()


def sizes(space, path):
    return {copy["peer"]: copy["size"] for copy in space.ask("/locate", path=path)["copies"]}


def harvest(space, *arguments):
    return space.lotkeeper("harvest", *arguments).stdout.strip()


def test_a_file_is_found_at_both_sites_and_comes_from_one_that_is_up(three, tmp_path):
    east, west, world = three
    assert "an inventory of its peers" in world.expect("LotPolicy", "cache")
    assert [line.split()[::6] for line in world.lotkeeper("locate", "/both").stdout.splitlines()[1:]] == [
        [f"{name}/cache-0", f"http://cache-0.{site.name}:8000/both"] for name, site in (("east", east), ("west", west))
    ]
    assert world.as_json("locate", "/new", "--for-write")["writeTo"]["volume"] == "cache-0"
    assert [(peer["name"], peer["files"]) for peer in world.status()["peers"]] == [("east", 2), ("west", 2)]
    assert f'lotkeeper_peer_files{{namespace="{world.name}",peer="west",policy="cache"}} 2' in cluster.metrics(
        cluster.leader()
    )
    world.lotkeeper("doctor"), world.lotkeeper("report", "-o", tmp_path / "report.html")

    def download(*up):
        with ExitStack() as stack:
            ports = {f"cache-0.{s.name}:8000": stack.enter_context(servers.forwarded(s, "cache-0", 8000)) for s in up}
            ports[f"lotkeeper.{HOME}.svc:8443"] = nodes.reach_the_service()[8443]
            routes = [f"{host}:127.0.0.1:{port}" for host, port in ports.items()]
            # The last keeps a request for any other host on this machine.
            options = [word for route in (*routes, "::127.0.0.1:1") for word in ("--connect-to", route)]
            options += ["--cacert", world.authority_file(tmp_path), "--oauth2-bearer", world.administrator]
            url = f"{cluster.API_URL}/v1/namespaces/{world.name}/policies/cache/files?path=/both"
            return cluster.run("curl", "-fsSL", "--noproxy", "*", *options, url).stdout

    assert download(east, west) == "west", "which is the later"
    west.kubectl("delete", "pod", "cache-0")
    eventually(lambda: not west.ask("/inventory")["volumes"][0]["up"])
    harvest(world, "west")
    assert download(east) == "east"
    west.start_pod("cache-0", sites.cache_spec(), labels={"server": "cache-0"})
    eventually(lambda: west.ask("/inventory")["volumes"][0]["up"])


def test_changes_arrive_whatever_befalls_the_peer(three):
    _, west, world = three
    paths = ("/put", "/rewritten", "/deleted", "/late")

    def known():
        return [sizes(world, path).get("west") for path in paths]

    west.python(WRITE, "/rewritten", "1", "/deleted", "1"), west.scan(), harvest(world, "west")
    assert known() == [None, 1, 1, None]
    west.python(WRITE, "/put", "1", "/rewritten", "22", "/deleted", ""), west.scan()
    assert (harvest(world, "west"), known()) == ("peer/west: read 2 files", [1, 2, None, None])

    kubectl("scale", "-n", SECOND, f"deployment/{SECOND}", "--replicas=0")
    eventually(lambda: not kubectl("get", "pods", "-n", SECOND, "-o", "name").stdout)
    west.python(WRITE, "/put", "", "/rewritten", "333", "/deleted", "1")
    assert world.lotkeeper("harvest", "west", check=False).returncode == 2
    assert "does not answer" in world.expect("LotPolicy", "cache", "Harvested", "False", "PeerUnreachable")
    (copy,) = world.ask("/locate", path="/put")["copies"]
    assert (copy["away"], bool(copy["asOf"]), bool(world.expect("LotPolicy", "cache"))) == (True, True, True)
    kubectl("scale", "-n", SECOND, f"deployment/{SECOND}", "--replicas=1")
    sites.await_second(west), west.scan(), harvest(world, "west")
    assert known() == [None, 3, 1, None]
    world.expect("LotPolicy", "cache", "Harvested")

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(in_wests_operator(COMMIT_LATE), **pipes) as writer:
        assert writer.stdout.readline() == "written\n"
        assert harvest(world, "west") == "peer/west: nothing has changed"
        writer.communicate("\n")
    assert (harvest(world, "west"), known()) == ("peer/west: read 1 file", [None, 3, 1, 1])

    west.python(WRITE, "/put", "1", "/deleted", ""), west.scan(), cluster.run(*in_wests_operator(PRUNE), given="")
    harvest(world, "west")
    assert known() == [1, 3, None, 1]

    west.python(WRITE, "/put", "", "/rewritten", "4444"), cluster.run(*in_wests_operator(EMPTY), given="")
    eventually(lambda: '"size": 4' in west.lotkeeper("locate", "/rewritten", "-o", "json", check=False).stdout)
    eventually(lambda: west.ask("/inventory")["volumes"][0]["cursor"])
    assert (harvest(world, "west"), known()) == ("peer/west: compared, and read 1 file", [None, 4, None, None])


def test_sites_that_are_each_others_peers_do_not_echo(three):
    east, west, _ = three
    harvest(east), harvest(west)
    assert (harvest(east), harvest(west)) == ("peer/west: nothing has changed", "peer/east: nothing has changed")
    assert (sizes(east, "/only/east"), sizes(west, "/only/east")) == ({None: 4}, {"east": 4})


def test_a_folder_is_mirrored_and_nothing_is_replaced(three):
    east, west, _ = three
    west.python(WRITE, "/a/own", "west", "/a/deep/f", "west", "/a/e/part", "west", "/a/e/.lotkeeper-entry", "-")
    east.python(WRITE, "/a/own", "east")
    west.scan(), east.scan(), harvest(east)
    mirror = lot("a", "top", paths=["/a"], dedicated="1Mi", copies={"from": ["west"]})
    east.settle(lot("top", paths=["/"], dedicated="1Mi", owner="tenant"))
    east.bind("tenant", "--user=tenant")
    assert "only an administrator may have a lot mirror a peer" in east.denial(mirror, flags=["--as=tenant"])
    east.settle(mirror)
    east.expect("Lot", "a", "Replicated")
    read = "import sys; print(*(open('/cache/a/' + name).read() for name in sys.argv[1:]))"
    assert east.python(read, "own", "deep/f", "e/part", "e/.lotkeeper-entry") == "east west west -\n"
