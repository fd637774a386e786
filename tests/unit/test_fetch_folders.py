"""Folders from real S3 and XRootD servers, and from the volume: whole or not at all, whatever happens meanwhile."""

import errno
import os
import shutil
import uuid

import pytest

from lotkeeper import Caller
from lotkeeper.lots.violations import Rejected
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.protocol import ListFolder
from lotkeeper.volume.fetching import folder_download, listing, transfer
from lotkeeper.volume.fetching.sources.base import Address, FetchFailed, SourceFile
from lotkeeper.volume.storage.posix_folder import PosixFolder
from tests import origin
from tests.builders import MI, lot, pin
from tests.s3 import KEYS
from tests.unit.folder import BLOCK, blocks, failing, sized
from tests.unit.stage import Stage, heard

CONTENTS = {"a": b"first", "b/empty": b"", "b/deep/ü +%41": origin.content(MI), "c": b"last"}
NIGHT = "/astro/night"


class Died(BaseException):
    pass


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(transfer, "_PAUSES_SECONDS", (0, 0))


@pytest.fixture
def from_s3(stage_of, s3):
    def make(*manifests, contents=CONTENTS, connections=1, capacity=9999, make_stage=stage_of):
        prefix = uuid.uuid4().hex
        credential = {"prefix": "s3://cold", "endpoint": s3.endpoint, "secretName": "cold", "paths": ["/astro"]}
        sources = {"credentials": [credential], "connections": connections}
        settings = sized(capacity, allowedSources=["s3://cold"], sources=sources, purge={"minAge": "0s"})
        wanted = pin("work", paths=[{"path": NIGHT, "source": s3.put(prefix, contents) + "/"}])
        stage = make_stage(settings, wanted, *manifests)
        stage.secrets = {"cold": KEYS}
        stage.put = lambda more: s3.put(prefix, more)
        return stage

    return make


def in_cache(stage, top=NIGHT):
    """All that is on the volume, which must be below the top."""
    return {path.removeprefix(f"{top}/"): (stage.folder.root / path[1:]).read_bytes() for path in stage.folder.files()}


def outcome(stage):
    stage.settle()
    return stage.run_pass().pins["work"]


def is_whole(stage):
    return outcome(stage).is_ready and in_cache(stage) == CONTENTS and not list(stage.folder.root.rglob(".lot*"))


def at_file(monkeypatch, name, action, times=1):
    """Acts just before the fetch writes the file of that name."""
    real, left = PosixFolder.open_to_write, [action] * times

    def open_to_write(folder, written, offset):
        if written == name and left:
            left.pop()()
        return real(folder, written, offset)

    monkeypatch.setattr(PosixFolder, "open_to_write", open_to_write)


def die():
    raise Died


def hidden(stage):
    (found,) = stage.folder.root.rglob(".lotkeeper-*")
    return found


@pytest.mark.parametrize("connections", [1, 4])
def test_a_folder_comes_from_a_bucket(from_s3, database, tmp_path, connections):
    stage = from_s3(connections=connections, make_stage=lambda *manifests: Stage(database, tmp_path, *manifests))
    stage.put({"b/marker/": b""})
    assert is_whole(stage)
    (done,) = outcome(stage).transfers
    assert (done.bytes_done, done.files) == (MI + 9, 4)


def test_more_files_than_one_page_or_one_request_holds(from_s3, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.fetching.folder.PATH_BUDGET", 10_000)
    contents = {f"{number % 7}/{number}": b"%d" % number for number in range(1100)}
    stage = from_s3(contents=contents, connections=16)
    requests = heard(stage, ListFolder)
    assert outcome(stage).is_ready
    assert in_cache(stage) == contents
    assert len(requests) > 1
    assert [file.name for request in requests for file in request.files] == sorted(contents)


@pytest.mark.parametrize(("top", "place"), [("/astro", "astro"), (NIGHT, "astro/night")])
def test_it_is_put_together_under_a_hidden_name_in_its_own_lot(from_s3, monkeypatch, top, place):
    stage = from_s3(lot("astro", paths=[top]))
    seen = []
    at_file(monkeypatch, "c", lambda: seen.append((hidden(stage), stage.folder.files())))
    assert is_whole(stage)
    ((folder, files),) = seen
    assert folder.parent == stage.folder.root / place
    assert len(files) == 3
    assert all(".lotkeeper-" in path for path in files)


def test_a_folder_that_is_there_gains_what_it_lacks_and_stays_the_same_folder(from_s3):
    stage = from_s3()
    stage.folder.write(f"{NIGHT}/a").write_bytes(b"mine!")
    stage.folder.write(f"{NIGHT}/b/own").write_bytes(b"own")
    inode = (stage.folder.root / NIGHT[1:]).stat().st_ino
    assert outcome(stage).is_ready
    assert in_cache(stage) == CONTENTS | {"a": b"mine!", "b/own": b"own"}
    assert (stage.folder.root / NIGHT[1:]).stat().st_ino == inode


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        (f"{NIGHT}/a", "/astro/night/a is there, and is not the source's file of 5 bytes"),
        (f"{NIGHT}/b", "/astro/night/b is a folder on one side and a file on the other"),
        (f"{NIGHT}/c/x", "/astro/night/c is a folder on one side and a file on the other"),
        (NIGHT, "a file or symlink has that name"),
    ],
)
def test_nothing_is_replaced(from_s3, path, cause):
    stage = from_s3()
    stage.folder.write(path).write_bytes(b"another's")
    assert cause in outcome(stage).message
    assert (stage.folder.root / path[1:]).read_bytes() == b"another's"
    assert not list(stage.folder.root.rglob(".lot*"))


def test_no_link_leads_it_out_of_its_folder(from_s3):
    stage = from_s3()
    stage.folder.write("/bio/x")
    stage.folder.write(f"{NIGHT}/own").with_name("b").symlink_to("../../bio")
    assert outcome(stage).reason == "FetchFailed"
    assert os.listdir(stage.folder.root / "bio") == ["x"]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([], "no folder with files"),
        (["../x"], "no path of a file"),
        (["a//b"], "no path of a file"),
        (["/etc/x"], "no path of a file"),
        (["a\0"], "no path of a file"),
        (["a", "a/b/c"], "both a file and a folder"),
        (["lost+found/x"], "keep for themselves"),
        (["a/.snapshot/x"], "keep for themselves"),
        (["ü" * 128], "too long"),
        (["a/" * 2040 + "a"], "too long"),
        (list("abcd"), "more than 3 files"),
    ],
)
def test_names_that_cannot_be_files_fail_the_folder(monkeypatch, names, cause):
    monkeypatch.setattr(listing, "MOST_FOLDER_FILES", 3)
    with pytest.raises(FetchFailed, match=cause):
        listing.checked_listing(Address("s3://cold/x", None, NIGHT, None), [SourceFile(name, 1, "") for name in names])


def test_nothing_is_written_into_anothers_lot(from_s3):
    mine, theirs = lot("astro", paths=["/astro"], owner="me"), lot("other", paths=[f"{NIGHT}/b"], owner="them")
    stage = from_s3(mine, theirs)
    stage.pins = [stage.pins[0]._replace(author=Caller("me"))]
    assert "would be in the lot other, which is another's" in outcome(stage).message
    assert not stage.folder.files()


def test_a_folder_above_the_cap_is_not_begun(from_s3):
    contents = {str(number): b"x" for number in range(12)}
    stage = from_s3(lot("astro", paths=["/astro"], dedicated=blocks(11), opportunistic=0), contents=contents)
    assert "would hold 48Ki, more than its 44Ki" in outcome(stage).message
    assert not stage.folder.files()


def test_one_purge_makes_room_for_the_whole_folder(from_s3):
    stage = from_s3(contents={str(number): b"x" * BLOCK for number in range(20)}, capacity=50, connections=4)
    stage.folder.fill("/junk", 40)
    assert stage.side_by_side().is_ready
    assert sum(path.startswith(NIGHT) for path in stage.folder.files()) == 20
    assert len(stage.folder.files()) <= 40


@pytest.mark.parametrize("top", ["/astro", NIGHT])
def test_a_job_that_dies_is_taken_up_where_it_was(from_s3, monkeypatch, top):
    stage = from_s3(lot("astro", paths=[top]))
    at_file(monkeypatch, "c", die)
    with pytest.raises(Died):
        stage.settle()
    (hidden(stage) / "a").write_bytes(b"kept!")
    (hidden(stage) / "b/deep/ü +%41").write_bytes(b"begun")
    assert outcome(stage).is_ready
    assert in_cache(stage) == CONTENTS | {"a": b"kept!", "b/deep/ü +%41": b"begun" + origin.content(MI)[5:]}


@pytest.mark.parametrize(("is_there", "step"), [(False, 1), (False, 2), (True, 1), (True, 2), (True, 3)])
def test_a_job_that_dies_while_it_moves_the_files_is_finished_too(from_s3, monkeypatch, step, is_there):
    stage = from_s3(lot("astro", paths=[NIGHT]))
    if is_there:
        (stage.folder.root / NIGHT[1:]).mkdir(parents=True)
    steps = iter(range(step - 1))

    def dying(real):
        def call(*arguments, **options):
            real(*arguments, **options)
            if next(steps, None) is None:
                die()

        return call

    with monkeypatch.context() as patched:
        for name in ("rename", "link"):
            patched.setattr(os, name, dying(getattr(os, name)))
        with pytest.raises(Died):
            stage.settle()
    assert is_whole(stage)


def test_a_source_that_has_changed_since_is_begun_anew(from_s3, monkeypatch):
    stage = from_s3()
    at_file(monkeypatch, "c", die)
    with pytest.raises(Died):
        stage.settle()
    stage.put({"a": b"newer"})
    assert outcome(stage).is_ready
    assert in_cache(stage) == CONTENTS | {"a": b"newer"}


def test_a_file_that_grows_at_the_source_meanwhile_is_fetched_as_it_then_is(from_s3, monkeypatch):
    stage = from_s3()
    at_file(monkeypatch, "a", lambda: stage.put({"c": b"far longer"}))
    assert outcome(stage).is_ready
    assert in_cache(stage) == CONTENTS | {"c": b"far longer"}


def test_no_purge_takes_it_while_its_fetch_is_open_and_the_next_does_when_its_pin_is_gone(from_s3, monkeypatch):
    stage = from_s3()
    at_file(monkeypatch, "c", die)
    with pytest.raises(Died):
        stage.settle()
    assert stage.purge(evict_path="/astro", evict_lots=["default"]).taken == stage.purge().taken == {}
    assert len(stage.folder.files()) == 3
    stage.govern(stage.manifests[0])
    stage.keep_pins()
    assert list(stage.purge().taken["default"]) == ["Leftover"]
    assert not list(stage.folder.root.rglob(".lot*"))


def test_a_pin_that_ends_stops_its_fetch_and_leaves_nothing(from_s3, monkeypatch):
    monkeypatch.setattr(folder_download, "TELL_SECONDS", -1)
    stage = from_s3(connections=2)

    def end():
        stage.pins = []
        stage.keep_pins()

    at_file(monkeypatch, "a", end)
    stage.settle()
    assert not stage.folder.files()


@pytest.mark.parametrize("mishap", ["removed", "emptied", "moved", "cut short", "written to"])
def test_it_finishes_whatever_happens_to_its_destination(from_s3, monkeypatch, mishap):
    stage = from_s3()
    root = stage.folder.root
    actions = {
        "removed": lambda: shutil.rmtree(root / "astro"),
        "emptied": lambda: (hidden(stage) / "a").unlink(),
        "moved": lambda: (root / "astro").rename(root.parent / "elsewhere"),
        "cut short": lambda: (hidden(stage) / "a").write_bytes(b"fi"),
        "written to": lambda: stage.folder.write(f"{NIGHT}/c").write_bytes(b"last"),
    }
    at_file(monkeypatch, "c", actions[mishap])
    assert is_whole(stage)


@pytest.mark.parametrize(
    ("code", "cause"),
    [(errno.ENOSPC, "No space left on device"), (errno.EROFS, "Read-only file system"), (errno.EACCES, "cannot read")],
)
@pytest.mark.parametrize("connections", [1, 4])
def test_or_fails_with_the_true_cause_and_leaves_nothing(from_s3, monkeypatch, code, cause, connections):
    stage = from_s3(connections=connections)
    at_file(monkeypatch, "c", failing(code), times=99)
    assert cause in outcome(stage).message
    assert not stage.folder.files()


def test_a_fault_that_passes_costs_only_that_file_an_attempt(from_s3, monkeypatch):
    stage = from_s3()
    for name in ("a", "empty", "c"):
        at_file(monkeypatch, name, failing(errno.EIO), times=2)
    assert is_whole(stage)


def test_a_file_that_a_scan_finds_gone_is_fetched_again(from_s3):
    stage = from_s3()
    assert is_whole(stage)
    (stage.folder.root / NIGHT[1:] / "b/empty").unlink()
    stage.scan()
    assert stage.run_pass().pins["work"].reason == "Fetching"
    assert is_whole(stage)


def copying(stage_of, *manifests, source="file:///old"):
    return stage_of(
        sized(9999, allowedSources=["file:///"]), pin("work", paths=[{"path": NIGHT, "source": source}]), *manifests
    )


def test_a_folder_is_copied_within_the_volume(stage_of):
    stage = copying(stage_of)
    for name, content in CONTENTS.items():
        stage.folder.write(f"/old/{name}").write_bytes(content)
    assert outcome(stage).is_ready
    shutil.rmtree(stage.folder.root / "old")
    assert in_cache(stage) == CONTENTS


def test_a_copy_takes_no_link_and_nothing_of_anothers_lot(stage_of):
    lots = lot("mine", paths=["/astro", "/old"], owner="me"), lot("theirs", paths=["/old/secret"], owner="them")
    stage = copying(stage_of, *lots)
    stage.folder.write("/old/secret/x").parent.with_name("link").symlink_to("secret/x")
    assert "/old/link is no regular file" in outcome(stage).message
    stage.pins = [stage.pins[0]._replace(author=Caller("me"))]
    assert "some of /old is in the lot theirs, which me does not own" in outcome(stage).message


@pytest.mark.parametrize(
    ("source", "fix"),
    [("https://origin/data/", "under spec.files"), ("file:///astro", "beside it"), (f"file://{NIGHT}/x", "beside it")],
)
def test_a_source_that_is_no_folder_to_fetch_is_refused(source, fix):
    with pytest.raises(Rejected, match=rf"paths\[0\].source: .*{fix}"):
        parse(PinSpec, pin("work", paths=[{"path": NIGHT, "source": source}])["spec"])


def from_xrootd(stage_of, *allowed):
    settings = sized(9999, allowedSources=["root://127.0.0.1", *allowed])
    return stage_of(settings, pin("work", paths=[{"path": NIGHT, "source": "root://127.0.0.1//data"}]))


def test_a_folder_comes_from_xrootd(stage_of, xrootd):
    # More than the references to True that the binding may lose.
    contents = CONTENTS | {f"many/{number}": b"x" for number in range(2500)}
    xrootd.serve("origin", 1094, {f"/data/{name}": content for name, content in contents.items()})
    stage = from_xrootd(stage_of)
    assert xrootd.call(lambda: outcome(stage).message) == "no purge takes its files"
    assert in_cache(stage) == contents


@pytest.mark.parametrize("ports", [(1101, 1102), (1101,)])
def test_a_redirectors_folder_is_gathered_from_all_its_servers_or_not_at_all(stage_of, xrootd, ports):
    cluster = "all.manager 127.0.0.1:1213\ncms.delay startup 1 lookup 1 servers 2\ncms.space min 1m 2m\n"
    xrootd.start("front", xrootd.serve("front", 1094, {}, f"all.role manager\n{cluster}"), "cmsd")
    for port, names in ((1101, ["a", "b/empty"]), (1102, ["b/deep/ü +%41", "c"])):
        part = {f"/data/{name}": CONTENTS[name] for name in names}
        xrootd.start(f"s{port}", xrootd.serve(f"s{port}", port, part, f"all.role server\n{cluster}"), "cmsd")
    stage = from_xrootd(stage_of, *(f"root://127.0.0.1:{port}" for port in ports))
    message = xrootd.call(lambda: outcome(stage).message)
    assert in_cache(stage) == (CONTENTS if len(ports) == 2 else {}), message
    assert len(ports) == 2 or "root://127.0.0.1:1102//data, which does not match the policy's allowedSources" in message
