"""What entries share is charged once, and goes with the last of them."""

import errno
import fcntl
import json
import os
import shutil
import time

import pytest

from lotkeeper import Caller
from lotkeeper.lots.fill import Pressure
from lotkeeper.protocol import AskNeed, Confirm, Counted, Settle
from tests.builders import from_now, lot, pin, policy
from tests.unit.folder import BLOCK, blocks, failing, in_own_mounts, sized
from tests.unit.stage import TWO
from tests.unit.stores import HardLinks, Hub, Ollama, Wheels, two_models

DRAINING = Pressure(bytes=True)


all_kinds = pytest.mark.parametrize("kind", [Hub, Ollama, Wheels, HardLinks])
with_blobs = pytest.mark.parametrize("kind", [Hub, Ollama, Wheels])
with_named_blobs = pytest.mark.parametrize("kind", [Hub, Ollama])  # an entry has no hard link of those


def usage(stage):
    return {
        name: tally.bytes // BLOCK for name, tally in stage.run_pass().usage.by_volume["cache-0"].items() if tally.bytes
    }


def gone(outcome):
    return {entry.path: entry.size // BLOCK for entry in outcome.largest_entries}


@all_kinds
def test_in_one_lot_it_counts_once_and_goes_after_the_last(stage_of, kind):
    stage, store = two_models(stage_of, kind, sized(7, high=7, low=6))
    assert gone(stage.purge()) == {store.path("a"): 1}
    assert (store.has_blob(), stage.volume_row().file_bytes) == (True, blocks(6))
    stage.govern(sized(6, low=0))
    assert gone(stage.purge()) == {store.path("b"): 6}
    assert (store.has_blob(), stage.volume_row().file_bytes) == (False, 0)
    assert not [path for path in stage.folder.files() if not path.endswith("shared-blobs")]


@all_kinds
def test_both_go_in_one_purge_as_the_plan_said(stage_of, kind):
    stage, store = two_models(stage_of, kind, sized(7, low=0), a=0, b=2)
    plan = stage.purge(dry_run=True)
    outcome = stage.purge()
    assert gone(outcome) == {store.path("a"): 1, store.path("b"): 6}
    plan.message = plan.message.replace("would lose", "lost")
    assert (outcome, outcome.fault, any(outcome.shortfall), store.has_blob()) == (plan, "", False, False)


@with_blobs
def test_it_follows_its_last_entry_though_their_lot_is_deleted_in_between(stage_of, kind):
    stage, store = two_models(stage_of, kind, sized(7, low=0), a=0, b=2)
    stage.listen(lambda ask: isinstance(ask, Confirm) and ask.files[0].blob_of and stage.govern(sized(7, low=0)))
    outcome = stage.purge()
    assert (len(stage.manifests), outcome.fault, outcome.interrupted, store.has_blob()) == (1, "", False, False)


@all_kinds
def test_in_two_lots_the_first_is_charged_and_hands_it_on(stage_of, kind):
    stage, store = two_models(stage_of, kind, sized(100, low=0), a=1, b=6)
    stage.scan()
    assert usage(stage) == {"a": 6, "b": 1}
    assert gone(stage.purge(draining=DRAINING)) == {store.path("a"): 1}
    assert (usage(stage), store.has_blob()) == ({"b": 6}, True)


@all_kinds
def test_a_lot_that_has_handed_it_on_is_within_its_guarantee_again(stage_of, kind):
    stage, store = two_models(stage_of, kind, sized(100, low=0), a=2, b=6)
    kept = stage.folder.fill(store.claim("a").replace("~", "files"), 2, age=1000)
    stage.purge(draining=DRAINING)
    assert stage.folder.files() >= kept
    assert usage(stage) == {"a": 2, "b": 6}


@with_blobs
def test_a_blob_is_guaranteed_with_its_model_wherever_it_lies(stage_of, kind):
    stage, store = two_models(stage_of, kind, sized(7, low=0), a=6, b=0)
    assert gone(stage.purge()) == {store.path("b"): 1}
    why = stage.why(store.blob)
    assert (why["lot"], why["entry"]["path"], why["protections"][0]["kind"]) == ("a", store.path("a"), "Guarantee")
    assert "go only with it" in stage.purge(evict_path=store.blob, evict_lots=["default"]).message
    assert store.has_blob()


@with_blobs
def test_a_blob_follows_its_model_out_of_a_lot_within_its_guarantee(stage_of, kind):
    stage, store = two_models(
        stage_of, kind, sized(7, low=0), more=[lot("store", paths=["/blobs", "/files-v0"], dedicated="1Gi")]
    )
    stage.purge()
    (deletion,) = stage.why(store.blob)["deletions"]
    assert (store.has_blob(), deletion["stage"], deletion["lot"]) == (False, "EntryPart", "default")


@with_named_blobs
def test_reading_a_shared_blob_keeps_the_model_that_was_used_last(stage_of, kind):
    stage, store = two_models(stage_of, kind, sized(10, high=9, low=7))
    stage.folder.fill("/files", 3, age=5000)
    (stage.folder.root / store.blob[1:]).read_bytes()
    assert gone(stage.purge()) == {store.path("a"): 1}


@all_kinds
def test_a_pin_counts_it_against_the_cap_and_holds_only_its_own_model(stage_of, kind):
    held = pin("work", kind(None).path("b"))
    stage, store = two_models(stage_of, kind, sized(7, low=0), a=0, b=0, more=[held])
    stage.pins = [each._replace(author=Caller("owner")) for each in stage.pins]
    stage.keep_pins()
    assert gone(stage.purge()) == {store.path("a"): 1}
    stage.keep_pins()
    state = stage.run_pass().pins["work"]
    assert (state.held_bytes, state.message) == (blocks(6), "no purge takes its files")


@with_blobs
def test_what_protects_a_blob_protects_its_models(stage_of, kind):
    stage, _ = two_models(stage_of, kind, sized(7, low=0, purge={"keep": [kind(None).blob]}))
    assert gone(stage.purge()) == {}


@with_named_blobs
@pytest.mark.parametrize("moment", ["after the walk", "after its last model"])
def test_a_blob_that_a_new_model_names_stays(stage_of, kind, moment):
    stage, store = two_models(stage_of, kind, sized(7, low=0))
    settled = []

    def add_late(request):
        settled.append(isinstance(request, Settle))
        is_time = isinstance(request, Counted) if moment == "after the walk" else settled[-1] and sum(settled) == 2
        if is_time:
            store.add("new", 10)

    stage.listen(add_late)
    outcome = stage.purge()
    assert (store.has_blob(), outcome.freed().bytes <= blocks(3), outcome.fault) == (True, True, "")


@with_named_blobs
@pytest.mark.parametrize("has_model", [True, False])
def test_a_folder_that_becomes_a_store_after_the_walk_loses_no_file(stage_of, kind, has_model):
    """As when a cache is copied with its dates, blobs first."""
    stage = stage_of(sized(4, low=0))
    store = kind(stage.folder)
    stage.folder.write(store.blob, 4, age=9000)
    stage.purge(after={AskNeed: lambda: has_model and store.add("late", 9000)})
    assert store.has_blob() == has_model


@with_named_blobs
def test_a_blob_that_no_model_names_is_a_file_of_its_lot_and_is_looked_at_again(stage_of, kind):
    stage = stage_of(sized(5, low=0))
    (store := kind(stage.folder)).add("a", 9000)
    evicted = f"{stage.folder.root}{store.path('a').rstrip('/')}"
    os.rename(evicted, away := stage.folder.root.parent / "away")
    stage.purge(before={Confirm: lambda: os.rename(away, evicted)})
    assert store.has_blob()
    os.rename(evicted, away)
    assert stage.purge(dry_run=True).taken
    stage.purge(before={Confirm: (stage.folder.root / store.blob[1:]).read_bytes})
    assert store.has_blob()
    assert stage.purge().taken == {"default": {"OverDedicated": (blocks(5), 2 if kind is Hub else 1)}}
    assert not store.has_blob()


@with_named_blobs
def test_a_leftover_is_charged_for_no_blob_that_a_model_needs_and_takes_those_that_none_does(stage_of, kind):
    stage, store = two_models(stage_of, kind, sized(100), a=50, b=50)

    def hide(name):
        path = stage.folder.root / store.path(name).strip("/")
        path.rename(path.with_name(f".lotkeeper-{name}-1.removing"))

    hide("a")
    stage.scan()
    assert usage(stage)["b"] == 6
    hide("b")
    stage.settle()
    assert not [path for path in stage.folder.files() if not path.endswith("shared-blobs")]


@all_kinds
def test_a_model_is_as_large_as_all_that_it_shares(stage_of, kind):
    stage, store = two_models(stage_of, kind, sized(100, low=0), a=6, b=1)
    stage.folder.write(store.claim("b").replace("~", "more") + "/hot", age=1000)
    outcome = stage.purge(draining=DRAINING)
    assert (store.path("b") in gone(outcome), outcome.freed("b").bytes) == (False, blocks(1))


def test_a_wheel_that_links_a_blob_during_its_purge_keeps_the_file(stage_of):
    stage, store = two_models(stage_of, Wheels, sized(7, low=0))
    stage.purge(before={Settle: lambda: store.add("new", 10)})
    assert (stage.folder.root / "archive-v0/new-wheel/shared").stat().st_size == blocks(5)


def test_a_repository_whose_links_cannot_be_read_stays(stage_of, monkeypatch):
    stage, _ = two_models(stage_of, Hub, sized(7, low=0))
    before = stage.folder.files()
    monkeypatch.setattr(os, "readlink", failing(errno.EIO))
    stage.purge()
    assert stage.folder.files() == before


def test_a_blob_with_a_further_name_goes_only_by_name(stage_of):
    stage, ollama = two_models(stage_of, Ollama, sized(7, low=0))
    loose = stage.folder.write(f"/blobs/sha256-{'cd' * 32}")
    os.link(loose, stage.folder.root / "imported")
    stage.purge()
    assert (ollama.has_blob(), loose.exists()) == (False, True)


def test_pins_on_the_plain_names_of_an_entrys_files_count_them_all(stage_of):
    stage = stage_of(sized(100), pin("work", "/site"))
    stage.folder.entry("/model", 3)
    (stage.folder.root / "site").mkdir()
    for name in ("000", "001"):
        os.link(stage.folder.root / "model/deep" / name, stage.folder.root / "site" / name)
    stage.settle()
    assert (stage.run_pass().pins["work"].held_bytes, stage.why("/model")["entry"]["objects"]) == (blocks(2), 4)


def test_a_blob_whose_list_of_links_is_missing_is_checked_against_every_repository(stage_of):
    stage, hub = two_models(stage_of, Hub, sized(7, low=0))
    refs = stage.folder.root / f"{hub.blob[1:]}.refs"
    refs.unlink()
    stage.purge(after={Counted: lambda: (hub.add("new", 10), refs.unlink())}, draining=DRAINING)
    assert hub.has_blob()


def test_a_list_of_links_whose_blob_is_missing_is_a_plain_file(stage_of):
    stage, hub = two_models(stage_of, Hub, sized(3, low=0))
    (stage.folder.root / hub.blob[1:]).unlink()
    stage.purge()
    assert [each["stage"] for each in stage.why(f"{hub.blob}.refs")["deletions"]] == ["OverDedicated"]


def test_a_blob_whose_lock_is_held_stays(stage_of):
    stage, hub = two_models(stage_of, Hub, sized(7, low=0))
    with stage.folder.write(f"{hub.blob}.lock", 0).open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        stage.purge()
    assert (hub.has_blob(), stage.volume_row().file_bytes) == (True, blocks(5))


@pytest.mark.parametrize(
    ("kind", "is_overdue", "stays"), [(Wheels, False, True), (Wheels, True, False), (Hub, True, True)]
)
def test_only_uvs_lock_on_a_blob_is_overruled_and_only_for_an_overdue_lot(stage_of, kind, is_overdue, stays):
    overdue = [lot("old", paths=["/"], life=(from_now(days=-3), from_now(days=-2)))] * is_overdue
    stage = stage_of(sized(5, low=0), *overdue)
    (store := kind(stage.folder)).add("a", 9000)
    shutil.rmtree(f"{stage.folder.root}{store.path('a')}")
    with stage.folder.write("/.lock" if kind is Wheels else f"{store.blob}.lock", 0).open() as held:
        fcntl.flock(held, fcntl.LOCK_SH)
        stage.purge()
    assert store.has_blob() == stays
    stage.purge()
    assert not store.has_blob()


@pytest.mark.parametrize("content", ["", "{", "[]", '{"layers": []}', '{"config": {"digest": 5}}', "\udcff"])
def test_a_manifest_that_cannot_be_read_keeps_its_whole_store(stage_of, content):
    stage, ollama = two_models(stage_of, Ollama, sized(7, low=0))
    stage.folder.write(ollama.path("odd")).write_text(content, errors="surrogateescape")
    stage.folder.write(f"/blobs/sha256-{'cd' * 32}")
    before = stage.folder.files()
    assert "since /manifests/host/odd/model/latest is no manifest; remove it" in stage.purge().message
    assert [each["kind"] for each in stage.why(ollama.path("a"))["protections"]] == ["Entry"]
    stage.purge(evict_path="/blobs", evict_lots=["default"])
    assert (stage.folder.files(), stage.volume_row().entry_problem.reason) == (before, "StoreUnreadable")


def test_a_manifest_cannot_name_a_file_that_is_no_blob(stage_of):
    stage = stage_of(sized(3, low=0), lot("safe", paths=["/blobs", "/safe"], dedicated="1Gi"))
    kept = stage.folder.fill("/safe", 1) | stage.folder.fill("/blobs", 1)
    manifest = stage.folder.write("/manifests/host/a/model/latest")
    manifest.write_text(json.dumps({"config": {"digest": "../safe/000"}, "layers": [{"digest": "000"}]}))
    os.utime(manifest, (1, 1))
    stage.purge()
    assert stage.folder.files() == kept


@pytest.mark.parametrize(("age", "models"), [(10, 0), (1000, 2)])
def test_ollama_is_busy_while_a_pull_writes(stage_of, age, models):
    stage, _ = two_models(stage_of, Ollama, sized(7, low=0))
    stage.folder.write(f"/blobs/sha256-{'cd' * 32}-partial", 0, age=age)
    assert stage.purge().entries == models


def test_a_unique_lot_counts_the_copies_of_its_blobs_once(stage_of):
    unique = lot("a", paths=[Hub(None).claim("a")], dedicated=blocks(8), counting="Unique")
    stage = stage_of(sized(100, low=0, inventory={"enabled": True}), unique, volumes=TWO)
    for folder in stage.folders.values():
        Hub(folder).add("a", 9000)
    stage.folder.write("/models--a--model/only-here", 2, age=9000)
    kept = stage.folder.files()
    run = stage.begin(draining=DRAINING)
    stage.scan("cache-1")
    stage.carry_out(run)
    assert stage.folder.files() == kept
    stage.govern(stage.manifests[0], lot("a", paths=[Hub(None).claim("a")], dedicated=blocks(4), counting="Unique"))
    run = stage.begin(draining=DRAINING)
    stage.scan("cache-1")
    assert stage.carry_out(run).entries == 1


def test_taking_an_environment_is_no_use_of_the_package_that_it_had_links_to(stage_of):
    stage = stage_of(sized(5, low=0))
    package = stage.folder.write("/uv/archive-v0/x/lib.so", 5)
    stage.folder.write("/venv/pyvenv.cfg", 0)
    os.link(package, stage.folder.root / "venv/lib.so")
    time.sleep(0.02)  # a tick of the filesystem's clock
    assert gone(stage.purge()) == {"/venv/": 0, "/uv/archive-v0/x/": 5}


def test_a_plain_name_of_an_entrys_file_goes_only_after_the_entry(stage_of):
    stage = stage_of(sized(5, low=0))
    stage.folder.entry("/model", 5)
    os.link(stage.folder.root / "model/deep/000", stage.folder.root / "installed")
    assert gone(stage.purge()) == {"/model/": 4}
    stage.purge(draining=DRAINING)
    assert stage.folder.files() == set()


def test_an_entry_stays_if_links_outside_the_cache_would_keep_most_of_it_in_use(folder):
    folder.govern(policy(volumes={"subPath": "cache"}, watermarks={"high": "50%", "low": "1%"}))
    script = """
        mount -t tmpfs -o size=1m none .; cd "$PWD"; mkdir -p cache/linked cache/free work
        for name in linked free; do touch cache/$name/.lotkeeper-entry; head -c 300000 /dev/zero > cache/$name/f; done
        ln cache/linked/f work/f; touch -d yesterday cache/*/f cache/*/.lotkeeper-entry; $PURGE || true
    """
    (run,) = in_own_mounts(folder, script)["runs"]
    assert ([entry["path"] for entry in run["entries"]], "with a hard link" in run["holding"]) == (["/free/"], True)


@pytest.mark.parametrize(("lacking", "spare"), [(None, 1), (Ollama(None).blob, 0), (Ollama(None).path("a"), 0)])
def test_a_manifest_is_spare_only_with_its_blobs(stage_of, lacking, spare):
    unique = lot("all", paths=["/"], dedicated=blocks(50), counting="Unique")
    stage = stage_of(sized(6, low=0, inventory={"enabled": True}), unique, volumes=TWO)
    for folder in stage.folders.values():
        Ollama(folder).add("a", 9000)
    if lacking:
        (stage.folders["cache-1"].root / lacking[1:]).unlink()
    stage.compare_copies()
    run = stage.begin()
    stage.scan("cache-1")
    assert stage.carry_out(run).entries == spare
