"""Lots that mirror a peer's files, from its cache's own server."""

import asyncio
import os
import subprocess

import pytest
from aiohttp import web

from lotkeeper.lots.ownership import Caller
from lotkeeper.manifests.bundle import Bundle
from lotkeeper.manifests.documents import Document
from lotkeeper.protocol import NoteCopies
from tests.builders import lot
from tests.unit.copying import holders, letters, listed, once, rewrite, rot, state
from tests.unit.folder import BLOCK, blocks, cli
from tests.unit.stage import TWO, die
from tests.unit.stores import Hub

LARGE = 512  # blocks, which is enough to be resumed


def mirroring(dedicated=60, paths=("/a",), **copies):
    return lot("a", paths=paths, dedicated=blocks(dedicated), copies={"from": ["west"], **copies})


@pytest.fixture
def east_of(site_of, west):
    def make(*lots, volumes=("cache-0",), database=None, **spec):
        east = site_of("east", database, volumes=volumes)
        east.peer_with(west)
        east.authority = west.ca
        spec = {"allowedSources": [west.served_at], "sources": {"caConfigMap": "site-ca"}} | spec
        east.govern(east.policy(**spec), *(lots or [mirroring()]))
        return east

    return make


def catch_up(east, west, later=0):
    """Returns the state of the lot."""
    west.scan(), east.harvest(), east.come_to_rest(later)
    return state(east, later=later)


def downloads(west):
    return [request for request in west.requests if request.path.startswith("/served/")]


def detail(east):
    return east.review()["a"].examples[0].detail


def serving(west, respond):
    west.meddle = lambda request, _: respond(request) if request.path.startswith("/served/") else None


def test_a_folder_is_mirrored_and_then_copied_like_the_lots_own(east_of, west, database):
    inner = lot("inner", "a", paths=["/a/inner"])
    east = east_of(mirroring(paths=["/a", "!/a/out"], min=2), inner, volumes=TWO, database=database)
    files = west.folder.fill("/a/deep", 3, size=2) | west.folder.entry("/a/entry", 2) | {"/a/empty", "/a/é %2F?#'"}
    for path in ("/a/é %2F?#'", "/a/out/f", "/a/inner/f", "/ab/f"):
        west.folder.write(path)
    west.folder.write("/a/empty", 0)
    assert state(east) == "Scanning"
    assert catch_up(east, west) == "Replicated"
    assert [folder.files() for folder in east.folders.values()] == [files, files]
    for path in files:
        source, copy = ((site.folder.root / path[1:]).stat() for site in (west, east))
        assert (east.folder.read(path), copy.st_mtime_ns) == (
            west.folder.read(path),
            source.st_mtime_ns // 10**6 * 10**6,
        )
    assert len(downloads(west)) == len(files)
    assert all("Authorization" not in request.headers for request in downloads(west))
    assert east.come_to_rest() == [("scan", name) for name in TWO]


def test_a_peers_word_replaces_and_deletes_nothing(east_of, west):
    east = east_of(volumes=TWO)
    east.folders["cache-1"].write("/a/own"), west.folder.write("/a/own"), rewrite(west.folder, "/a/own", age=60)
    west.folder.write("/a/f"), west.folder.write("/a/gone")
    assert catch_up(east, west) == "Replicated"
    rewrite(west.folder, "/a/f", size=2), (west.folder.root / "a/gone").unlink()
    assert catch_up(east, west) == "Replicated"
    assert [letters(east, path).strip("-") for path in ("/a/own", "/a/f", "/a/gone")] == ["x", "x", "x"]
    east.ask_for(action="evict", path="/a"), east.come_to_rest()
    assert [letters(east, path).strip("-") for path in ("/a/own", "/a/f", "/a/gone")] == ["y", "y", ""]


@pytest.mark.parametrize("entry", [False, True])
def test_a_file_that_is_written_here_meanwhile_stays(east_of, west, entry):
    east, path = east_of(), "/a/e/deep/000" if entry else "/a/f"
    west.folder.entry("/a/e", 2) if entry else west.folder.write(path)
    east.come_to_rest(), west.scan(), east.harvest()
    serving(west, lambda _: (east.folder.write(path), rewrite(east.folder, path), None)[-1])
    east.run_jobs()
    west.meddle = None
    east.come_to_rest(60_000)
    assert (east.folder.files(), letters(east, path)) == ({path}, "y")


def test_a_peers_copy_makes_none_spare(east_of, west):
    east = east_of(mirroring(10) | {"spec": mirroring(10)["spec"] | {"counting": "Unique"}})
    west.folder.fill("/a", 5), west.scan(), west.ask_for(action="validate", checksums=True), west.run_jobs()
    catch_up(east, west)
    assert len({copy.checksum for copy in east.locate("/a/000").values()}) == 1
    east.folder.fill("/junk", 90, age=60), east.come_to_rest()
    assert len([path for path in east.folder.files() if path.startswith("/a/")]) == 5
    assert len(east.folder.files()) == 50


@pytest.mark.parametrize("is_same", [False, True])
def test_a_version_on_a_volume_that_has_left_is_not_replaced_when_it_returns(east_of, west, is_same):
    east = east_of(mirroring(min=2), volumes=TWO)
    for site in (east, west):
        os.utime(site.folder.write("/a/f"), (10**9, 10**9))
    east.come_to_rest()
    second = east.folders.pop("cache-1")
    east.govern(*east.manifests), (east.folder.root / "a/f").unlink()
    if not is_same:
        rewrite(west.folder, "/a/f")
    assert catch_up(east, west) == {"TooFewVolumes" if is_same else "VolumeAway": 1}
    east.folders["cache-1"] = second
    east.govern(*east.manifests), east.come_to_rest()
    assert (letters(east), state(east)) == ("xx", "Replicated")


@pytest.mark.parametrize("leaves", [False, True])
def test_the_files_of_an_entry_that_is_none_here_replace_no_copy(east_of, west, leaves):
    west.govern(west.policy(entries={"folders": ["/a/*"]}))
    east = east_of(mirroring(min=2), volumes=TWO)
    east.folder.fill("/a/e", 2), east.come_to_rest(), (east.folder.root / "a/e/000").unlink()
    second = east.folders.pop("cache-1") if leaves else east.folders["cache-1"]
    (second.root / "a/e/001").unlink(), west.folder.fill("/a/e", 3), rewrite(west.folder, "/a/e/000")
    east.govern(east.manifests[0], mirroring(min=1))
    assert catch_up(east, west) == {"VolumeAway" if leaves else "Conflict": 1}
    east.folders["cache-1"] = second
    east.govern(*east.manifests), east.come_to_rest()
    assert letters(east, "/a/e/000") == "-x"


@pytest.mark.parametrize(("dedicated", "junk", "short"), [(4, 0, {"OverQuota": 2}), (60, 85, {"NoRoom": 2})])
def test_it_stays_within_the_dedicated_bytes_and_below_the_high_mark(east_of, west, dedicated, junk, short):
    east = east_of(mirroring(dedicated))
    east.folder.fill("/junk", junk), west.folder.fill("/a", 6)
    assert catch_up(east, west) == short
    assert len(east.folder.files()) == junk + 4


def test_a_young_file_waits_and_an_expired_lot_gets_nothing(east_of, west):
    east = east_of(purge={"minAge": "1m"})
    west.folder.write("/a/f", age=0)
    assert catch_up(east, west) == {"BeingWritten": 1}
    expired = lot("a", paths=["/a"], dedicated="1Gi", life=(-30_000, -29_000, 1), copies={"from": ["west"]})
    east.govern(east.manifests[0], expired), east.come_to_rest(61_000)
    assert east.folder.files() == set()


def test_a_date_far_ahead_does_not_come_along(east_of, west):
    east = east_of()
    west.folder.write("/a/f", age=-(10**8))
    assert catch_up(east, west) == "Replicated"
    assert (east.folder.root / "a/f").stat().st_mtime <= (east.folder.root / "a/f").stat().st_ctime


@pytest.mark.parametrize("change", ["quota", "lot", "file", "peer", "own"])
def test_a_task_that_no_longer_holds_is_dropped(east_of, west, change):
    east = east_of(volumes=TWO)
    east.come_to_rest(), west.folder.write("/a/f"), west.scan(), east.harvest(), east.review()
    (task,) = listed(east).tasks
    assert (task.purpose, task.source, task.volume) == ("Peer", "west/cache-0", "cache-0")
    run = east.begin("copy")
    if change == "quota":
        east.govern(east.manifests[0], mirroring(0))
    elif change == "lot":
        east.govern(*east.manifests, lot("b", "a", paths=["/a/f"]))
    elif change == "own":
        east.folders["cache-1"].write("/a/f"), east.scan("cache-1")
    else:
        rewrite(west.folder, "/a/f"), west.scan()
        west.meddle = (lambda *_: web.Response(status=503)) if change == "peer" else None
        east.carry_out(next(each.id for each in east.run_pass(10**6).running if each.kind == "harvest"))
    east.carry_out(run)
    assert (east.folder.files(), downloads(west)) == (set(), [])


def test_only_allowed_sources_are_asked(east_of, west, server):
    east = east_of(allowedSources=[f"{west.served_at}/cache-0/a/open"])
    west.folder.write("/a/open/f"), west.folder.write("/a/closed")
    serving(west, lambda _: web.Response(status=302, headers={"Location": f"{server.url}/files/4096/f"}))
    assert catch_up(east, west) == {"CopyFailed": 1, "NotFetchable": 1}
    assert all("does not match the policy's allowedSources" in each.detail for each in east.review()["a"].examples)
    assert ([request.path for request in downloads(west)], server.connections) == (["/served/cache-0/a/open/f"], 0)


def test_a_credential_is_sent_and_only_its_secret_is_mounted(east_of, west):
    credentials = [
        {"prefix": f"{west.served_at}/cache-0/a", "secretName": "reader", "paths": ["/a"]},
        {"prefix": "https://other.example", "secretName": "other", "paths": ["/"]},
    ]
    east = east_of(sources={"caConfigMap": "site-ca", "credentials": credentials})
    east.secrets["reader"] = {"token": "t0ken"}
    west.folder.write("/a/f")
    serving(west, lambda request: web.Response(status=403, reason=request.headers["Authorization"]))
    east.come_to_rest(), west.scan(), east.harvest(), east.review()
    (run,) = east.run_pass().running
    assert run.task.secrets == ["reader"]
    east.carry_out(run.id)
    assert "answered 403 Bearer [secret]; check the Secret reader" in detail(east)


def endless(_):
    async def pieces():
        while True:
            yield b"x" * 2**16
            await asyncio.sleep(0)  # or the server may never learn that the client has gone

    return web.Response(body=pieces())


def cut_short(_):
    async def pieces():
        yield b"x"

    return web.Response(body=pieces())


@pytest.mark.parametrize(
    ("respond", "words"),
    [
        (lambda _: web.Response(status=404), "answered 404"),
        (lambda _: web.Response(status=503), "answered 503"),
        (lambda _: web.Response(text="<html>Sign in"), "with another length than it lists"),
        (lambda _: web.Response(body=b"x" * BLOCK, headers={"Content-Encoding": "gzip"}), "with another length"),
        (lambda _: web.Response(body=b"y" * BLOCK), "with another checksum than it lists"),
        (endless, "with another length"),
        (cut_short, "ends after 1 of 4096 bytes"),
    ],
)
def test_what_is_not_the_listed_file_is_not_kept_and_is_tried_again(east_of, west, respond, words):
    east = east_of()
    west.folder.write("/a/f"), west.scan(), west.ask_for(action="validate", checksums=True), west.run_jobs()
    serving(west, respond)
    assert (catch_up(east, west), east.folder.files()) == ({"CopyFailed": 1}, set())
    assert words in detail(east)
    west.meddle = None
    assert catch_up(east, west, 11_000) == "Replicated"


def test_a_server_that_is_down_is_named(east_of, west):
    east = east_of()
    east.come_to_rest(), west.folder.fill("/a", 2), west.scan(), east.harvest(), west.stop()
    east.come_to_rest()
    assert state(east) == {"CopyFailed": 2}
    assert f"{west.served_at}/cache-0 cannot be reached" in detail(east)


@pytest.mark.parametrize("has_checksum", [False, True])
@pytest.mark.parametrize("changes", [False, True])
def test_a_large_file_that_breaks_off_is_never_spliced_of_two_versions(east_of, west, has_checksum, changes):
    roomy = {"capacity": 10**4, "high": 9000, "low": 5000}
    west.govern(west.policy(**roomy))
    east = east_of(mirroring(LARGE), **roomy)
    west.folder.write("/a/f", LARGE), west.scan()
    if has_checksum:
        west.ask_for(action="validate", checksums=True), west.run_jobs()

    def half(_):
        async def pieces():
            yield b"x" * blocks(LARGE // 2)

        west.meddle = None
        if changes:
            rot(west.folder, "/a/f")
        return web.Response(body=pieces())

    serving(west, half)
    assert catch_up(east, west) == ({"CopyFailed": 1} if changes and not has_checksum else "Replicated")
    assert downloads(west)[1].headers.get("Range") == (f"bytes={blocks(LARGE // 2)}-" if has_checksum else None)
    assert [set(east.folder.read(path)) for path in east.folder.files()] in ([], [{ord("x")}])


def test_a_run_that_dies_before_it_has_told_loses_nothing(east_of, west):
    east = east_of()
    files = west.folder.fill("/a", 2) | west.folder.entry("/a/e", 2)
    east.come_to_rest(), west.scan(), east.harvest(), east.run_jobs(before={NoteCopies: once(die)})
    assert (catch_up(east, west), east.folder.files()) == ("Replicated", files)


def test_a_peer_that_is_away_or_unknown_is_the_lots_reason(east_of, west):
    east = east_of()
    west.folder.write("/a/f"), west.amend_volume(has_pod=False)
    assert catch_up(east, west) == {"PeerAway": 1}
    west.amend_volume(has_pod=True)
    assert catch_up(east, west) == "Replicated"
    west.lose_database(), east.harvest()
    assert state(east) == "Scanning"
    west.stop(), east.harvest()
    assert (state(east), "does not answer" in east.review()["a"].message) == ("PeerAway", True)
    east.govern(east.manifests[0], lot("a", paths=["/a"], copies={"from": ["north"]}))
    assert "the policy has no peer named north" in east.review()["a"].message
    east.folder.govern(*east.manifests)
    assert "a mirrors north, which is no peer" in "".join(cli("check", "-f", east.folder.manifests)[1:])


def test_only_the_peers_that_a_lot_names_are_mirrored(east_of, site_of, west):
    north, east = site_of("north"), east_of()
    north.folder.write("/a/f"), north.folder.write("/b/f"), north.scan(), east.peer_with(west, north)
    east.authority += north.ca
    spec = {"allowedSources": [north.served_at], "sources": {"caConfigMap": "site-ca"}}
    east.govern(east.policy(**spec), mirroring(), lot("b", paths=["/b"], dedicated="1Gi", copies={"from": ["north"]}))
    assert (catch_up(east, west), east.folder.files()) == ("Replicated", {"/b/f"})


def test_an_entry_comes_whole_or_not_at_all(east_of, west):
    east = east_of()
    files = west.folder.entry("/a/e", 3)
    serving(west, lambda request: web.Response(status=404) if request.path.endswith("002") else None)
    assert (catch_up(east, west), east.folder.files()) == ({"CopyFailed": 1}, set())
    west.meddle = None
    assert (catch_up(east, west, 11_000), east.folder.files()) == ("Replicated", files)
    west.folder.write("/a/e/more")
    assert (catch_up(east, west), east.folder.files()) == ("Replicated", files)


def test_files_that_have_become_an_entry_are_completed(east_of, west):
    east = east_of(volumes=TWO)
    west.folder.write("/a/e/first"), catch_up(east, west)
    files = west.folder.entry("/a/e", 2) | {"/a/e/first"}
    assert (catch_up(east, west), east.folder.files()) == ("Replicated", files)


def test_an_entry_that_only_one_site_knows_is_fetched_once_or_reported(east_of, west):
    west.govern(west.policy(entries={"folders": ["/a/theirs"]}))
    east = east_of(entries={"folders": ["/a/ours"]})
    files = west.folder.fill("/a/theirs", 2) | east.folder.fill("/a/ours", 1)
    west.folder.write("/a/ours/more")
    assert (catch_up(east, west), east.folder.files(), len(downloads(west))) == ({"Conflict": 1}, files, 2)
    assert "give both policies the same entries" in detail(east)


def test_an_entry_that_cannot_come_whole_is_reported(east_of, west):
    east = east_of(mirroring(paths=["/", "!/split/part"]))
    Hub(west.folder).add("org", 9000), west.folder.entry("/split", 1), west.folder.entry("/linked", 1)
    (link := west.folder.root / "linked/link").symlink_to("deep/000")
    os.utime(link, (0, 0), follow_symlinks=False)
    catch_up(east, west)
    details = {each.path: each.detail for each in east.review()["a"].examples}
    assert "has parts outside its folder" in details["/models--org--model/"]
    assert "would belong to default" in details["/split/"]
    assert "is a symlink" in details["/linked/"]
    assert east.folder.files() <= {"/blobs/.huggingface-shared-blobs"}


def test_a_git_repository_with_packed_refs_works(east_of, west, tmp_path):
    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.run(["git", *identity, *map(str, arguments)], check=True, capture_output=True).stdout

    git("init", "--template=", work := tmp_path / "work"), git("-C", work, "commit", "--allow-empty", "-m", "first")
    git("clone", "--template=", "--bare", "--no-hardlinks", work, west.folder.root / "a/repo.git")
    east = east_of()
    assert catch_up(east, west, 3000) == "Replicated"
    assert git("--git-dir", east.folder.root / "a/repo.git", "log", "--format=%s") == b"first\n"


def test_a_bucket_takes_a_peers_files(east_of, west, bucket):
    east = east_of(
        mirroring(volumeSelector={"matchLabels": {"kind": "bucket"}}),
        buckets=[bucket.volume(labels={"kind": "bucket"})],
    )
    files = west.folder.fill("/a", 2) | west.folder.entry("/a/e", 2)
    assert (catch_up(east, west), bucket.files(), holders(east, "/a")) == ("Replicated", files, [])


@pytest.mark.parametrize(
    ("old", "new", "field"),
    [
        ({}, {"from": ["west"]}, "spec.copies.from"),
        ({"from": ["west"]}, {"from": ["north", "west"]}, "spec.copies.from"),
        ({"from": ["west"], "path": "/a/open"}, {"from": ["west"]}, "spec.paths"),
        ({"from": ["west"]}, {"from": ["west"], "path": "/a/open"}, None),
        ({"from": ["north", "west"]}, {"from": ["west"], "min": 2}, None),
    ],
)
def test_only_an_administrator_has_more_mirrored(west, old, new, field):
    def cache(path="/a", **copies):
        manifests = [west.policy(), lot("top", paths=["/"]), lot("a", "top", paths=[path], copies=copies)]
        return Bundle(map(Document, manifests)).caches[0]

    def fields(caller):
        return [each.violation.field for each in cache(**new).violations(0, cache(**old), caller)]

    assert (fields(Caller("owner")), fields(Caller("root", administrator=True))) == ([field] if field else [], [])
