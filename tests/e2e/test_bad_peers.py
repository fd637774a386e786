"""Peers that send nonsense, refuse the token or cannot be trusted, and a harvest that cannot start."""

from tests import impostor
from tests.builders import eventually, lot, manifest
from tests.e2e import servers
from tests.e2e.sites import as_peer, site_policy


def test_each_bad_peer_gives_its_cause_and_harms_nothing(spaces):
    site, other = spaces(), spaces()
    site.cache(), other.cache()
    files = site.fill("/kept", 2) | site.fill("/a", 1)
    other.apply(site_policy({}))
    servers.start_https(site, "impostor", program=impostor)
    servers.create_secret(site, "impostor", token="none")
    false = {"url": "https://impostor:8000", "namespace": "space", "secretName": "impostor"}
    false["allowedUrls"] = [false["url"]]
    peers = [false | {"name": name, "policy": name} for name in ("dots", "endless", "foreign")]
    peers.append(as_peer(other, "revoked", site))
    peers.append(as_peer(other, "untrusted", site, **{"ca.crt": servers.new_authority()}) | {"policy": "second"})
    other.kubectl("delete", "serviceaccount", f"{site.name}-revoked")
    mirror = lot("a", paths=["/a"], dedicated="9Mi", copies={"from": [peer["name"] for peer in peers]})
    sources = {"allowedSources": [false["url"]], "sources": {"caConfigMap": "site-ca"}}
    site.settle(site_policy({}, peers=peers, **sources), mirror)
    reasons = ["PeerInvalid", "PeerInvalid", "ForeignUrl", "PeerDenied", "PeerUntrusted"]
    eventually(lambda: [peer["reason"] for peer in site.status()["peers"]] == reasons, 180)
    message = site.expect("LotPolicy", "cache", "Harvested", "False", "PeerInvalid")
    causes = ("holds '..'", "might never end", "served at https://elsewhere", "token has expired", "is not trusted")
    assert [cause for cause in causes if cause not in message] == []
    site.expect("LotPolicy", "cache"), site.expect("Lot", "a", "Replicated", "False", "PeerAway")
    assert (site.files(), {peer["files"] for peer in site.status()["peers"]}) == (files, {0})
    assert "fix: check that the peer's url" in site.lotkeeper("doctor", check=False).stdout
    assert site.lotkeeper("peers", check=False).returncode == 1


def test_a_harvest_that_cannot_start_says_so_and_leaves_the_policy_ready(spaces):
    world = spaces()
    peer = {"name": "west", "url": "https://127.0.0.1:1", "namespace": "space", "policy": "cache", "secretName": "west"}
    world.apply(manifest("LotPolicy", "cache", {"peers": [peer], "job": {"nodeSelector": {"no": "node"}}}))
    assert "cannot start" in world.expect("LotPolicy", "cache", "Harvested", "False", "JobCannotStart")
    assert "an inventory of its peers" in world.expect("LotPolicy", "cache")
