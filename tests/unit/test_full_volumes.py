"""Volumes that used to stay full, on real small filesystems."""

import errno
import os
from dataclasses import replace

import pytest

from lotkeeper.keeper.runs import release_trials
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.times import HOUR
from lotkeeper.protocol import Confirm
from lotkeeper.volume.storage.posix import PosixStorage
from tests.builders import from_now, lot, pin, policy
from tests.unit.folder import BLOCK, blocks, failing, sized

AGE = "age() { find $1 -exec touch -d '30 days ago' {} +; }\n"


def test_entries_go_from_an_ext4_with_no_free_block(folder, storage):
    folder.govern(policy())
    storage.format("mkfs.ext4 -m 0 -b 4096", "16M")
    # These names fill the one block of the top folder, so no folder has room for a hidden name.
    storage.sh(
        f"""{AGE} rmdir lost+found; long=$(printf %0192d 0)
        for e in $(seq 10 29); do fill $long$e 2 240K; touch $long$e/.lotkeeper-entry; done
        for size in 64K 4K; do dd if=/dev/zero of=${{long}}29/rest-$size bs=$size 2>&- || sync -f .; done
        n=0; while touch x$((++n)) 2>&-; do :; done; age ."""
    )
    answer = storage.run("purge")
    assert (answer["runs"][0]["state"], storage.percent() <= 80) == ("Succeeded", True)
    assert storage.sh("for d in 0*; do ls -A $d | wc -l; done | sort -u").split() == ["3", "5"]
    assert storage.sh("find . -name '*.removing'") == ""


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
def test_an_entry_is_hidden_in_one_step_if_any_folder_above_it_has_room(stage_of, monkeypatch, code):
    stage = stage_of(sized(4, high=4, low=2))
    cold = stage.folder.entry("/team/models/cold", 2, age=9000)
    warm = stage.folder.entry("/team/models/warm", 2)
    rename, seen = os.rename, []

    def without_room_in_models(old, new, *, src_dir_fd, dst_dir_fd):
        seen.append(cold <= stage.folder.files())
        is_full = os.readlink(f"/proc/self/fd/{dst_dir_fd}").endswith("models")
        (failing(code) if is_full else rename)(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd)

    monkeypatch.setattr(os, "rename", without_room_in_models)
    assert (stage.purge().fault, stage.folder.files(), seen) == ("", warm, [True, True])


def test_an_entry_goes_in_place_if_no_rename_ever_has_room(stage_of, monkeypatch):
    stage = stage_of(sized(22, high=22, low=2))
    stage.folder.entry("/cold", 20, age=9000)
    warm = stage.folder.entry("/warm", 2)
    monkeypatch.setattr(os, "rename", failing(errno.ENOSPC))
    outcome = stage.purge()
    assert (outcome.fault, outcome.freed().bytes, stage.folder.files()) == ("", blocks(20), warm)


@pytest.mark.parametrize(
    "jam",
    [
        "mkdir -p ci/build-{1..1900}",
        "for n in {1..19}; do mkdir -p ci/$n/$(printf 'd/%.0s' {1..99}); done",
        "mkdir ci; touch ci/{1..1900}",
        "fill ci/.snapshot 19 1M",
        "fill ci/lost+found 19 1M",
    ],
)
def test_one_lot_cannot_jam_the_volume_or_make_its_neighbor_pay(folder, storage, jam):
    folder.govern(policy(), lot("ci", paths=["/ci"], dedicated="10Mi"), lot("bio", paths=["/bio"]))
    storage.sh("mount -t tmpfs -o size=20m,nr_inodes=2000 none .")
    storage.sh(f"{AGE} fill bio 20 4K; {jam}; age .")
    assert storage.run("plan")["freedObjects"] == storage.run("purge")["freedObjects"]
    assert (max(storage.percent(), storage.percent("ipcent")) <= 80, storage.files("bio")) == (True, 20)


@pytest.mark.parametrize("depth", [1, 3])
def test_the_folders_that_a_purge_empties_count_towards_the_low_mark(folder, storage, depth):
    folder.govern(policy())
    storage.sh("mount -t tmpfs -o size=20m,nr_inodes=1000 none .")
    storage.sh(f"{AGE} for n in {{1..{960 // (depth + 1)}}}; do fill $n{'/x' * (depth - 1)} 1 4K; done; age .")
    storage.run("purge")
    assert storage.percent("ipcent") == 80


def test_a_lot_within_its_share_of_the_inodes_keeps_its_empty_folders(folder, storage):
    folder.govern(policy(), lot("db", paths=["/db"], dedicated="10Mi"))
    storage.sh("mount -t tmpfs -o size=20m,nr_inodes=1000 none .")
    storage.sh(f"{AGE} mkdir -p ci db/{{notify,spaces}}; touch ci/{{1..960}}; age .")
    storage.run("purge")
    assert (storage.percent("ipcent"), storage.sh("ls db").split()) == (80, ["notify", "spaces"])


@pytest.mark.parametrize(("quota", "size"), [({"objects": 1900}, 0), ({}, 1)])
def test_a_guarantee_covers_files_with_content_and_those_within_an_object_limit(folder, storage, quota, size):
    folder.govern(policy(), lot("ci", paths=["/ci"], dedicated="10Mi", **quota))
    storage.sh("mount -t tmpfs -o size=20m,nr_inodes=2000 none .")
    storage.sh(f"{AGE} mkdir ci; truncate -s {size} ci/{{1..1900}}; age .")
    assert "most of them in ci" in storage.sh(f"{storage.command('purge')} || test $? = 3")
    assert storage.files() == 1900


def test_empty_folders_go_with_an_eviction_or_their_lot_unless_they_are_protected(folder):
    due = lot("due", paths=["/due"], life=(from_now(days=-9), from_now(days=-1)))
    folder.govern(sized(9, purge={"keep": ["kept"]}), lot("a", paths=["/a"]), due, pin("work", "/a/pinned"))
    staying = ["a", "a/kept", "a/pinned", "a/pinned/sub", "a/young", "due", "other"]
    for name in (*staying, "a/x/y/z", "due/x"):
        (folder.root / name).mkdir(parents=True, exist_ok=True)
    for name in {*staying, "a/x/y/z", "due/x"} - {"a/young"}:
        os.utime(folder.root / name, (1, 1))
    folder.answer("evict", "/a", "--dry-run")
    assert (folder.root / "a/x/y/z").exists()
    folder.answer("evict", "/a"), folder.purge()
    assert sorted(str(path.relative_to(folder.root)) for path in folder.root.rglob("*")) == staying


@pytest.mark.parametrize(("others", "own", "left"), [(95, 1, 1), (75, 20, 20), (60, 35, 20), (10, 85, 70)])
def test_a_cache_pays_for_a_full_filesystem_only_if_it_is_the_cause(stage_of, monkeypatch, others, own, left):
    stage = stage_of(policy())
    stage.folder.fill("/a", own)

    def disk(_):
        used = others + len(stage.folder.files())
        return Disk(blocks(used), blocks(100 - used), 0, 0)

    monkeypatch.setattr(PosixStorage, "disk", disk)
    assert ("purge" in {kind for kind, _ in stage.settle()}) == (left < own)
    assert len(stage.folder.files()) == left
    assert ("set spec.volumes.capacity" in stage.purge().holding) == (left == own)


class HeldOpen:
    """A filesystem of 100 blocks on which `held` blocks of deleted files are still in use."""

    def __init__(self, stage, monkeypatch):
        self.held, self.keeps_all = 0, True
        self._stage, self._files = stage, len(stage.folder.files())
        monkeypatch.setattr(PosixStorage, "disk", lambda _: self._disk())
        monkeypatch.setattr("lotkeeper.volume.purging.purge._RELEASE_SECONDS", 0)

    def _disk(self):
        files = len(self._stage.folder.files())
        self.held += self._files - files if self.keeps_all else 0
        self._files = files
        return Disk(blocks(files + self.held), blocks(100 - files - self.held), 0, 0)


def test_unreleased_space_does_not_block_purges_where_deleting_other_files_helps(stage_of, monkeypatch):
    stage = stage_of(policy())
    stage.folder.fill("/a", 100)
    filesystem = HeldOpen(stage, monkeypatch)
    assert stage.purge().freed().objects == 20
    filesystem.keeps_all = False
    stage.settle()
    assert (len(stage.folder.files()), filesystem.held, stage.volume_row().shortfall) == (60, 20, "")


def test_under_a_snapshot_each_trial_costs_a_hundredth_and_waits_twice_as_long(stage_of, monkeypatch):
    stage = stage_of(policy())
    stage.folder.fill("/a", 100)
    HeldOpen(stage, monkeypatch)
    assert stage.purge().freed().objects == 20
    assert "only a trial" in stage.purge(dry_run=True).message
    assert [stage.purge().freed().objects for _ in range(3)] == [1, 0, 0]
    row = stage.volume_row()
    fill = stage.snapshot.fill(row.name, row.disk, row.file_bytes)
    assert release_trials.due_at(row, fill) - row.deleting_until == 2 * HOUR
    row.backoffs = {}
    assert release_trials.due_at(row, replace(fill, capacity=fill.capacity + 5 * BLOCK)) - row.deleting_until == HOUR


def test_a_file_that_nfs_keeps_under_another_name_is_not_reported_as_freed(stage_of, monkeypatch):
    stage = stage_of(sized(3, low=0))
    stage.folder.entry("/model", 3)
    unlink = os.unlink

    def as_nfs_does(name, *, dir_fd=None):
        if name == "001":
            return os.rename(name, ".nfs000000000000000100000001", src_dir_fd=dir_fd, dst_dir_fd=dir_fd)
        return failing(errno.EBUSY)() if name.startswith(".nfs") else unlink(name, dir_fd=dir_fd)

    first = stage.purge(after={Confirm: lambda: monkeypatch.setattr(os, "unlink", as_nfs_does)})
    second = stage.purge(draining=(True, False))
    assert [(each.freed().bytes, each.fault) for each in (first, second)] == [(blocks(2), ""), (0, "")]
    assert len(stage.folder.files()) == 1
