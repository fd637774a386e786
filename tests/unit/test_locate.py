"""`locate` and `GET /files`, over a policy's own volumes and its peers'."""

import os
import shutil
import subprocess

import pytest
from aiohttp import web

from lotkeeper.errors import ApiError
from lotkeeper.keeper.queries.common import date_of_file
from tests.builders import lot, manifest, policy, require
from tests.unit.copying import THREE, copying, rewrite, rot
from tests.unit.folder import blocks, cli

NAME = "/a/caf\u00e9 %2F?#\n;'"
PEER = {"name": "west", "url": "https://west.example", "namespace": "space", "policy": "cache", "secretName": "west"}


@pytest.fixture
def east(site_of, world, west):
    """A second peer of `world`. Both have NAME, with one date."""
    east = site_of("east")
    for site in (east, west):
        os.utime(site.folder.write(NAME), (10**9, 10**9)), site.scan()
    world.peer_with(east, west), world.harvest()
    return east


def holders(site, path=NAME):
    """Those that requests are sent to."""
    return {found.peer or found.volume for found in (site.api.find_file(path) for _ in range(40))}


def pods_run(site, *claims):
    site.govern(*site.manifests, served=frozenset(claims)), site.run_pass()


def test_a_file_is_found_at_both_sites_and_curl_gets_it(world, west, east, tmp_path):
    quoted = "/a/caf%C3%A9%20%252F%3F%23%0A%3B%27"
    assert [(copy.peer, copy.url, copy.up) for copy in world.api.locate(NAME).copies] == [
        (site.name, f"{site.served_at}/cache-0{quoted}", True) for site in (east, west)
    ]
    (authorities := tmp_path / "all.crt").write_text(world.ca + west.ca + east.ca)
    url = f"{world.url}/v1/namespaces/space/policies/cache/files?path={quoted}"
    curl = require(shutil.which("curl"), "curl")
    command = [curl, "-fsSL", "--noproxy", "*", "--cacert", authorities, "--oauth2-bearer", world.token, url]
    assert subprocess.run(command, capture_output=True, check=True).stdout == west.folder.read(NAME)
    (download,) = [request for site in (east, west) for request in site.requests if "/served/" in request.path]
    assert "Authorization" not in download.headers


def test_requests_go_to_holders_that_are_up(world, west, east):
    assert holders(world) == {"east", "west"}
    pods_run(east), world.harvest()
    assert holders(world) == {"east", "west"}, "no pod was ever seen on it, so it may be served from outside"
    pods_run(east, "cache-0"), pods_run(east), world.harvest()
    assert holders(world) == {"west"}
    west.amend_volume(fault="NodeLost"), world.harvest()
    with pytest.raises(ApiError, match="on east/cache-0, west/cache-0, which was down") as refusal:
        world.api.find_file(NAME)
    assert refusal.value.status == 503
    pods_run(east, "cache-0"), world.harvest()
    assert holders(world) == {"east"}


def test_the_latest_version_comes_first_and_a_peer_that_is_away_last(world, west, east):
    rewrite(west.folder, NAME), west.scan(), world.harvest()
    assert holders(world) == {"west"}
    west.meddle = lambda *_: web.Response(status=502)
    world.harvest()
    assert holders(world) == {"east"}
    east.stop(), world.harvest()
    assert holders(world) == {"west"}


def test_a_sites_own_copy_comes_first_unless_it_is_corrupt(west, east):
    rewrite(west.folder, NAME), west.scan(), east.peer_with(west), east.harvest()
    assert (list(east.locate(NAME)), holders(east)) == (["cache-0", "west/cache-0"], {"cache-0"})
    for _ in range(2):
        east.ask_for(action="validate", checksums=True), east.run_jobs(), rot(east.folder, NAME)
    assert holders(east) == {"west"}


def test_a_file_that_cannot_be_had_says_why(west):
    west.govern(copying()), west.folder.write("/f"), west.scan()
    for path, status, words in (("/absent", 404, "no volume had"), ("/f", 409, "set volumes.url")):
        with pytest.raises(ApiError, match=words) as refusal:
            west.api.find_file(path)
        assert refusal.value.status == status


def test_a_file_may_bear_any_date():
    assert [date_of_file(date) for date in (-(2**63), 2**63)] == [None, "9999-12-31T23:59:59.999Z"]


def test_a_new_file_goes_to_the_volume_with_most_room_that_its_lot_selects(site_of):
    site = site_of("site", volumes=THREE)
    site.labels = {"cache-0": {"disk": "ssd"}, "cache-1": {"disk": "ssd"}}
    fast = lot("fast", paths=["/fast"], copies={"volumeSelector": {"matchLabels": {"disk": "ssd"}}})
    upload = lot("upload", paths=["/upload"], copies={"archive": {"volume": "cache-2", "quota": "1Gi"}})
    site.govern(site.policy(), fast, upload)
    assert site.api.locate("/new", for_write=True).write_to is None
    site.folder.write("/old", 20), site.folders["cache-1"].write("/other", 10), site.come_to_rest()
    place = site.api.locate("/new", for_write=True).write_to
    assert (place.volume, place.url, place.room_bytes) == ("cache-2", f"{site.served_at}/cache-2/new", blocks(90))
    chosen = [site.api.locate(path, for_write=True).write_to.volume for path in ("/fast/f", "/upload/f", "/old")]
    assert chosen == ["cache-1", "cache-1", "cache-0"]
    site.amend_volume("cache-2", fault="NodeLost")
    assert site.api.locate("/new", for_write=True).write_to.volume == "cache-1"
    assert [volume.room_bytes for volume in site.api.get_inventory().volumes] == [blocks(70), blocks(80), None]


def test_a_global_inventory_names_a_peers_volume_for_a_write(world, west, east):
    east.folder.write("/large", 10), east.scan(), world.harvest()
    assert [world.api.locate(path, for_write=True).write_to.peer for path in ("/new", "/large")] == ["west", "east"]
    west.stop(), world.harvest()
    assert world.api.locate("/new", for_write=True).write_to.peer == "east"


def test_the_verb_shows_urls_only_where_there_are_any(folder):
    folder.govern(copying()), folder.write("/f"), folder.cli("scan")
    assert folder.cli("locate", "/f").out.split("\n")[0].split() == ["VOLUME", "SIZE", "WRITTEN", "CHECKSUM"]
    (served := copying())["spec"]["volumes"]["url"] = "https://{volume}.example/"
    folder.govern(served)
    assert folder.cli("locate", "/f").out.split()[-3::2] == ["up", "https://cache-0.example/f"]
    placed = folder.cli("locate", "/new", "--for-write")
    assert (placed.code, placed.out.split()[3:]) == (0, ["cache-0", "356Ki", "https://cache-0.example/new"])
    assert "only the operator harvests" in folder.cli("harvest").err
    assert folder.cli("peers").code == 2


@pytest.mark.parametrize(
    ("document", "field", "words"),
    [
        (manifest("LotPolicy", "cache", {}), "spec.volumes", "or else peers"),
        (policy(volumes={"claimNames": []}), "spec.volumes.claimNames", "has no volume"),
        (policy(volumes={"url": "cache.example"}), "spec.volumes.url", "write https://HOST"),
        (policy(volumes={"url": "https://{claim}.example"}), "spec.volumes.url", "only {volume} is replaced"),
        (policy(volumes={"url": "https://a.example/?token=x"}), "spec.volumes.url", "remove that part"),
        (policy(peers=[PEER | {"url": "http://west.example"}]), "spec.peers[0].url", "in the clear"),
        (policy(peers=[PEER | {"url": "https://me:pw@west.example"}]), "spec.peers[0].url", "user name"),
        (policy(peers=[PEER | {"url": "https://west.example:port"}]), "spec.peers[0].url", "Port"),
        (policy(peers=[PEER | {"interval": "0s"}]), "spec.peers[0].interval", "1s or more"),
        (policy(peers=[PEER, PEER | {"policy": "other"}]), "spec.peers[1].name", "rename one"),
        (policy(peers=[PEER, PEER | {"name": "again"}]), "spec.peers[1].policy", "remove one"),
    ],
)
def test_bad_settings_name_the_field_and_the_fix(folder, document, field, words):
    folder.govern(document)
    checked = cli("check", "-f", folder.manifests)
    assert checked.code == 1
    assert f"{field}: " in checked.out
    assert words in checked.out
