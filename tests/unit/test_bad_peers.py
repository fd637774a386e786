"""Peers that cannot be reached, refuse, or send nonsense. Each gives its reason, and what is known of it stays."""

import itertools

import pytest
from aiohttp import web

from lotkeeper.protocol import bucket_of
from lotkeeper.volume.harvesting import peer_api
from tests.unit.copying import copying
from tests.unit.stage import TWO


@pytest.fixture
def refused(world, west):
    """Harvests a peer that has a change, and returns the message of the failure."""
    west.folder.fill("/a", 3), west.scan(), world.harvest()
    known = world.known(), world.locate("/a/000")["west/cache-0"].url
    west.folder.write("/new"), west.scan()

    def harvest(reason, **options):
        assert world.harvest(**options).fault == world.peer().reason == reason, world.peer().message
        assert (world.known(), world.locate("/a/000")["west/cache-0"].url) == known
        assert world.peer().message.isprintable()
        assert west.token not in world.peer().message
        return world.peer().message

    return harvest


def at(route, change):
    """Changes the answers of one route in place, unless `change` gives a response."""

    def meddle(request, answer):
        response = change(answer) if request.path.endswith(route) else None
        return response if isinstance(response, web.StreamResponse) else None

    return meddle


def listing(path, **fields):
    def change(answer):
        bucket = bucket_of(path) if path.isprintable() else 0
        answer.update(buckets=[bucket], files=[{"path": path, "size": 1, "writtenAt": 1} | fields])

    return at("/files", change)


@pytest.mark.parametrize(
    ("path", "flaw"),
    [
        ("/a/../../etc/passwd", "holds '..'"),
        ("..", "holds '..'"),
        ("a/relative", "is not a plain path"),
        ("/a//b", "is not a plain path"),
        ("/a/./b", "is not a plain path"),
        ("/", "is not a plain path"),
        ("", "is not a plain path"),
        ("/a/\0\x1b[2J", "no file can have"),
        ("/a/\ud800", "no file can have"),
        ("/a/\udcc3\udca9", "no file can have"),
        pytest.param("/x" * 2049, "no file can have", id="long"),
        ("/.lotkeeper-volume/id", "is no part of a cache"),
        ("/a/.lotkeeper-1f-2.removing/x", "is no part of a cache"),
        ("/a/.snapshot/x", "is no part of a cache"),
    ],
    ids=ascii,
)
def test_a_path_that_no_cache_has_is_refused(refused, west, path, flaw):
    west.meddle = listing(path)
    assert f"a path that {flaw}" in refused("PeerInvalid")


@pytest.mark.parametrize(
    ("meddle", "words"),
    [
        (listing("/f", size=-1), "impossible figures for /f"),
        (listing("/f", size=2**63), "impossible figures"),
        (listing("/f", writtenAt=2**63), "impossible figures"),
        (listing("/f", entryFiles=1), "impossible figures"),
        (listing("/f/"), "impossible figures"),
        (listing("/f", entry="\ud800"), "impossible figures"),
        (listing("/f", checksum="\0"), "impossible figures"),
        (listing("/f", size="1"), "files.0.size"),
        (at("/files", lambda page: page["files"].extend(page["files"])), "lists a file twice"),
        (at("/files", lambda page: page.update(buckets=[0])), "on another page than its own"),
        (at("/files", lambda page: page.update(buckets=[2**16])), "might never end"),
        (at("/files", lambda page: page.update(buckets=list(range(2**16)))), "might never end"),
        (at("/files", lambda page: page.update(buckets=list(range(200)), files=[], next=0)), "might never end"),
        (at("/files", lambda page: page.update(buckets=[], files=[], next=1)), "might never end"),
        (at("/files", lambda _: web.Response(body=b"[" * 13 * 2**20)), "goes on beyond 12 MiB"),
        (at("/inventory", lambda _: web.Response(body=b"[" * 10**6)), "is not JSON"),
        (at("/inventory", lambda _: web.Response(text="<html>Sign in")), "is not JSON"),
        (at("/inventory", lambda _: web.json_response([])), "is not Lotkeeper's"),
        (at("/inventory", lambda _: web.json_response(7, status=418)), "it answered 418"),
        (at("/inventory", lambda told: told["volumes"][0].update(name="../x")), "no volume's name"),
        (at("/inventory", lambda told: told["volumes"][0].update(cursor=-1)), "impossible figures for cache-0"),
        (at("/inventory", lambda told: told["volumes"][0].update(epoch="\0")), "impossible figures for cache-0"),
        (at("/inventory", lambda told: told.update(volumes=told["volumes"] * 2)), "lists a volume twice"),
        (at("/inventory", lambda told: told.update(volumes=told["volumes"] * 1001)), "more than 1,000 volumes"),
        (at("/inventory", lambda told: told.update(policyUid="world")), "it is this very policy"),
    ],
)
def test_nonsense_is_refused(refused, west, meddle, words):
    west.meddle = meddle
    assert words in refused("PeerInvalid")


@pytest.mark.parametrize("digests", [[], ["0"] * 257])
def test_digests_without_an_end_are_refused(refused, west, digests):
    west.meddle = at("/digests", lambda page: page.update(digests=digests))
    assert "might never end" in refused("PeerInvalid", compare=True)


@pytest.mark.parametrize(
    "url",
    ["file:///etc", "javascript:alert(1)", "https://", "https://a:secret@b/", "https://a/?x=", "https://a/\r\nb: c"],
)
def test_a_url_that_is_no_web_address_is_refused(refused, west, url):
    west.meddle = at("/inventory", lambda told: told["volumes"][0].update(url=url))
    assert "no plain web address" in (message := refused("ForeignUrl"))
    assert "secret" not in message


def test_a_url_outside_the_allowed_ones_is_refused(refused, world, west, server):
    world.peer_with(west, allowedUrls=[west.served_at])
    west.meddle = at("/inventory", lambda told: told["volumes"][0].update(url=server.url))
    assert f"served at {server.url}, which is outside its allowedUrls" in refused("ForeignUrl")
    world.peer_with(west, allowedUrls=[f"{west.served_at}/other"])
    assert world.locate("/a/000")["west/cache-0"].url is None


def test_the_token_follows_no_redirect(refused, west, server):
    west.meddle = lambda *_: web.Response(status=307, headers={"Location": f"{server.url}/files/1/f?signed"})
    assert f"it redirects to {server.url}/files/1/f;" in refused("ForeignUrl")
    assert server.connections == 0


def test_a_token_that_is_refused_is_named_and_not_shown(refused, world, west):
    west.meddle = lambda request, _: web.json_response({"error": request.headers["Authorization"]}, status=401)
    assert "(Bearer [secret]); its token has expired" in refused("PeerDenied")
    west.meddle, west.is_readable = None, False
    assert "bind the token's account to the viewer role in space" in refused("PeerDenied")
    del world.secrets["west"]["token"]
    assert "the Secret west is missing, or has no token" in refused("PeerDenied")


def test_a_peer_is_trusted_by_its_own_ca_or_the_policys(refused, world, west):
    world.secrets["west"]["ca.crt"] = world.ca
    asked = len(west.requests)
    assert "put its CA in the Secret west as ca.crt" in refused("PeerUntrusted")
    world.secrets["west"]["ca.crt"] = "not PEM"
    assert "ca.crt in the Secret west has no certificate" in refused("PeerUntrusted")
    del world.secrets["west"]["ca.crt"]
    assert "is not trusted" in refused("PeerUntrusted")
    assert len(west.requests) == asked
    world.authority = west.ca
    world.govern(world.policy(sources={"caConfigMap": "site-ca"}))
    assert world.harvest().message == "read 1 file"


def test_a_peer_without_the_policy_or_its_inventory_says_so(refused, world, west):
    west.govern(copying(inventory={"enabled": False}))
    assert "the policy keeps no inventory" in refused("PeerNotFound")
    world.peer_with(west, policy="other")
    assert "there is no valid LotPolicy named 'other'" in world.harvest().message


def test_a_peer_that_is_down_or_too_slow_is_unreachable(refused, west, monkeypatch):
    monkeypatch.setattr(peer_api, "_ANSWER_SECONDS", 0)
    assert "an answer takes more than 0 s" in refused("PeerUnreachable")
    west.stop()
    assert "Connection refused" in (message := refused("PeerUnreachable"))
    assert refused("PeerUnreachable") == message, "or each failure would be written to the status"


def test_a_peer_cannot_fill_the_database(site_of, world):
    big = site_of("west-2", volumes=TWO)
    for folder in big.folders.values():
        folder.fill("/a", 6)
    big.come_to_rest()
    world.peer_with(big, maxFiles=11)
    assert "more than 11 files" in world.harvest().message
    assert (world.peer("west-2").reason, world.peer("west-2").files <= 11) == ("TooManyFiles", True)
    world.peer_with(big, maxFiles=12)
    assert not world.harvest().fault
    (big.folder.root / "a/000").unlink(), big.scan(), world.harvest()
    big.folder.write("/".join(itertools.repeat("x" * 250, 10))), big.scan()
    assert (world.harvest().fault, world.peer("west-2").files) == ("TooManyFiles", 11)
