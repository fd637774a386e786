"""What happens between the scan of an entry and its end."""

import fcntl
import os
import shutil
import subprocess
import sys
import time

import pytest

from lotkeeper.lots.counts import Count
from lotkeeper.lots.fill import Pressure
from lotkeeper.lots.model import Claim, Lot
from lotkeeper.lots.stages import Stage as Rule
from lotkeeper.protocol import BATCH_SECONDS, AskNeed, BatchFile, Confirm, Counted, RunKind, Settle
from tests.builders import lot, pin
from tests.unit.folder import blocks, sized
from tests.unit.stage import TWO, Stage

HIDDEN = ".lotkeeper-1f-1.removing"


@pytest.fixture
def stage(stage_of):
    stage = stage_of(sized(10, low=6))
    stage.folder.entry("/cold", 5, age=9000)
    stage.folder.entry("/warm", 5)
    return stage


def gone(outcome):
    return [entry.path for entry in outcome.largest_entries]


def replace_it(root):
    os.rename(root / "cold", root / "moved")
    subprocess.run(["cp", "-a", root / "moved", root / "cold"], check=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda stage: stage.folder.write("/cold/deep/more", age=9000),
        lambda stage: stage.folder.write("/cold/deep/000", age=8999),
        lambda stage: (stage.folder.root / "cold/deep/000").rename(stage.folder.root / "cold/deep/other"),
        lambda stage: (stage.folder.root / "cold/deep/004").read_bytes(),
        lambda stage: replace_it(stage.folder.root),
        lambda stage: stage.lock("/cold/deep/003"),
        lambda stage: stage.lock("/cold"),
        lambda stage: stage.govern(*stage.manifests, in_grace=(Lot("new", claims=(Claim("/cold/deep/0\0"),)),)),
        lambda stage: stage.govern(*stage.manifests, lot("inside", paths=["/cold/deep"])),
    ],
)
def test_an_entry_that_was_changed_used_or_protected_since_the_scan_stays(stage, change):
    assert gone(stage.purge(before={Confirm: lambda: change(stage)})) == ["/warm/"]
    assert (stage.folder.root / "cold/.lotkeeper-entry").exists()


@pytest.fixture
def modules(stage_of):
    """Two of Go's. The archive of the colder is what was used last of it."""
    stage = stage_of(sized(4, low=2))
    for name, age in (("cold", 9000), ("warm", 3600)):
        stage.folder.write(f"/{name}@v1.0.0/f.go", age=9999)
        stage.folder.write(f"/cache/download/{name}/@v/v1.0.0.zip", age=age)
    return stage


@pytest.mark.parametrize(
    ("change", "goes"),
    [
        (lambda stage, archive: archive.chmod(0o600), "cold"),
        (lambda stage, archive: archive.unlink(), "cold"),
        (lambda stage, archive: archive.read_bytes(), "warm"),
        (lambda stage, archive: os.utime(archive, (1, 1)), "warm"),
        (lambda stage, archive: stage.lock("/cache/download/cold/@v/v1.0.0.zip"), "warm"),
    ],
)
def test_a_companion_goes_with_its_entry_and_keeps_it_as_a_file_inside_would(modules, change, goes):
    archive = modules.folder.root / "cache/download/cold/@v/v1.0.0.zip"
    assert gone(modules.purge(before={Confirm: lambda: change(modules, archive)})) == [f"/{goes}@v1.0.0/"]
    assert [goes in path for path in modules.folder.files()] == [False, False]


def test_a_companion_under_flock_makes_its_entry_busy(modules):
    with open(modules.folder.root / "cache/download/cold/@v/v1.0.0.zip") as held:
        fcntl.flock(held, fcntl.LOCK_SH)
        assert gone(modules.purge()) == ["/warm@v1.0.0/"]


def test_a_companion_that_changes_without_being_used_is_no_use_of_its_entry(modules):
    time.sleep(0.02)  # a tick of the filesystem's clock
    (modules.folder.root / "cache/download/cold/@v/v1.0.0.zip").chmod(0o600)
    assert gone(modules.purge()) == ["/cold@v1.0.0/"]
    assert modules.why("/cache/download/cold/@v/v1.0.0.zip")["deletions"][0]["stage"] == "EntryPart"


def test_uvs_pointers_go_before_their_link_and_a_package_that_is_linked_meanwhile_stays(
    stage_of, monkeypatch, tmp_path
):
    stage, unlinked, unlink = stage_of(sized(2, low=0)), [], os.unlink
    file = stage.folder.write("/archive-v0/id/f")
    stage.folder.write("/wheels-v5/url/x/1.0.rev")
    (link := stage.folder.root / "wheels-v5/url/x/1.0").symlink_to("/as/the/pod/sees/archive-v0/id")
    os.utime(link, (1, 1), follow_symlinks=False)
    assert gone(stage.purge(before={Confirm: lambda: (time.sleep(0.02), os.link(file, tmp_path / "used"))})) == []
    monkeypatch.setattr(os, "unlink", lambda name, **options: unlinked.append(name) or unlink(name, **options))
    stage.purge()
    assert unlinked[:3] == ["1.0.rev", "1.0", "f"]


def test_a_lock_waits_for_the_batch_that_has_its_entry(stage):
    waits = []
    stage.purge(
        after={
            Confirm: lambda: waits.extend(stage.lock(f"/{name}/deep/000").batch_under_way for name in ("cold", "warm"))
        }
    )
    assert waits == [True, False]


def test_an_entry_that_its_owner_has_removed_is_not_made_up_for(stage):
    outcome = stage.purge(before={Confirm: lambda: shutil.rmtree(stage.folder.root / "cold")})
    assert (gone(outcome), outcome.fault, len(stage.folder.files())) == ([], "", 6)


@pytest.mark.parametrize("where", ["/late", "/late/deep"])
def test_a_folder_that_gets_its_marker_after_the_walk_loses_no_file(stage_of, where):
    stage = stage_of(sized(10))
    kept = stage.folder.fill(where, 5, age=9000) | {"/late/.zarray"}
    stage.folder.fill("/files", 5)
    stage.purge(after={AskNeed: lambda: stage.folder.write("/late/.zarray", 0)})
    assert stage.folder.files() == kept | {"/files/002", "/files/003", "/files/004"}


def test_an_entry_goes_although_its_check_and_its_removal_each_outlast_the_batch(stage, monkeypatch):
    late, requests, scandir, monotonic = [0], [], os.scandir, time.monotonic

    def slow_scandir(where):
        late[0] += 2 * BATCH_SECONDS * bool(requests)
        return scandir(where)

    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + late[0])
    monkeypatch.setattr(os, "scandir", slow_scandir)
    stage.listen(lambda request: isinstance(request, (Confirm, Settle)) and requests.append(request))
    assert gone(stage.purge()) == ["/cold/"]
    assert [request.spared for request in requests if isinstance(request, Settle)] == [["/cold/"], []]
    assert [path.name for path in stage.folder.root.iterdir()] == ["warm"]


def test_a_leftover_starts_a_purge_and_goes_even_from_a_lot_within_its_guarantee(stage_of):
    stage = stage_of(sized(100), lot("a", paths=["/a"], dedicated=blocks(50)))
    stage.folder.fill(f"/a/{HIDDEN}/deep", 3)
    (stage.folder.root / "a/x" / HIDDEN).mkdir(parents=True)
    kept = stage.folder.fill("/a/.lotkeeper-own.removing", 1)
    assert stage.settle() == [("scan", "Schedule"), ("purge", "Reclaim")]
    assert (stage.folder.files(), list(stage.folder.root.rglob(HIDDEN))) == (kept, [])
    assert stage.why(f"/a/{HIDDEN}/deep/000")["deletions"][0]["stage"] == "Leftover"


def test_a_leftover_that_is_pinned_starts_no_purge(stage_of):
    stage = stage_of(sized(100), pin("work", "/a"))
    stage.folder.fill(f"/a/{HIDDEN}", 1)
    assert ("purge", "Reclaim") not in stage.settle()


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (BatchFile("/warm/", "default", Rule.LEFTOVER, 0, 0, 0), "no run has hidden it"),
        (BatchFile("/x", "default", Rule.ENTRY_PART, 0, 0, 0, blob_of="/warm/"), "it follows no entry"),
        (BatchFile("/x", "default", Rule.ENTRY_PART, 0, 0, 0), "it follows no entry"),
    ],
)
def test_the_last_check_stops_what_no_entry_explains(stage, file, cause):
    run, verdicts = stage.begin(), []
    stage.carry_out(run, after={Settle: lambda: verdicts.append(stage.ask(run, Confirm(2, [file], Count())))})
    assert cause in verdicts[0].stop


def test_an_entry_that_a_new_quota_makes_too_large_stays(stage_of):
    def manifests(dedicated):
        return sized(100, low=0), lot("a", paths=["/a"], dedicated=blocks(dedicated))

    stage = stage_of(*manifests(1))
    kept = stage.folder.entry("/a/large", 6)
    stage.purge(before={Confirm: lambda: stage.govern(*manifests(5))}, draining=Pressure(bytes=True))
    assert stage.folder.files() == kept


def test_what_is_moved_out_of_an_entry_after_the_walk_counts_no_more_for_its_lot(stage_of):
    stage = stage_of(sized(10, low=0), lot("a", paths=["/a"], dedicated=blocks(3)))
    stage.folder.entry("/a/model", 7, age=100)
    kept = stage.folder.fill("/a", 3, age=9000)
    stage.purge(
        after={Counted: lambda: shutil.rmtree(stage.folder.root / "a/model/deep")}, draining=Pressure(bytes=True)
    )
    assert stage.folder.files() >= kept


def test_maven_is_busy_while_it_locks_the_artifact_by_a_file(stage_of):
    stage = stage_of(sized(4, low=0))
    for version in ("1.0", "2.0"):
        stage.folder.write(f"/m2/org/example/lib/{version}/_remote.repositories", 2)
    lock = stage.folder.write("/m2/.locks/artifact~org.example~lib~1.0.lock", 0, age=0)
    script = f"import fcntl; fcntl.lockf(file := open('{lock}', 'r+'), fcntl.LOCK_SH); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as maven:
        maven.stdout.readline()
        assert gone(stage.purge()) == ["/m2/org/example/lib/2.0/"]
        maven.communicate(b"\n")


@pytest.mark.parametrize("lock", [".package-cache", ".package-cache-mutate"])
def test_cargos_locks_are_taken_above_its_registry_and_held_until_the_rename(stage_of, monkeypatch, lock):
    stage, rename, were_held = stage_of(sized(2, low=0)), os.rename, []
    stage.folder.write(crate := "/home/registry/src/host-0123456789abcdef/half-1.0.0/lib.rs", 2)
    stage.folder.write("/home/registry/index/host-0123456789abcdef/config.json", 0)

    def trying_the_lock(*arguments, **options):
        with pytest.raises(BlockingIOError):
            fcntl.flock(held, fcntl.LOCK_SH | fcntl.LOCK_NB)
        were_held.append(rename(*arguments, **options))

    with stage.folder.write(f"/home/{lock}", 0).open() as held:
        fcntl.flock(held, fcntl.LOCK_SH)
        stage.purge()
        assert crate in stage.folder.files()
        fcntl.flock(held, fcntl.LOCK_UN)
        monkeypatch.setattr(os, "rename", trying_the_lock)
        stage.purge()
        fcntl.flock(held, fcntl.LOCK_SH | fcntl.LOCK_NB)
    assert (len(were_held), crate in stage.folder.files()) == (1, False)


def test_a_repair_takes_the_whole_entry_for_one_corrupt_file(stage_of):
    stage = stage_of(sized(100, inventory={"enabled": True}), lot("inside", paths=["/alone/deep"]))
    stage.folder.entry("/bad", 3)
    kept = stage.folder.entry("/good", 3) | stage.folder.entry("/alone", 1)
    stage.carry_out(stage.begin(RunKind.VALIDATE, checksums=True, repair=True))
    for file in (stage.folder.root / "bad/deep/001", stage.folder.root / "alone/deep/000"):
        before = file.stat()
        file.write_bytes(b"y" * before.st_size)
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert gone(stage.carry_out(stage.begin(RunKind.VALIDATE, checksums=True, repair=True))) == ["/bad/"]
    assert stage.folder.files() == kept


def test_an_entry_is_spare_only_where_another_volume_has_the_same(database, tmp_path):
    unique = lot("a", paths=["/a"], dedicated=blocks(20), counting="Unique")
    stage = Stage(database, tmp_path, sized(10, low=0, inventory={"enabled": True}), unique, volumes=TWO)
    for folder in stage.folders.values():
        folder.entry("/a/both", 5)
        folder.entry("/a/half", 5)
    (stage.folders["cache-1"].root / "a/half/deep/003").unlink()
    stage.compare_copies()
    first = stage.begin()
    stage.scan("cache-1")
    assert gone(stage.carry_out(first)) == ["/a/both/"]
    second = stage.begin(volume="cache-1")
    stage.scan()
    assert gone(stage.carry_out(second, "cache-1")) == []


def test_the_inventory_forgets_the_files_of_an_entry_that_went(database, tmp_path):
    stage = Stage(database, tmp_path, sized(10, inventory={"enabled": True}))
    stage.folder.entry("/caf\udce9", 5, age=9000)
    stage.folder.entry("/warm", 5)
    stage.purge()
    assert [stage.why(f"/{name}/deep/000")["present"] for name in ("caf\udce9", "warm")] == [False, True]


def test_processes_count_each_entry_once(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.scanning.scan._FILES_WORTH_SHARING", 0)
    monkeypatch.setattr("lotkeeper.volume.scanning.scan.FOLDERS_TO_SHARE", 4)
    stage = stage_of(sized(100))
    for path in ("/top", "/a/second", *(f"/b/{number}/third" for number in range(8))):
        stage.folder.entry(path, 2)
    stage.scan()
    assert stage.volume_row().file_bytes == blocks(20)
    assert stage.purge(evict_path="/", evict_lots=["default"]).entries == 10


@pytest.mark.parametrize("is_entry", [True, False])
def test_lots_that_keep_changing_spare_no_large_file_nor_an_entry_that_is_the_last_resort(stage_of, is_entry):
    manifests, names = (sized(6), lot("a", paths=["/a"], dedicated=blocks(5))), map(str, range(99))
    stage = stage_of(*manifests)
    stage.folder.entry("/a/large", 6) if is_entry else stage.folder.write("/a/large", 6)
    stage.listen(lambda request: isinstance(request, Confirm) and stage.govern(*manifests, lot(f"job-{next(names)}")))
    stage.purge()
    assert stage.folder.files() == set()


def test_the_record_has_an_entrys_figures_once(folder):
    folder.govern(sized(3, low=0))
    for path in ("/m@v1.0.0/f.go", "/cache/download/m/@v/v1.0.0.zip", "/x"):
        folder.write(path)
    os.link(folder.root / "x", folder.root / "y")
    folder.purge()
    recorded = {
        file["path"]: (file["bytes"], file["objects"]) for file in folder.answer("history", "--run", 1)["files"]
    }
    assert recorded == {
        "/m@v1.0.0/": (blocks(2), 2),
        "/cache/download/m/@v/v1.0.0.zip": (0, 0),
        "/x": (blocks(1), 1),
        "/y": (0, 1),
    }
