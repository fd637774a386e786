"""An entry is copied, replaced and removed whole."""

import os

import pytest

from lotkeeper.protocol import NoteCopies
from lotkeeper.volume.copying import bucket as writing
from lotkeeper.volume.copying import claim
from tests.unit.copying import ALL_MIRRORED, THREE, copying, once, replicated, rewrite, rot, stages_of, state
from tests.unit.stage import TWO, heard
from tests.unit.stores import Hub, Ollama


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


def troubles_on_the_way_to_rest(stage):
    notes = heard(stage, NoteCopies)
    stage.come_to_rest()
    return [result.message for note in notes for result in note.results if result.trouble]


@pytest.mark.parametrize("kind", [Hub, Ollama])
@pytest.mark.parametrize("letter", [b"x", b"y"])
def test_a_blob_that_comes_to_a_claim_at_the_last_moment_serves_if_it_is_the_same(stage_of, monkeypatch, kind, letter):
    """As it does with another entry of the same batch."""
    stage = replicated(stage_of, manifests=(copying(), ALL_MIRRORED))
    (store := kind(stage.folder)).add("a", 9000)
    other, size = stage.folders[TWO[1]], {Hub: 4, Ollama: 5}[kind]
    move = claim._IncomingToClaim._move
    come = once(lambda: (other.write(store.blob), rewrite(other, store.blob, letter, size)))

    def come_first(self, path, *given, **named):
        if path == store.blob:
            come()
        move(self, path, *given, **named)

    monkeypatch.setattr(claim._IncomingToClaim, "_move", come_first)
    differs = [f"{store.blob} is there already, and differs from the source's"] * (letter == b"y")
    assert troubles_on_the_way_to_rest(stage) == differs
    assert (other.read(store.blob)[:1], (other.root / store.path("a")[1:]).exists()) == (letter, not differs)


@pytest.mark.parametrize("letter", [b"x", b"y"])
def test_a_blob_that_comes_to_a_bucket_at_the_last_moment_serves_if_it_is_the_same(
    stage_of, bucket, monkeypatch, letter
):
    stage = stage_of(copying(buckets=[bucket.volume()]), ALL_MIRRORED)
    (store := Ollama(stage.folder)).add("a", 9000)
    finish, come = writing.Upload.finish, once(lambda: bucket.write(store.blob, size=5, letter=letter))

    def come_first(*given):
        come()
        return finish(*given)

    monkeypatch.setattr(writing.Upload, "finish", come_first)
    differs = [f"{store.blob} is there already, and differs from the source's"] * (letter == b"y")
    assert troubles_on_the_way_to_rest(stage) == differs
    assert (bucket.read(store.blob)[:1], store.path("a") in bucket.files()) == (letter, not differs)
