"""The files that a dry run would delete: how they are recorded, pruned and listed."""

import os
from collections import Counter
from operator import itemgetter

import pytest
from sqlalchemy import select

from lotkeeper.clock import clock
from lotkeeper.keeper.queries import history
from lotkeeper.protocol import GetOrder, OrderVoid
from lotkeeper.store.models import PlannedRow
from lotkeeper.store.retention import Retention, prune
from lotkeeper.store.values import Trigger
from tests.builders import lot
from tests.unit.folder import cli, sized
from tests.unit.plans import batch, dry_run
from tests.unit.remote import on_cluster
from tests.unit.stage import TWO, Stage


@pytest.fixture
def stage(database, tmp_path):
    return Stage(database, tmp_path, sized(10), volumes=TWO)


def rows_by_run(stage):
    with stage.database.read() as session:
        return Counter(session.scalars(select(PlannedRow.run_id)))


def test_a_repeated_batch_is_recorded_once(stage):
    run = dry_run(stage, batch(1, "/a", "/b\udcff"), batch(1, "/a", "/b\udcff"), batch(2, "/c"))
    assert rows_by_run(stage) == {run: 3}


def test_only_a_dry_run_may_record_a_plan(stage):
    run = stage.begin()
    stage.ask(run, GetOrder())
    with pytest.raises(OrderVoid, match="not a dry run"):
        stage.ask(run, batch(1, "/a"))
    assert not rows_by_run(stage)


def test_why_does_not_take_a_plan_for_a_deletion(stage):
    dry_run(stage, batch(1, "/a/file"))
    assert stage.why("/a/file")["deletions"] == []


def test_automatic_dry_runs_displace_neither_requested_ones_nor_those_of_other_volumes(stage):
    elsewhere = dry_run(stage, batch(1, "/a"), volume="cache-1")
    requested = [dry_run(stage, batch(1, "/a")) for _ in range(4)]
    automatic = [dry_run(stage, batch(1, "/a"), trigger=Trigger.SCHEDULE) for _ in range(5)]
    assert set(rows_by_run(stage)) == {elsewhere, *requested[-3:], *automatic[-3:]}


def test_the_row_limit_of_the_history_applies_to_plans(stage):
    run = dry_run(stage, batch(1, "/a", "/b", "/c"))
    prune(stage.database, Retention(rows=2), clock())
    assert rows_by_run(stage) == {run: 2}


def test_history_lists_all_pages_of_a_dry_run_apart_from_deletions(stage, monkeypatch):
    on_cluster(stage, monkeypatch)
    monkeypatch.setattr(history, "MOST_LISTED", 2)
    paths = ["/a", "/b\x1b[2J\n", "/caf\udce9", "/d", "/e"]
    run = dry_run(stage, batch(1, *paths))
    answer = cli("history", "--run", run, "-o", "json").json
    assert [file["path"] for file in answer.pop("plannedFiles")] == paths
    assert answer == {"files": [], "pruned": False, "dryRun": True}
    ran = cli("history", "--run", run)
    shown = [line.split()[0] for line in ran.out.splitlines()]
    assert shown == ["WOULD-DELETE", "/a", r"/b\x1b[2J\n", r"/caf\xe9", "/d", "/e"]
    assert ran.err == f"run {run} was a dry run, and deleted nothing\n"
    assert cli("history", "--run", run, "--lot", "other").out == ""


def test_a_list_says_when_it_has_been_pruned_in_whole_or_in_part(stage, monkeypatch):
    on_cluster(stage, monkeypatch)
    first, second, *_, last = (dry_run(stage, batch(1, "/a", "/b")) for _ in range(4))
    prune(stage.database, Retention(rows=5), clock())
    for run, left, pruned in ((first, 0, True), (second, 1, True), (last, 2, False)):
        ran = cli("history", "--run", run, "-o", "json")
        assert (len(ran.json["plannedFiles"]), ran.json["pruned"], "pruned" in ran.err) == (left, pruned, pruned)


def test_history_narrows_to_a_lot_and_to_a_volume(database, tmp_path, monkeypatch):
    stage = Stage(database, tmp_path, sized(10), lot("a", paths=["/a"]), lot("b", paths=["/b"]), volumes=TWO)
    on_cluster(stage, monkeypatch)
    for folder in stage.folders.values():
        folder.write("/a/x")
        folder.write("/b/y")
    first, _ = (run.id for run in stage.ask_for(action="evict", path="/"))
    stage.settle()

    def history_of(*options):
        return cli("history", *options, "-o", "json").json

    assert [file["path"] for file in history_of("--run", first, "--lot", "a")["files"]] == ["/a/x"]
    for volume in TWO:
        assert [run["volume"] for run in history_of("--volume", volume, "--limit", 1)["runs"]] == [volume]
        assert {sample["volume"] for sample in history_of("--volume", volume, "--lot", "a")["samples"]} == {volume}
    assert "was on cache-0" in cli("history", "--run", first, "--volume", "cache-1").err
    assert "no volume named" in cli("history", "--volume", "cache-9").err


def test_a_plan_lists_exactly_what_the_purge_then_deletes(folder):
    folder.govern(sized(10, low=2))
    folder.fill("/a", 6)
    folder.entry("/model", 3, age=9000)
    os.link(folder.write("/linked", age=8000), folder.root / "other\x1bname")
    before = folder.files()
    plan = folder.answer("plan", "--files")
    text = folder.cli("plan", "--files").out
    assert (folder.files(), plan["pruned"]) == (before, False)
    assert text.startswith("WOULD-DELETE")
    assert r"/other\x1bname" in text
    assert "plannedFiles" not in folder.answer("plan")
    deleted = folder.answer("history", "--run", folder.answer("purge")["runs"][0]["run"])["files"]
    keys = itemgetter("path", "lot", "stage", "bytes", "objects", "entryKind")
    assert sorted(map(keys, plan["plannedFiles"])) == sorted(map(keys, deleted))
    assert {"/model/", "/linked", "/a/000"} <= {file["path"] for file in deleted}


def test_a_plan_on_a_cluster_lists_the_files_of_every_volume(stage, monkeypatch):
    on_cluster(stage, monkeypatch)
    for name, folder in stage.folders.items():
        folder.fill(f"/{name}", 9)
    listed = cli("plan", "--files", "--now", "-o", "json").json["plannedFiles"]
    assert {(file["volume"], file["path"]) for file in listed} == {(name, f"/{name}/000") for name in TWO}
