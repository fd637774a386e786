"""What a purge says of the entries that it took, and of those that stay."""

import errno
import fcntl
import os

import pytest

from lotkeeper.lots.fill import Disk, Pressure
from lotkeeper.protocol import Confirm, Counted
from lotkeeper.volume.storage.posix import PosixStorage
from tests.builders import lot, pin, policy
from tests.unit.folder import blocks, failing, sized
from tests.unit.stage import TWO
from tests.unit.stores import HardLinks, Hub, Ollama, two_models


def figures(stage):
    return {name: tally[:2] for name, tally in stage.run_pass().usage.by_volume["cache-0"].items() if tally.objects}


@pytest.mark.parametrize("kind", [Hub, Ollama, HardLinks])
@pytest.mark.parametrize("dedicated", [0, 6])
def test_the_usage_after_a_purge_is_what_the_next_scan_finds(stage_of, kind, dedicated):
    stage, _ = two_models(stage_of, kind, sized(7, low=0), a=1, b=dedicated)
    stage.folder.write("/young", 0, age=1)
    stage.purge()
    after = figures(stage)
    stage.settle(later=3_600_000)
    assert figures(stage) == after


def test_a_blob_that_has_to_stay_is_not_said_to_be_freed(stage_of):
    stage, hub = two_models(stage_of, Hub, sized(7, low=0))
    stage.folder.write("/young", age=1)
    with stage.folder.write(f"{hub.blob}.lock", 0, age=1).open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        outcome = stage.purge()
    assert (outcome.freed(), figures(stage)) == ((blocks(2), 4), {"default": (blocks(6), 5)})
    assert "not in the cache's files" not in outcome.holding


def test_each_entry_of_a_batch_takes_its_own_blobs(stage_of):
    stage = stage_of(sized(12, low=0))
    Ollama(stage.folder).add("a", 9000)
    Ollama(stage.folder, "cd" * 32).add("b", 8000)
    assert (stage.purge().entries, stage.folder.files()) == (2, set())
    assert sorted(path.name for path in stage.folder.root.iterdir()) == ["blobs", "manifests"]


def test_a_blob_that_is_gone_since_the_walk_counts_no_more_for_its_lot(stage_of):
    stage, ollama = two_models(stage_of, Ollama, sized(100, low=0), a=1, b=1)
    outcome = stage.purge(after={Counted: (stage.folder.root / ollama.blob[1:]).unlink}, draining=Pressure(bytes=True))
    assert (outcome.entries, outcome.fault) == (0, "")


def test_blobs_count_once_against_a_limit_on_objects(stage_of):
    stage = stage_of(sized(100, purge={"enforceLimits": True}), lot("a", paths=["/"], dedicated="1Gi", objects=2))
    Ollama(stage.folder).add("a", 9000)
    assert stage.purge().entries == 0


def test_a_shortfall_adds_up_the_entries_that_stay_by_cause(stage_of):
    stage = stage_of(sized(6, low=0), pin("work", "/pinned"))
    stage.keep_pins()
    for path in ("/pinned/one", "/pinned/two", "/busy"):
        stage.folder.entry(path, 2)
    with open(stage.folder.root / "busy/deep/000") as held:
        fcntl.flock(held, fcntl.LOCK_SH)
        holding = stage.purge().holding
    assert holding == "16Ki in files pinned or locked; 8Ki in files of default whose entries are in use"


def test_where_df_is_the_fill_an_entry_stays_if_more_than_half_is_linked_outside(stage_of, tmp_path, monkeypatch):
    stage = stage_of(policy(watermarks={"high": "2B", "low": "1B"}))
    monkeypatch.setattr(PosixStorage, "disk", lambda _: Disk(blocks(7), blocks(1), 0, 0))
    for name, size, linked in (("half", 2, 1), ("most", 3, 2), ("all", 2, 2)):
        for path in sorted(stage.folder.entry(f"/{name}", size))[-linked:]:
            os.link(f"{stage.folder.root}{path}", tmp_path / path.replace("/", "-"))
    outcome = stage.purge()
    assert [entry.path for entry in outcome.largest_entries] == ["/half/"]
    assert "20Ki in files with a hard link that has to stay" in outcome.holding
    assert stage.purge(evict_path="/all", evict_lots=["default"]).entries == 1


def test_a_part_that_is_evicted_frees_only_the_files_without_other_names(stage_of):
    stage = stage_of(sized(100))
    stage.folder.entry("/model", 3)
    os.link(stage.folder.root / "model/deep/000", stage.folder.root / "model/again")
    assert stage.purge(evict_path="/model/deep", evict_lots=["default"]).freed() == (blocks(2), 2)


def test_an_entry_that_shares_is_never_spare(stage_of):
    unique = lot("all", paths=["/"], dedicated=blocks(50), counting="Unique")
    stage = stage_of(sized(7, low=0, inventory={"enabled": True}), unique, volumes=TWO)
    for folder in stage.folders.values():
        for name in "ab":
            Ollama(folder).add(name, 9000)
    run = stage.begin()
    stage.scan("cache-1")
    assert stage.carry_out(run).entries == 0


def test_the_paths_of_companions_count_towards_the_size_of_a_request(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.purging.delete.PATH_BUDGET", 50)
    stage, sizes = stage_of(sized(4, low=0)), []
    for path in ("/a@v1/f", "/b@v1/f", "/cache/download/a/@v/v1.zip", "/cache/download/b/@v/v1.zip"):
        stage.folder.write(path)
    stage.listen(lambda request: isinstance(request, Confirm) and sizes.append(len(request.files)))
    stage.purge()
    assert sizes == [1, 1]


def test_a_hidden_entry_that_cannot_be_removed_is_a_fault_and_is_finished_later(stage_of, monkeypatch):
    stage = stage_of(sized(2, low=0))
    stage.folder.entry("/model", 2)
    with monkeypatch.context() as patches:
        patches.setattr("lotkeeper.volume.storage.posix_folder.PosixFolder.remove_folder", failing(errno.EIO))
        assert stage.purge().fault == "DeleteFailed"
    assert (stage.purge().fault, list(stage.folder.root.iterdir())) == ("", [])


@pytest.mark.parametrize("code", [errno.EIO, errno.EXDEV])
def test_an_entry_that_cannot_be_renamed_is_a_fault_and_stays_whole(stage_of, monkeypatch, code):
    stage = stage_of(sized(2, low=0))
    whole = stage.folder.entry("/model", 2)
    monkeypatch.setattr(os, "rename", failing(code))
    assert (stage.purge().fault, stage.folder.files()) == ("DeleteFailed", whole)
