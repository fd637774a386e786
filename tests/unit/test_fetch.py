"""Prefetch from a server of the tests' own, and the inventory that vouches for it."""

import os
import shutil
import threading
import time

import pytest
from sqlalchemy import select

from lotkeeper.clock import clock
from lotkeeper.keeper.snapshot import Volume
from lotkeeper.lots import stages
from lotkeeper.protocol import BatchFile, Confirm, Counted, NextTransfers, Replace, ReserveRoom, RunKind
from lotkeeper.store.models import TransferRow
from tests import origin
from tests.builders import MI, eventually, lot, pin
from tests.unit.folder import BLOCK, blocks, sized
from tests.unit.stage import TWO, Stage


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
        (f"URL/files/{MI}/staging", [0, 0]),
        (f"URL/files/{MI}/encoded", [0]),  # the checksum vouches for it
        (f"URL/files/{MI}/cut", [0, MI // 2]),
        (f"URL/redirect?URL/files/{MI}/plain", [0, 0]),
        ("file:///a/original", []),
    ],
)
def test_a_file_appears_whole(database, tmp_path, server, source, starts):
    stage = staged(database, tmp_path, server, source, checksum=origin.checksum(MI), size="1Mi")
    stage.folder.write("/a/original").write_bytes(origin.content(MI))
    stage.settle()
    assert stage.run_pass().pins["work"].reason == "Pinned"
    assert stage.folder.files() == {"/a/original", "/a/new/file"}
    assert (stage.folder.root / "a/new/file").read_bytes() == origin.content(MI)
    assert [start for _, start in server.requests] == starts


@pytest.mark.parametrize(
    ("source", "file", "cause"),
    [
        ("URL/files/9/x", {"checksum": origin.checksum(8)}, "the checksum is"),
        ("URL/files/9/x", {"size": 8}, "the source has 9 bytes"),
        ("URL/files/9/unsized", {"size": 8}, "more than the 8 bytes"),
        ("URL/files/9/none", {}, "answered 204 No Content, and not with the file"),
        ("URL/files/9/encoded", {}, "with Content-Encoding gzip"),
        ("URL/redirect?URL/private", {}, "does not match the policy's allowedSources"),
        ("URL/redirect?file:///a/x", {}, "a server may not name a file of the cache"),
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
    state = stage.run_pass().pins["work"]
    assert state.reason == "FetchFailed"
    assert cause in state.message
    assert stage.folder.files() == {"/a/link"}
    assert all(path != "/private" for path, _ in server.requests)


def test_a_fetch_never_writes_through_a_link(database, tmp_path, server):
    stage = staged(database, tmp_path, server, "URL/files/9/x")
    (tmp_path / "outside").mkdir()
    (stage.folder.root / "a").symlink_to(tmp_path / "outside")
    stage.settle()
    assert stage.run_pass().pins["work"].reason == "FetchFailed"
    assert os.listdir(tmp_path / "outside") == []


@pytest.mark.parametrize("lag", [0, 2000], ids=["at once", "by a pass that began before the fetch asked"])
def test_room_is_made_first_by_one_purge(database, tmp_path, server, lag):
    stage = staged(database, tmp_path, server, f"URL/files/{blocks(10)}/x", capacity=100)
    stage.folder.fill("/junk", 85)
    stage.carry_out(stage.run_pass().running[0].id)
    fetch = threading.Thread(target=stage.carry_out, args=(stage.run_pass().running[0].id,))
    fetch.start()
    (purge,) = eventually(lambda: [run for run in stage.run_pass(-lag).running if run.kind == RunKind.PURGE])
    assert "/a/new/file" not in stage.folder.files()
    assert stage.carry_out(purge.id).freed() == (blocks(15), 15)
    assert not [run for run in stage.run_pass().running if run.kind == RunKind.PURGE]
    fetch.join()
    assert "/a/new/file" in stage.folder.files()


def test_a_repair_fetches_a_corrupt_pinned_file_again(database, tmp_path, server):
    stage = staged(database, tmp_path, server, f"URL/files/{BLOCK}/x", checksum=origin.checksum(BLOCK))
    stage.settle()
    file = stage.folder.write("/a/new/file")
    stage.carry_out(stage.begin(RunKind.VALIDATE, checksums=True, repair=True))
    stage.settle()
    assert file.read_bytes() == origin.content(BLOCK)


def copying(stage_of, *more, size=BLOCK, capacity=100, file=None, **purge):
    """A pin wants /a/file, as a copy of a source that takes no room."""
    wanted = pin("work", files=[{"path": "/a/file", "source": "file:///source/file", **(file or {})}])
    policy = sized(capacity, allowedSources=["file:///"], purge={"keep": ["/source"], **purge})
    stage = stage_of(policy, wanted, *more)
    os.truncate(stage.folder.write("/source/file", 0), size)
    return stage


@pytest.mark.parametrize(("size", "left"), [(500, 30), (51, 30), (50, 0)])
def test_nobody_is_purged_for_a_file_that_cannot_fit(stage_of, size, left):
    stage = copying(stage_of, lot("safe", paths=["/safe"], dedicated=blocks(50)), size=blocks(size))
    stage.folder.write("/safe/f", 50), stage.folder.fill("/junk", 30)
    state = stage.side_by_side()
    assert sum("junk" in path for path in stage.folder.files()) == left
    assert ("no purge can make that much room" in state.message, state.is_ready) == (bool(left), not left)


def test_nor_for_one_that_does_not_tell_its_size(database, tmp_path, server):
    stage = staged(database, tmp_path, server, f"URL/files/{2 * MI}/unsized", capacity=400)
    files = stage.folder.fill("/junk", 3, size=100)
    assert "give the file's size" in stage.side_by_side().message
    assert stage.folder.files() == files


def test_a_pin_keeps_the_file_whose_blocks_take_it_above_the_cap(stage_of):
    capped = lot("a", paths=["/a"], dedicated=BLOCK + 1, opportunistic=0)
    stage = copying(stage_of, capped, size=BLOCK + 1, minAge="0s", enforceLimits=True)
    stage.settle()
    stage.purge()
    assert (stage.run_pass().pins["work"].reason, "/a/file" in stage.folder.files()) == ("Frozen", True)
    time.sleep(0.015)
    stage.folder.write("/a/file", 3)
    stage.scan()
    state = stage.run_pass().pins["work"]
    assert (state.reason, state.is_ready) == ("OverCap", False)
    assert "/a/file has changed since it was last within the cap" in state.message


@pytest.mark.parametrize("loss", ["removed", "another claim"])
def test_a_pin_is_not_ready_without_its_file_and_fetches_it_again(stage_of, loss):
    stage = copying(stage_of)
    stage.settle()
    (stage.folder.root / "a/file").unlink()
    if loss == "removed":
        stage.scan()
    else:
        stage.govern(*stage.manifests, volumes={"cache-0": Volume("cache-0", "new-uid")})
    assert stage.run_pass().pins["work"].reason == "Fetching"
    stage.settle()
    assert (stage.run_pass().pins["work"].reason, "/a/file" in stage.folder.files()) == ("Pinned", True)


@pytest.mark.parametrize(
    ("target", "file", "reason"),
    [("blob", {}, "Pinned"), ("blob", {"size": BLOCK}, "FetchFailed"), ("nothing", {}, "FetchFailed")],
)
def test_a_symlink_is_never_replaced(stage_of, target, file, reason):
    stage = copying(stage_of, file=file)
    stage.folder.write("/a/blob", 2)
    (link := stage.folder.root / "a/file").symlink_to(target)
    stage.settle()
    assert (stage.run_pass().pins["work"].reason, os.readlink(link)) == (reason, target)


def test_a_file_that_does_not_match_is_replaced_on_record(stage_of):
    stage = copying(stage_of, file={"size": BLOCK})
    file = stage.folder.write("/a/file", 2)
    stage.settle()
    (told,) = stage.why("/a/file")["deletions"]
    assert (file.stat().st_size, told["stage"], told["bytes"], told["certain"]) == (BLOCK, "Replaced", blocks(2), True)


def test_after_which_no_purge_may_go_by_the_volumes_count(stage_of):
    stage = copying(stage_of, file={"size": BLOCK})
    file = stage.folder.write("/a/file", 2)
    stage.scan(), stage.carry_out(stage.run_pass().running[0].id)
    stage.amend_volume(counted_from=clock())  # as a scan leaves it while another volume is purged
    stage.carry_out(stage.run_pass().running[0].id)
    assert (file.stat().st_size, stage.volume_row().counted_from) == (BLOCK, 0)


@pytest.mark.parametrize("moment", ["before", "during"])
@pytest.mark.parametrize(
    ("protection", "cause"),
    [
        ("keep", "purge.keep"),
        ("lock", "pinned or locked"),
        ("dryRun", "dryRun"),
        ("suspend", "suspend"),
        ("young", "being written"),
    ],
)
def test_unless_something_protects_it(stage_of, protection, cause, moment):
    stage, asked = copying(stage_of, file={"size": BLOCK}), []
    file = stage.folder.write("/a/file", 2)
    stage.scan(), stage.carry_out(stage.run_pass().running[0].id)

    def protect():
        purge = {"keep": {"keep": ["/source", "file"]}, "young": {"minAge": "2h"}}.get(protection, {protection: True})
        if protection == "lock":
            stage.lock("/a/file")
        else:
            stage.govern(sized(100, allowedSources=["file:///"], purge=purge), *stage.manifests[1:])

    (fetch,) = stage.run_pass().running
    stage.listen(asked.append)
    stage.carry_out(fetch.id, after={NextTransfers if moment == "before" else ReserveRoom: protect})
    assert cause in stage.run_pass().pins["work"].message
    assert (file.stat().st_size, stage.why("/a/file")["deletions"]) == (blocks(2), [])
    assert any(isinstance(request, ReserveRoom) for request in asked) == (moment == "during")
    assert stage.folder.files() == {"/a/file", "/source/file"}


def test_nor_while_a_purge_is_deleting_a_copy_of_it(stage_of):
    stage = stage_of(sized(100, allowedSources=["file:///"]), volumes=TWO)
    stage.folders[TWO[1]].write("/a/file", 95)
    file = stage.folder.write("/a/file", 2)
    stage.scan()
    refusals = []

    def ask_to_replace():
        stage.govern(*stage.manifests, pin("work", files=[{"path": "/a/file", "source": "file:///source"}]))
        stage.keep_pins()
        with stage.database.read() as session:
            transfer = session.scalars(select(TransferRow).filter_by(volume_id=stage.volume_row().id)).one()
        old = BatchFile("/a/file", "default", stages.Stage.REPLACED, blocks(2), 0, 0)
        refusals.append(stage.ask(stage.begin(RunKind.FETCH), Replace(transfer.id, 0, [old])))

    purge = stage.begin(volume=TWO[1])
    stage.carry_out(purge, TWO[1], after={Counted: stage.scan, Confirm: ask_to_replace})
    assert (refusals, file.exists()) == (["a purge is deleting a copy of it just now"], True)


@pytest.mark.parametrize("was_there", [False, True])
def test_what_a_writer_puts_there_during_the_fetch_stays(stage_of, monkeypatch, was_there):
    monkeypatch.setattr("lotkeeper.volume.fetching.transfer._PAUSES_SECONDS", (0,))
    stage = copying(stage_of, file={"size": BLOCK})
    if was_there:
        stage.folder.write("/a/file", 2)
    stage.carry_out(stage.run_pass().running[0].id)
    stage.carry_out(stage.run_pass().running[0].id, after={ReserveRoom: lambda: stage.folder.write("/a/file", age=0)})
    assert (stage.folder.root / "a/file").read_bytes() == b"x" * BLOCK
    assert (stage.run_pass().pins["work"].reason, stage.why("/a/file")["deletions"]) == ("Pinned", [])


def many(stage_of, server, count, *lots, size=BLOCK, capacity=10_000, **sources):
    files = [{"path": f"/a/{number}", "source": f"{server.url}/files/{size}/{number}"} for number in range(count)]
    return stage_of(sized(capacity, allowedSources=[server.url], sources=sources), pin("work", files=files), *lots)


@pytest.mark.parametrize("size", [0, BLOCK, MI])
def test_files_come_side_by_side_over_connections_that_are_kept(stage_of, server, size):
    server.delay = 0.1
    stage = many(stage_of, server, 24, size=size, connections=4)
    assert stage.side_by_side().reason == "Pinned"
    assert [(stage.folder.root / path[1:]).read_bytes() for path in stage.folder.files()] == [origin.content(size)] * 24
    assert (len(server.requests), server.connections) == (24, 4)


def test_together_they_stay_within_the_cap(stage_of, server):
    stage = many(stage_of, server, 30, lot("a", paths=["/a"], dedicated=blocks(11), opportunistic=0))
    assert "more than its 44Ki" in stage.side_by_side().message
    assert len(stage.folder.files()) == 11


def test_and_each_gets_the_room_that_a_purge_can_make(stage_of, server):
    stage = many(stage_of, server, 6, size=blocks(15), capacity=100)
    stage.folder.fill("/junk", 70)
    assert stage.side_by_side().reason == "Pinned"
    assert len(stage.folder.files()) == 6


def test_a_copy_waits_for_the_file_that_it_is_of_and_one_path_is_fetched_once(stage_of, server):
    server.delay = 0.1
    first = {"path": "/first", "source": f"{server.url}/files/9/x"}
    pins = pin("work", files=[first, {"path": "/second", "source": "file:///first"}]), pin("other", files=[first])
    stage = stage_of(sized(100, allowedSources=[server.url, "file:///"]), *pins)
    stage.settle()
    assert {state.reason for state in stage.run_pass().pins.values()} == {"Pinned"}
    assert (stage.folder.files(), len(server.requests)) == ({"/first", "/second"}, 1)


@pytest.mark.parametrize("mishap", ["removed", "moved", "cut short"])
def test_a_file_comes_to_its_path_whatever_happens_there_meanwhile(stage_of, server, monkeypatch, mishap):
    monkeypatch.setattr("lotkeeper.volume.fetching.transfer._PAUSES_SECONDS", (0,))
    stage = many(stage_of, server, 1, size=MI)
    folder = stage.folder.root / "a"
    left = {
        "removed": [lambda: shutil.rmtree(folder)],
        "moved": [lambda: folder.rename(stage.folder.root.parent / "elsewhere")],
        "cut short": [lambda: os.truncate(next(folder.iterdir()), 5)],
    }[mishap]
    real = os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: (real(descriptor), left and left.pop()()))
    stage.settle()
    assert stage.run_pass().pins["work"].is_ready
    assert (folder / "0").read_bytes() == origin.content(MI)
