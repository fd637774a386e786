"""When a copy Job may take the copy that is outdated or evicted, and what it says when it may not."""

import errno
import fcntl
import os
import shutil
import time

import pytest

from lotkeeper.lots.counts import Count
from lotkeeper.lots.stages import Stage as Rule
from lotkeeper.protocol import AskLots, BatchFile, Confirm, CopyTrouble, NextCopies, NoteCopies, RunKind
from lotkeeper.store.models import CopyTaskRow
from lotkeeper.volume.copying import claim, old_copies
from lotkeeper.volume.folder_files import stat_at
from lotkeeper.volume.run import VolumeRun
from tests.builders import pin
from tests.unit.copying import ALL_MIRRORED, copying, holders, letters, mirrored, replicated, rewrite, stages_of, state
from tests.unit.folder import BLOCK, blocks, failing
from tests.unit.stage import TWO, Died, die, heard
from tests.unit.stores import Hub, Ollama

CHANGED = (CopyTrouble.CHANGED, "it has changed here since the last scan")
PROTECTED = (CopyTrouble.FAILED, "the old copy is protected, or has changed")


def update_the_second(stage, **hooks):
    """Brings what has changed on the first volume to the second. Returns each path's trouble and message."""
    stage.scan(), stage.review()
    runs = {stage.begin(RunKind.COPY, TWO[1]): TWO[1], stage.begin(RunKind.SEND): TWO[0]}
    with stage.database.read() as session:
        paths = {task.id: task.path for task in session.query(CopyTaskRow)}
    notes = heard(stage, NoteCopies)
    stage.carry_out_together(runs, **hooks)
    results = [result for note in notes for result in note.results]
    return {paths[result.id]: (result.trouble, result.message) for result in results if result.trouble}


def outdated(stage_of, *files, entries=()):
    """They are on two volumes, and then rewritten on the first."""
    stage = replicated(stage_of)
    for path in files:
        stage.folder.write(path)
    for path in entries:
        stage.folder.entry(path, 1)
    stage.come_to_rest()
    for path in (*files, *(f"{entry}/deep/000" for entry in entries)):
        rewrite(stage.folder, path, size=2)
    return stage, stage.folders[TWO[1]]


@pytest.mark.parametrize("how", ["pinned", "locked", "locked late", "flocked", "suspended", "dry run"])
def test_an_old_copy_that_is_held_is_not_replaced(stage_of, how):
    stage = replicated(stage_of, "/a/f")
    purge = {"minAge": "0s", "suspend": how == "suspended", "dryRun": how == "dry run"}
    stage.govern(copying(purge=purge), mirrored(), *[pin("keep", "/a")] * (how == "pinned"))
    rewrite(stage.folder, "/a/f", size=2), stage.scan()
    with (stage.folders[TWO[1]].root / "a/f").open() as old:
        if how == "flocked":
            fcntl.flock(old, fcntl.LOCK_EX)
        if how == "locked":
            stage.lock("/a/f", lease=1000)
        stage.run_jobs(before={Confirm: lambda: stage.lock("/a/f", lease=1000)} if how == "locked late" else {})
        assert (letters(stage), stages_of(stage, "/a/f")) == ("yx", [])
        assert state(stage) == {"CopyFailed" if how == "flocked" else "Held": 1}
    stage.govern(copying(), mirrored())
    time.sleep(1 if how.startswith("locked") else 0)
    stage.come_to_rest(later=11_000)
    assert letters(stage) == "yy"


@pytest.mark.parametrize(("path", "rule"), [("/a/g", Rule.SUPERSEDED), ("/a/f", Rule.EVICTED)])
def test_a_copy_run_takes_only_what_its_tasks_name(stage_of, path, rule):
    stage = replicated(stage_of, "/a/f", "/a/g")
    rewrite(stage.folder, "/a/f", size=2), stage.scan(), stage.review()
    copy, send = stage.begin(RunKind.COPY, TWO[1]), stage.begin(RunKind.SEND)
    verdicts = []

    def ask_for_another():
        verdicts.append(stage.ask(copy, Confirm(1, [BatchFile(path, "a", rule, BLOCK, 0, 0)], Count())))

    stage.carry_out_together({copy: TWO[1], send: TWO[0]}, before={AskLots: ask_for_another})
    assert (verdicts[0].refused, holders(stage, "/a/g")) == ([0], list(TWO))


def test_an_old_copy_waits_for_the_purges_that_count_on_it(stage_of):
    stage, _ = outdated(stage_of, "/a/f")
    stage.scan(), stage.review()
    copy, send, purge = stage.begin(RunKind.COPY, TWO[1]), stage.begin(RunKind.SEND), stage.begin()
    meanwhile = []
    end_the_purge = {Confirm: lambda: (meanwhile.append(letters(stage)), stage.carry_out(purge))}
    asked = []
    stage.listen(lambda request: isinstance(request, Confirm | NextCopies) and asked.append(type(request)))
    stage.carry_out_together({copy: TWO[1], send: TWO[0]}, after=end_the_purge)
    assert (meanwhile, asked.count(Confirm), letters(stage)) == (["yx"], 2, "yy")


@pytest.mark.parametrize("how", ["a dry run", "an eviction", "silent", "waiting to start"])
def test_an_old_copy_does_not_wait_for_a_purge_that_counts_on_nothing(stage_of, how):
    stage, _ = outdated(stage_of, "/a/f")
    stage.scan(), stage.review()
    copy, send = stage.begin(RunKind.COPY, TWO[1]), stage.begin(RunKind.SEND)
    purge = stage.begin(dry_run=how == "a dry run", evict_path="/b" * (how == "an eviction"))
    stage.amend(purge, **{"silent": {"heard_at": 0}, "waiting to start": {"slot": None}}.get(how, {"activity": ""}))
    confirms = heard(stage, Confirm)
    stage.carry_out_together({copy: TWO[1], send: TWO[0]}, after={Confirm: lambda: stage.cut_off(purge, "")})
    assert (len(confirms), letters(stage)) == (1, "yy")


def test_a_copy_jobs_batch_does_not_end_the_wait_for_a_run_that_was_cut_off(stage_of):
    stage, second = outdated(stage_of, "/a/f")
    second.write("/b/junk")
    eviction = stage.begin(volume=TWO[1], evict_path="/b", evict_lots=["default"])

    def lose_it_in_its_batch():
        with pytest.raises(Died):
            stage.carry_out(eviction, TWO[1], after={Confirm: die})
        stage.cut_off(eviction, "NodeLost")

    assert (update_the_second(stage, before={Confirm: lose_it_in_its_batch}), letters(stage)) == ({}, "yy")
    assert stage.volume_row(TWO[1]).deleting_until == stage.run_row(eviction).batch_deadline


@pytest.mark.parametrize("change", ["rewritten", "cut short", "removed", "now a folder"])
def test_an_old_copy_that_has_changed_since_the_last_scan_is_not_replaced(stage_of, change):
    stage, second = outdated(stage_of, "/a/f")
    before = (file := second.root / "a/f").stat()

    def change_it():
        if change == "rewritten":
            rewrite(second, "/a/f", b"z")
        elif change == "cut short":
            os.truncate(file, 1), os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
        else:
            file.unlink()
        if change == "now a folder":
            file.mkdir()

    confirms = heard(stage, Confirm)
    assert update_the_second(stage, after={AskLots: change_it}) == {"/a/f": CHANGED}
    assert (confirms, letters(stage)) == ([], {"rewritten": "yz", "cut short": "yx"}.get(change, "y-"))


def test_an_old_copy_that_is_read_at_the_last_moment_is_replaced_all_the_same(stage_of):
    stage, second = outdated(stage_of, "/a/f")
    written = (file := second.root / "a/f").stat().st_mtime_ns
    read_it = {Confirm: lambda: os.utime(file, ns=(time.time_ns() + 10**9, written))}
    assert (update_the_second(stage, after=read_it), letters(stage)) == ({}, "yy")


@pytest.mark.parametrize("change", ["rewritten", "removed"])
def test_an_old_entry_that_has_changed_since_the_last_scan_is_not_replaced(stage_of, change):
    stage, second = outdated(stage_of, entries=["/a/model"])
    changes = {
        "rewritten": lambda: rewrite(second, "/a/model/deep/000", b"z"),
        "removed": lambda: shutil.rmtree(second.root / "a/model"),
    }
    assert update_the_second(stage, after={AskLots: changes[change]}) == {"/a/model/": CHANGED}
    assert letters(stage, "/a/model/deep/000") == {"rewritten": "yz", "removed": "y-"}[change]


@pytest.mark.parametrize("look", [stat_at, VolumeRun.look_at])
def test_an_old_copy_that_goes_between_two_looks_is_not_replaced(stage_of, monkeypatch, look):
    stage, second = outdated(stage_of, "/a/f")
    file, aside = second.root / "a/f", second.root / "aside"

    def look_while_it_is_away(*arguments):
        file.rename(aside)
        try:
            return look(*arguments)
        finally:
            aside.rename(file)

    def from_now_on():
        monkeypatch.setattr(old_copies if look is stat_at else VolumeRun, look.__name__, look_while_it_is_away)

    assert update_the_second(stage, after={AskLots: from_now_on}) == {"/a/f": CHANGED}
    assert letters(stage) == "yx"


def test_an_old_copy_that_cannot_be_looked_at_stays(stage_of, monkeypatch):
    stage, _ = outdated(stage_of, "/a/f")
    monkeypatch.setattr(old_copies, "stat_at", failing(errno.EIO))
    said = "the old copy cannot be looked at (Input/output error)"
    assert (update_the_second(stage), letters(stage)) == ({"/a/f": (CopyTrouble.FAILED, said)}, "yx")


def test_an_old_copy_stays_when_its_lot_is_deleted_during_the_copy(stage_of):
    stage, _ = outdated(stage_of, "/a/f")
    troubles = update_the_second(stage, before={AskLots: lambda: stage.govern(copying())})
    assert (troubles, letters(stage)) == ({"/a/f": (CopyTrouble.FAILED, "its lot is gone")}, "yx")


def test_each_old_copy_of_a_batch_that_stays_has_its_own_reason(stage_of):
    free = ["/a/0", "/a/z"]
    stage, second = outdated(stage_of, "/a/flocked", "/a/gone", "/a/locked", *free)
    with (second.root / "a/flocked").open() as old:
        fcntl.flock(old, fcntl.LOCK_EX)
        troubles = update_the_second(
            stage, before={Confirm: lambda: stage.lock("/a/locked")}, after={Confirm: (second.root / "a/gone").unlink}
        )
    assert troubles == {
        "/a/flocked": (CopyTrouble.FAILED, "a process holds a lock on the old copy"),
        "/a/gone": (CopyTrouble.FAILED, "the old copy has gone by itself"),
        "/a/locked": PROTECTED,
    }
    assert [letters(stage, path) for path in free] == ["yy", "yy"]


def test_an_error_is_given_as_the_reason_for_its_own_file_alone(stage_of, monkeypatch):
    stage, second = outdated(stage_of, "/a/broken", "/a/flocked", "/a/locked", entries=["/a/model"])
    monkeypatch.setattr(claim._IncomingToClaim, "replace", failing(errno.EIO))
    with (second.root / "a/flocked").open() as old:
        fcntl.flock(old, fcntl.LOCK_EX)
        troubles = update_the_second(stage, after={AskLots: lambda: (stage.lock("/a/locked"), stage.lock("/a/model"))})
    assert troubles == {
        "/a/broken": (
            CopyTrouble.FAILED,
            f"user {os.getuid()} could not delete /a/broken (Input/output error); check the volume",
        ),
        "/a/flocked": (CopyTrouble.FAILED, "a process holds a lock on the old copy"),
        "/a/locked": PROTECTED,
        "/a/model/": PROTECTED,
    }


def test_an_old_entry_stays_if_a_file_in_it_is_to_be_kept(stage_of):
    stage, _ = outdated(stage_of, entries=["/a/model"])
    stage.govern(copying(purge={"minAge": "0s", "keep": ["000"]}), mirrored())
    said = "the old copy stays, since /a/model/deep/000 is in it, and it matches 000 in purge.keep"
    assert update_the_second(stage) == {"/a/model/": (CopyTrouble.FAILED, said)}
    assert letters(stage, "/a/model/deep/000") == "yx"


@pytest.mark.parametrize("kind", [Hub, Ollama])
@pytest.mark.parametrize("evicted", ["a", "ab"])
def test_a_shared_blob_goes_with_the_last_evicted_entry_that_needs_it(stage_of, kind, evicted):
    stage = replicated(stage_of, manifests=(copying(), ALL_MIRRORED))
    store = kind(stage.folder)
    store.add("a", 9000), store.add("b", 8000)
    stage.come_to_rest()
    assert state(stage) == "Replicated"
    stage.away = {TWO[1]}
    for name in evicted:
        stage.ask_for(action="evict", path=store.path(name).removesuffix("/"))
    stage.come_to_rest(), stage.give_up_evictions(), stage.away.clear()
    confirms = heard(stage, Confirm)
    stage.come_to_rest(60_000)
    assert sum(file.size for confirm in confirms for file in confirm.files) == blocks({"a": 1, "ab": 7}[evicted])
    assert stage.folders[TWO[1]].files() == stage.folder.files()
    assert kind(stage.folders[TWO[1]]).has_blob() == (evicted == "a")


def test_a_locked_blob_outlasts_the_evicted_entry_that_needed_it(stage_of):
    stage = replicated(stage_of, manifests=(copying(), ALL_MIRRORED))
    (store := Hub(stage.folder)).add("a", 9000)
    stage.come_to_rest()
    stage.away = {TWO[1]}
    stage.ask_for(action="evict", path=store.path("a").removesuffix("/"))
    stage.come_to_rest(), stage.give_up_evictions(), stage.away.clear()
    stage.lock(store.blob, lease=600_000)
    stage.come_to_rest(60_000)
    assert holders(stage, store.path("a")) == []
    assert Hub(stage.folders[TWO[1]]).has_blob()
