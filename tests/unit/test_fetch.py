"""Prefetch from a server of the tests' own, and the inventory that vouches for it."""

import os
import threading

import pytest

from lotkeeper.manifests.sources import is_allowed
from lotkeeper.volume.protocol import Kind
from tests import origin
from tests.builders import MI, eventually, lot, pin
from tests.unit.folder import BLOCK, blocks, sized
from tests.unit.stage import Stage


@pytest.fixture
def server():
    with origin.Origin(("127.0.0.1", 0)) as running:
        threading.Thread(target=running.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        running.url = f"http://127.0.0.1:{running.server_port}"
        yield running
        running.shutdown()


def staged(database, tmp_path, server, source, *lots, capacity=10_000, **file):
    settings = sized(
        capacity,
        allowedSources=[f"{server.url}/files", f"{server.url}/redirect", "file:///a"],
        inventory={"enabled": True},
    )
    wanted = {"path": "/a/new/file", "source": source and source.replace("URL", server.url), **file}
    return Stage(database, tmp_path, settings, *lots, pin("work", files=[wanted]))


@pytest.mark.parametrize(
    ("source", "starts"),
    [
        (f"URL/files/{MI}/plain", [0]),
        (f"URL/files/{MI}/unsized", [0]),
        (f"URL/files/{MI}/flaky", [0, 0]),
        (f"URL/files/{MI}/cut", [0, MI // 2]),
        (f"URL/redirect?URL/files/{MI}/plain", [0, 0]),
        ("file:///a/original", []),
    ],
)
def test_a_file_appears_whole(database, tmp_path, server, source, starts):
    stage = staged(database, tmp_path, server, source, checksum=origin.checksum(MI), size="1Mi")
    stage.folder.write("/a/original").write_bytes(origin.content(MI))
    stage.settle()
    assert stage.round().pins["work"].reason == "Pinned"
    assert stage.folder.files() == {"/a/original", "/a/new/file"}
    assert (stage.folder.root / "a/new/file").read_bytes() == origin.content(MI)
    assert [start for _, start in server.requests] == starts


@pytest.mark.parametrize(
    ("source", "file", "cause"),
    [
        ("URL/files/9/x", {"checksum": origin.checksum(8)}, "the checksum is"),
        ("URL/files/9/x", {"size": 8}, "the source has 9 bytes"),
        ("URL/files/9/unsized", {"size": 8}, "more than the 8 bytes"),
        ("URL/redirect?URL/private", {}, "does not match the policy's allowedSources"),
        ("URL/redirect?file:///a/x", {}, "302"),
        ("file:///a/link", {}, "cannot read the source"),
        (f"URL/files/{2 * MI}/x", {}, "more than its 1Mi"),
        (None, {}, "the file is absent, and it has no source"),
    ],
)
def test_or_not_at_all(database, tmp_path, server, source, file, cause):
    stage = staged(database, tmp_path, server, source, lot("a", paths=["/a"], opportunistic="1Mi"), **file)
    (stage.folder.root / "a").mkdir()
    (stage.folder.root / "a/link").symlink_to("/etc/passwd")
    stage.settle()
    standing = stage.round().pins["work"]
    assert standing.reason == "FetchFailed"
    assert cause in standing.message
    assert stage.folder.files() == {"/a/link"}
    assert all(path != "/private" for path, _ in server.requests)


def test_a_fetch_never_writes_through_a_link(database, tmp_path, server):
    stage = staged(database, tmp_path, server, "URL/files/9/x")
    (tmp_path / "outside").mkdir()
    (stage.folder.root / "a").symlink_to(tmp_path / "outside")
    stage.settle()
    assert stage.round().pins["work"].reason == "FetchFailed"
    assert os.listdir(tmp_path / "outside") == []


def test_room_is_made_first_by_one_purge(database, tmp_path, server):
    stage = staged(database, tmp_path, server, f"URL/files/{blocks(10)}/x", capacity=100)
    stage.folder.fill("/junk", 85)
    stage.carry_out(stage.round().running[0].id)
    fetch = threading.Thread(target=stage.carry_out, args=(stage.round().running[0].id,))
    fetch.start()
    (purge,) = eventually(lambda: [run for run in stage.round().running if run.kind == Kind.PURGE])
    assert "/a/new/file" not in stage.folder.files()
    assert stage.carry_out(purge.id).freed() == (blocks(15), 15)
    assert not [run for run in stage.round().running if run.kind == Kind.PURGE]
    fetch.join()
    assert "/a/new/file" in stage.folder.files()


def test_a_repair_fetches_a_corrupt_pinned_file_again(database, tmp_path, server):
    stage = staged(database, tmp_path, server, f"URL/files/{BLOCK}/x", checksum=origin.checksum(BLOCK))
    stage.settle()
    file = stage.folder.write("/a/new/file")
    stage.carry_out(stage.begin(Kind.VALIDATE, checksums=True, repair=True))
    stage.settle()
    assert file.read_bytes() == origin.content(BLOCK)


@pytest.mark.parametrize(
    ("url", "allowed"),
    [
        ("https://origin.example/data/x?v=1", True),
        ("https://ORIGIN.example:443/data", True),
        ("https://origin.example/database", False),
        ("http://origin.example/data/x", False),
        ("https://origin.example:8443/data/x", False),
        ("https://origin.example.other.example/data/x", False),
        ("https://origin.example@other.example/data/x", False),
        ("https://origin.example/data/../x", False),
        ("https://origin.example/data/%2e%2e%2fx", False),
        ("https://origin.example/data/%252e%252e/x", False),
        ("https://origin.example/data/..;/x", False),
        ("file:///data/x", False),
    ],
)
def test_allowed_sources_match_whole_hosts_and_segments(url, allowed):
    assert is_allowed(url, ["https://origin.example/data/"]) == allowed
