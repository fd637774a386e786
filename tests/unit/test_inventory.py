"""The inventory of one folder."""

import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from lotkeeper.keeper.queries import files as file_queries
from lotkeeper.keeper.queries import history
from lotkeeper.protocol import AwaitCounts, Confirm, Counted, MergeBuckets, PurgeGoal, RunKind
from lotkeeper.store import inventory
from tests.builders import lot, pin
from tests.unit.folder import BLOCK, blocks, sized
from tests.unit.stage import TWO, Stage

ENABLED = {"inventory": {"enabled": True}}


def test_a_scan_sends_only_what_differs_and_a_purge_keeps_it_true(database, tmp_path):
    stage, sent = Stage(database, tmp_path, sized(300, low=250, **ENABLED)), []
    stage.folder.fill("/a", 150), stage.folder.fill("/a\udcff/b", 150, age=9000)
    stage.scan()
    ask = stage.ask
    stage.ask = lambda run, request: (
        sent.extend(getattr(request, "files", ()) if isinstance(request, MergeBuckets) else ()),
        ask(run, request),
    )[1]
    stage.scan()
    assert sent == []
    stage.folder.write("/a/000", size=2)
    stage.purge()
    assert [file.path for file in sent] == ["/a/000"]
    with database.read() as session:
        sizes = file_queries.folder_sizes(session, stage.snapshot, "/").to_json()
        assert file_queries.folder_sizes(session, stage.snapshot, "/a").to_json()["objects"] == 150
        assert stage.locate("/a\udcff/b/000") == {}
    assert sizes["folders"] == {
        "/a": {"bytes": blocks(151), "objects": 150},
        "/a\udcff": {"bytes": blocks(99), "objects": 99},
    }


def test_validate_reports_until_it_repairs(folder):
    def findings(*flags, code=1):
        return {each["path"]: each["kind"] for each in folder.answer("validate", *flags, code=code)["findings"]}

    folder.govern(sized(99, **ENABLED))
    folder.fill("/a", 4)
    folder.answer("scan")
    assert findings("--checksums", code=0) == {}
    folder.write("/a/added"), (folder.root / "a/000").unlink(), os.truncate(folder.root / "a/001", 5)
    before = (rotten := folder.root / "a/002").stat()
    rotten.write_bytes(b"y" * BLOCK)
    os.utime(rotten, ns=(before.st_atime_ns, before.st_mtime_ns))
    changes = {"/a/added": "unknown", "/a/000": "missing", "/a/001": "resized"}
    assert findings() == changes
    assert findings("--checksums") == findings("--checksums", "--repair", code=0) == changes | {"/a/002": "corrupt"}
    assert findings("--checksums", code=0) == {}
    assert folder.files() == {"/a/added", "/a/001", "/a/003"}
    assert (folder.root / "a/003").stat().st_atime < before.st_atime + 10, "reading a checksum is no use of the file"
    assert folder.answer("locate", "/a/003")["copies"][0]["checksum"].startswith("sha256:")
    assert folder.cli("locate", "/a/002").code == 1
    assert folder.answer("du", "/a")["objects"] == 3


def rot(file):
    before = file.stat()
    file.write_bytes(b"y" * before.st_size)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def repair(stage, **hooks):
    return stage.carry_out(stage.begin(RunKind.VALIDATE, checksums=True, repair=True), **hooks)


def with_checksums(stage):
    stage.scan()
    stage.carry_out(stage.begin(RunKind.VALIDATE, checksums=True))
    return stage


def test_a_file_that_was_rewritten_is_not_corrupt(stage_of):
    stage = stage_of(sized(99, **ENABLED))
    file = stage.folder.write("/index", age=9000)
    with_checksums(stage)
    file.write_bytes(b"y" * BLOCK)
    os.utime(file, (time.time() - 5000,) * 2)
    for expected in ({"rewritten": 1}, {}):
        stage.carry_out(run := stage.begin(RunKind.VALIDATE, checksums=True, repair=True))
        with stage.database.read() as session:
            assert (history.run(session, stage.snapshot, run).to_json()["counts"], file.exists()) == (expected, True)


def test_a_repair_leaves_what_is_protected_or_has_changed(stage_of):
    stage = stage_of(sized(99, purge={"keep": ["kept"]}, **ENABLED), pin("work", "/pinned"))
    files = [stage.folder.write(name) for name in ("kept", "pinned", "locked", "changed", "gone", "corrupt")]
    files.append(stage.folder.write("young", age=5))
    with_checksums(stage).keep_pins()
    for file in files:
        rot(file)
    meanwhile = {Counted: lambda: (stage.lock("/locked"), os.utime(files[3], (1, 1)), files[4].unlink())}
    asked = []
    stage.listen(asked.append)
    assert repair(stage, after=meanwhile).taken == {"default": {"Corrupt": (BLOCK, 1)}}
    assert stage.folder.files() == {"/kept", "/pinned", "/locked", "/changed", "/young"}
    assert {file.path for each in asked if isinstance(each, Confirm) for file in each.files} == {"/locked", "/corrupt"}


def test_a_repair_leaves_a_file_under_a_frozen_pin(stage_of):
    capped = lot("a", paths=["/a"], dedicated=blocks(2), opportunistic=0)
    stage = stage_of(sized(99, **ENABLED), capped, pin("work", "/a"))
    file = stage.folder.write("/a/pinned")
    with_checksums(stage), rot(file), time.sleep(0.015), stage.settle()
    stage.folder.fill("/a/more", 3)
    stage.scan()
    assert stage.run_pass().pins["work"].reason == "Frozen"
    stage.settle()
    assert (repair(stage).taken, file.exists()) == ({}, True)


def copied(stage_of, layout="Files"):
    """A Unique lot's two files on two volumes, of which the first is full."""
    unique = lot("a", paths=["/a"], dedicated=blocks(50), counting="Unique")
    stage = stage_of(sized(99, high=2, low=0, volumes={"layout": layout}, **ENABLED), unique, volumes=TWO)
    for folder in stage.folders.values():
        paths = folder.fill("/a", 2)
        for path in paths if layout == "XRootD" else ():
            folder.write(f"{path}.cinfo", 0)
    if layout == "Files":
        stage.compare_copies()
    return stage, stage.folders[TWO[1]]


def test_a_validation_does_not_make_the_inventory_fresh(stage_of):
    stage, other = copied(stage_of)
    stage.scan(TWO[1])
    shutil.rmtree(other.root / "a")

    def validate_and_scan():
        stage.carry_out(stage.begin(RunKind.VALIDATE, TWO[1]), TWO[1])
        assert not stage.ask(purge, AwaitCounts())
        stage.scan(TWO[1])

    assert stage.carry_out(purge := stage.begin(), after={Counted: validate_and_scan}).taken == {}


@pytest.mark.parametrize("moment", [Counted, Confirm])
@pytest.mark.parametrize("change", ["removed", "longer", "sparser", "other content"])
def test_a_copy_is_spare_only_while_the_other_is_as_good(stage_of, change, moment):
    stage, other = copied(stage_of, "XRootD" if change == "sparser" else "Files")
    file = other.root / "a/000"

    def change_it():
        if change == "other content":
            rot(file)
            stage.carry_out(stage.begin(RunKind.VALIDATE, TWO[1], checksums=True), TWO[1])
        elif change == "removed":
            file.unlink()
        else:
            os.truncate(file, 0), os.truncate(file, BLOCK + (change == "longer"))
        stage.scan(TWO[1])

    outcome = stage.purge(before={Counted: lambda: stage.scan(TWO[1])} | {moment: change_it})
    assert (outcome.taken, min(stage.folder.files())) == ({"a": {"Spare": (BLOCK, 1)}}, "/a/000")


def test_a_run_that_deletes_nothing_on_the_other_volume_leaves_a_copy_spare(stage_of):
    stage, _ = copied(stage_of)
    outcome = stage.purge(after={Counted: lambda: (stage.scan(TWO[1]), stage.begin(RunKind.VALIDATE, TWO[1]))})
    assert outcome.taken == {"a": {"Spare": (blocks(2), 2)}}


def test_a_file_with_another_name_is_not_spare(stage_of):
    stage, _ = copied(stage_of)
    os.link(stage.folder.root / "a/000", stage.folder.root / "a/only-here")
    stage.purge(after={Counted: lambda: stage.scan(TWO[1])})
    assert stage.folder.files() == {"/a/000", "/a/only-here"}


def test_a_unique_lot_counts_the_largest_copy_of_what_is_elsewhere(stage_of):
    unique, plain = lot("a", paths=["/a"], dedicated="1Gi", counting="Unique"), lot("b", paths=["/b"], dedicated="1Gi")
    names = (*TWO, "cache-2", "cache-3")
    stage = stage_of(sized(99, **ENABLED), unique, plain, volumes=names)
    for size, name in enumerate(names, 1):
        stage.folders[name].write("/a/everywhere", size), stage.folders[name].write("/b/everywhere", size)
        if size > 1:
            stage.folders[name].write("/a/elsewhere", 10 * size)
    ask, replies = stage.ask, []
    stage.ask = lambda run, request: (replies.append(ask(run, request)), replies[-1])[1]
    stage.purge(after={Counted: lambda: [stage.scan(name) for name in names[1:]]})
    (goal,) = [reply for reply in replies if isinstance(reply, PurgeGoal)]
    assert {name: tally[:2] for name, tally in goal.elsewhere.certain.items()} == {
        "a": (blocks(40), 1),
        "b": (blocks(9), 3),
    }


def test_without_an_inventory_the_verbs_say_how_to_get_one(folder):
    folder.govern(sized(9))
    for verb in (["locate", "/a"], ["du"], ["validate"]):
        assert "set spec.inventory.enabled" in folder.cli(*verb).err


def test_a_lock_does_not_wait_while_duplicates_are_counted(stage_of, monkeypatch):
    manifests = sized(99, inventory={"enabled": True}), lot("a", paths=["/a"], counting="Unique")
    stage, by_path, granted = stage_of(*manifests, volumes=TWO), inventory.by_path, []
    for name, folder in stage.folders.items():
        folder.write("/a/file")
        stage.scan(name)

    with ThreadPoolExecutor(1) as other_thread:

        def lock_meanwhile(*arguments):
            granted.append(other_thread.submit(stage.lock, "/a/file").result(timeout=60))
            return by_path(*arguments)

        monkeypatch.setattr(inventory, "by_path", lock_meanwhile)
        stage.scan()
    assert len(granted) == 1
    assert stage.run_pass().usage.shown.own("a") == (BLOCK, 1, 0, 0)
