"""What `why` says about folders, about files that have come back, and about what it cannot know."""

import os
import tempfile
from pathlib import Path

import pytest

from tests.builders import lot
from tests.unit.folder import BLOCK, Folder, cli, sized
from tests.unit.remote import on_cluster
from tests.unit.stage import TWO, Stage

INVENTORY = {"enabled": True}


def test_an_evicted_folder_was_deleted(folder):
    folder.govern(sized(99))
    folder.fill("/teams/b/deep", 2)
    folder.write("/teams/b2/other")
    folder.answer("evict", "/teams")
    told = folder.cli("why", "/teams/b").out
    assert told.startswith("2 files below /teams/b were deleted at")
    assert told.endswith("/teams/b is not there\n")
    assert "no purge on record" in folder.cli("why", "/teams/_").out


def test_a_folder_is_explained_on_a_cluster(database, tmp_path, monkeypatch):
    stage = Stage(database, tmp_path, sized(99, inventory=INVENTORY))
    on_cluster(stage, monkeypatch)
    stage.folder.fill("/a/gone", 2)
    stage.folder.entry("/a/gone/model", 3)
    stage.folder.write("/a/kept")
    cli("evict", "/a/gone")
    answer = stage.why("/a")
    (below,) = answer["deletionsBelow"]
    assert (below["objects"], below["bytes"], below["stages"]) == (6, 5 * BLOCK, ["Evicted"])
    assert (answer["present"], stage.why("/a/gone")["present"]) == (True, False)


def test_a_file_that_is_back_is_told_from_a_copy_that_never_left(stage_of, monkeypatch):
    stage = stage_of(sized(99, inventory=INVENTORY), volumes=TWO)
    on_cluster(stage, monkeypatch)
    for folder in stage.folders.values():
        folder.write("/f")
    cli("evict", "/f", "--volume", "cache-0")
    assert "/f is there on cache-1 (by the inventory of 20" in cli("why", "/f").out
    stage.folder.write("/f")
    stage.scan()
    assert "/f is there again on cache-0 and there on cache-1" in cli("why", "/f").out


def test_without_an_inventory_it_says_what_it_does_not_know(stage_of, monkeypatch):
    stage = stage_of(sized(99))
    on_cluster(stage, monkeypatch)
    stage.folder.write("/f")
    cli("evict", "/f")
    assert "it is not known whether /f is there now (spec.inventory.enabled is not set)" in cli("why", "/f").out
    told = cli("why", "/never").out
    assert told.startswith("it is not known whether /never exists or ever did")
    assert "if it is there, /never belongs to" in told


def test_a_path_is_absent_only_once_every_volume_is_listed(stage_of):
    stage = stage_of(sized(99, inventory=INVENTORY), volumes=TWO)
    stage.scan()
    answer = stage.why("/never")
    assert (answer["present"], "cache-1" in answer["unknownBecause"]) == (None, True)
    stage.scan("cache-1")
    assert stage.why("/never")["present"] is False


@pytest.mark.parametrize("seconds", [-(2**33), 2**33, 2**38, 2**40, -(2**40), 2**62, -(2**62)])
@pytest.mark.parametrize("inventory", [False, True])
def test_an_absurd_date_does_not_crash_it(seconds, inventory):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as top:  # tmpfs keeps dates that ext4 would clamp.
        folder = Folder(Path(top))
        folder.govern(sized(99, inventory={"enabled": inventory}))
        for path in ("/f", *folder.entry("/model", 1)):
            os.utime(folder.write(path), (seconds, seconds))
        for path in ("/f", "/model/deep/000"):
            ran = folder.cli("why", path)
            assert (ran.code, "belongs to the lot" in ran.out) == (0, True), ran


def test_a_journal_is_not_said_to_have_been_empty(folder):
    folder.govern(sized(99))
    folder.write("/a/lab"), folder.write("/a/lab-journal")
    folder.answer("evict", "/a/lab")
    assert "lot default, size counted with what it belonged to, stage" in folder.cli("why", "/a/lab-journal").out


def test_a_file_does_not_go_with_an_entry_that_is_left_alone(folder):
    folder.govern(sized(99), lot("k", paths=["/x/k"], dedicated=9 * BLOCK))
    folder.entry("/x", 1), folder.write("/x/k/f1")
    told = folder.cli("why", "/x/k/f1").out
    assert ("is left alone" in told, "goes or stays" in told) == (True, False), told
