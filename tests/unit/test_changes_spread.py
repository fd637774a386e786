"""Overwrites and evictions reach every copy, and nothing that was written is lost."""

import os
import time

import pytest

from lotkeeper.protocol import NoteCopies
from lotkeeper.store import replication
from lotkeeper.store.models import EvictionRow
from lotkeeper.store.retention import Retention, prune
from lotkeeper.volume.copying import claim
from tests.unit.copying import THREE, copying, letters, mirrored, once, replicated, rewrite, stages_of, state
from tests.unit.folder import BLOCK
from tests.unit.stage import TWO, Stage


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("volume", TWO)
def test_a_rewrite_on_any_volume_replaces_the_other_copies(stage_of, volume, size):
    stage = replicated(stage_of, "/a/f", volumes=THREE, min="all")
    rewrite(stage.folders[volume], "/a/f", size=size)
    stage.come_to_rest()
    assert (letters(stage), state(stage)) == ("yyy", "Replicated")
    assert sorted(stages_of(stage, "/a/f")) == [(name, "Superseded") for name in THREE if name != volume]
    rewrite(stage.folders["cache-2"], "/a/f", b"z", age=900)
    stage.come_to_rest()
    assert letters(stage) == "zzz"


def test_a_file_that_was_only_touched_replaces_nothing(stage_of):
    stage = replicated(stage_of, "/a/f")
    rewrite(stage.folder, "/a/f", b"x")
    stage.come_to_rest()
    assert (stages_of(stage, "/a/f"), state(stage)) == ([], "Replicated")
    rewrite(stage.folders[TWO[1]], "/a/f", age=900)
    stage.come_to_rest()
    assert letters(stage) == "yy"


def test_two_independent_writes_both_stay_until_one_is_removed(stage_of):
    stage = replicated(stage_of, "/a/f", volumes=THREE, min="all")
    rewrite(stage.folder, "/a/f", b"y"), rewrite(stage.folders["cache-1"], "/a/f", b"z", age=900)
    stage.come_to_rest()
    assert (letters(stage), state(stage)) == ("yzx", {"Conflict": 1})
    (stage.folders["cache-1"].root / "a/f").unlink()
    stage.come_to_rest()
    assert (letters(stage), state(stage)) == ("yyy", "Replicated")


@pytest.mark.parametrize("how", ["an old backup", "cut short"])
def test_a_change_without_a_later_date_replaces_nothing(stage_of, how):
    stage = replicated(stage_of, "/a/f")
    before = (file := stage.folder.root / "a/f").stat()
    if how == "an old backup":
        rewrite(stage.folder, "/a/f", age=9000)
    else:
        os.truncate(file, 10), os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    stage.come_to_rest()
    assert (stage.folders[TWO[1]].read("/a/f"), state(stage)) == (b"x" * BLOCK, {"Conflict": 1})


def leave_the_policy(stage):
    folder = stage.folders.pop("cache-2")
    stage.govern(*stage.manifests)
    return lambda: (stage.folders.update({"cache-2": folder}), stage.govern(*stage.manifests))


def lose_the_node(stage):
    stage.away = {"cache-2"}
    return lambda: stage.away.clear()


@pytest.mark.parametrize("go_away", [leave_the_policy, lose_the_node])
def test_an_overwrite_and_an_eviction_reach_a_volume_that_was_away(database, tmp_path, go_away):
    paths = ("/a/f", "/a/evicted", "/a/again", "/a/rewritten")
    stage = replicated(
        lambda *given, **more: Stage(database, tmp_path, *given, **more), *paths, volumes=THREE, min="all"
    )
    away = stage.folders["cache-2"]
    come_back = go_away(stage)
    rewrite(stage.folder, "/a/f")
    for path in paths[1:]:
        stage.ask_for(action="evict", path=path)
    stage.come_to_rest()
    stage.give_up_evictions()
    stage.folder.write("/a/again", 2, age=600), rewrite(away, "/a/rewritten", b"z")
    prune(database, Retention(), 0)
    come_back()
    stage.come_to_rest(later=60_000)
    assert [letters(stage, path) for path in paths] == ["yyy", "---", "xxx", "zzz"]
    assert (len(away.read("/a/again")), state(stage)) == (2 * BLOCK, "Replicated")
    assert ("cache-2", "Evicted") in stages_of(stage, "/a/evicted")
    stage.come_to_rest(later=60_000), prune(database, Retention(), 0)
    with database.read() as session:
        assert {row.path for row in session.query(EvictionRow)} == {"/a/again", "/a/rewritten"}
        assert len(replication.evicted_paths(session, stage.volume_row().policy_id)) == 2


def test_an_eviction_on_one_volume_is_a_missing_copy(stage_of):
    stage = replicated(stage_of, "/a/f")
    stage.ask_for(action="evict", path="/a", volume=TWO[0])
    stage.come_to_rest()
    assert (stages_of(stage, "/a/f"), letters(stage)) == ([(TWO[0], "Evicted")], "xx")


def test_an_eviction_is_remembered_only_for_a_lot_with_copies(stage_of):
    stage = replicated(stage_of, "/a/f", "/b/f")
    stage.ask_for(action="evict", path="/a"), stage.ask_for(action="evict", path="/b")
    stage.come_to_rest()
    with stage.database.read() as session:
        assert ([row.path for row in session.query(EvictionRow)], stage.folder.files()) == (["/a/f"], set())


def test_a_copy_that_was_under_way_does_not_bring_back_an_evicted_file(stage_of):
    stage = replicated(stage_of)
    stage.folder.write("/a/f"), stage.scan()
    evict = {"evict_path": "/a", "evict_lots": ["a"], "is_everywhere": True}
    stage.run_jobs(before={NoteCopies: once(lambda: stage.purge(**evict))})
    stage.come_to_rest()
    assert letters(stage) == "--"


@pytest.mark.parametrize("where", TWO)
@pytest.mark.parametrize("replacing", [False, True])
def test_a_rewrite_during_a_copy_is_never_lost(stage_of, monkeypatch, where, replacing):
    stage = replicated(stage_of, *["/a/f"] * replacing, manifests=(copying(90000, 80000, 70000), mirrored(50000)))
    stage.folder.write("/a/f", 4000, age=1800), stage.scan()  # more than a connection holds
    write = claim._IncomingToClaim.write

    def write_meanwhile(self, *given):
        monkeypatch.setattr(claim._IncomingToClaim, "write", write)
        (path := stage.folders[where].root / "a/f").parent.mkdir(exist_ok=True)
        with path.open("r+b" if path.exists() else "wb") as file:
            file.write(b"z" * BLOCK)
        os.utime(path, (time.time() - 600,) * 2)
        write(self, *given)

    monkeypatch.setattr(claim._IncomingToClaim, "write", write_meanwhile)
    stage.come_to_rest()
    assert (letters(stage), state(stage)) == (("zz", "Replicated") if where == TWO[0] else ("xz", {"Conflict": 1}))
    assert stage.folders[TWO[1]].files() == {"/a/f"}


def test_a_rewrite_between_a_copy_and_its_report_is_the_later_version(stage_of):
    stage = replicated(stage_of)
    stage.folder.write("/a/f"), stage.scan()
    stage.run_jobs(before={NoteCopies: once(lambda: rewrite(stage.folders[TWO[1]], "/a/f"))})
    stage.come_to_rest()
    assert letters(stage) == "yy"


def test_with_the_database_lost_nothing_is_replaced_until_it_has_been_compared(stage_of):
    stage = replicated(stage_of, "/a/f", "/a/same")
    rewrite(stage.folder, "/a/f")
    stage.lose_database()
    stage.come_to_rest()
    assert (letters(stage), state(stage)) == ("yx", {"Conflict": 1})
    rewrite(stage.folders[TWO[1]], "/a/same")
    stage.come_to_rest()
    assert letters(stage, "/a/same") == "yy"


def test_other_files_under_the_same_claim_descend_from_nothing(stage_of):
    stage = replicated(stage_of, "/a/f")
    rewrite(stage.folder, "/a/f")
    (stage.folder.root / ".lotkeeper-volume/id").write_text("0" * 32)
    stage.folder.write("/a/f", 2, age=60)
    stage.come_to_rest()
    assert state(stage) == {"Conflict": 1}
