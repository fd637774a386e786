"""An entry is copied, replaced and removed whole."""

import os

import pytest

from lotkeeper.volume.copying import claim
from tests.unit.copying import THREE, replicated, rewrite, rot, stages_of, state
from tests.unit.stage import TWO


def with_entry(stage_of, **more):
    stage = replicated(stage_of, **more)
    files = stage.folder.entry("/a/model", 3)
    (stage.folder.root / "a/model/refs/empty").mkdir(parents=True)
    stage.come_to_rest()
    assert state(stage) == "Replicated"
    return stage, files, stage.folders[TWO[1]]


def test_an_entry_appears_whole(stage_of, monkeypatch):
    write, seen = claim._IncomingToClaim.write, []

    def look_first(self, *given):
        seen.append(os.path.exists(f"{self._cache.location}/a/model"))
        write(self, *given)

    monkeypatch.setattr(claim._IncomingToClaim, "write", look_first)
    stage, files, other = with_entry(stage_of)
    assert (other.files(), seen) == (files, [False] * 4)
    assert (other.root / "a/model/refs/empty").is_dir()
    assert stage.come_to_rest() == [("scan", name) for name in TWO]


def test_a_rewritten_entry_replaces_the_old_one(stage_of):
    stage, files, other = with_entry(stage_of)
    (other.root / "a/model/deep/002").unlink(), rewrite(other, "/a/model/deep/000")
    stage.come_to_rest()
    assert stage.folder.files() == files - {"/a/model/deep/002"}
    assert stage.folder.read("/a/model/deep/000")[:1] == b"y"
    assert stages_of(stage, "/a/model/deep/002") == [("cache-0", "Superseded")]


@pytest.mark.parametrize("lost", ["deep/001", ".lotkeeper-entry"])
def test_an_entry_that_has_lost_a_file_gets_it_back(stage_of, lost):
    stage, files, other = with_entry(stage_of)
    (other.root / "a/model" / lost).unlink()
    stage.come_to_rest()
    assert (stage.folder.files(), other.files(), state(stage)) == (files, files, "Replicated")
    assert stages_of(stage, "/a/model/deep/000") == []


def test_files_that_were_copied_before_their_marker_came_become_the_entry(stage_of):
    stage = replicated(stage_of, "/a/model/early")
    stage.folder.entry("/a/model", 2)
    stage.come_to_rest()
    assert (stage.folders[TWO[1]].files(), state(stage)) == (stage.folder.files(), "Replicated")


def test_entries_that_differ_are_never_mixed(stage_of):
    stage = replicated(stage_of)
    first, second = stage.folders.values()
    ours, theirs = first.entry("/a/model", 3), second.entry("/a/model", 1)
    rewrite(second, "/a/model/deep/000")
    stage.come_to_rest()
    assert (first.files(), second.files(), state(stage)) == (ours, theirs, {"Conflict": 1})


def test_a_repair_replaces_an_entry_with_a_corrupt_file(stage_of):
    stage, files, other = with_entry(stage_of)
    rot(other, "/a/model/deep/001")
    stage.ask_for(action="validate", checksums=True, repair=True)
    stage.come_to_rest()
    assert (other.files(), other.read("/a/model/deep/001")[:3], state(stage)) == (files, b"xxx", "Replicated")


def test_an_eviction_takes_an_entry_from_a_volume_that_was_away(stage_of):
    stage, _, other = with_entry(stage_of, volumes=THREE)
    stage.away = {TWO[1]}
    stage.ask_for(action="evict", path="/a/model")
    stage.come_to_rest(), stage.give_up_evictions(), stage.away.clear()
    stage.come_to_rest(60_000)
    assert [folder.files() for folder in stage.folders.values()] == [set()] * 3
    assert not (other.root / "a/model").exists()
