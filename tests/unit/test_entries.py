"""The rules of entries: what one is, whose it is, what protects it, and when it goes."""

import fcntl
import os
import time

import pytest

from lotkeeper import Rejected
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec
from tests.builders import from_now, lot, pin, policy
from tests.unit.folder import blocks, in_own_mounts, sized
from tests.unit.stage import TWO

PAST = (from_now(days=-3), from_now(days=-2), from_now(days=-1))


def taken(folder, *arguments, code=0):
    (run,) = folder.answer(*(arguments or ["purge"]), code=code)["runs"]
    return sorted(entry["path"] for entry in run["entries"])


def entries_of(folder):
    return {entry["path"]: entry["kind"] for entry in folder.answer("report")["volumes"][0]["entries"]}


def test_entries_are_declared_by_a_glob_or_a_marker_and_the_outermost_wins(folder):
    folder.govern(sized(100, entries={"folders": ["/sets/*", "/runs/*/out-[0-9]"], "markers": ["_SUCCESS"]}))
    for path in ("/sets/a/b/.zarray", "/sets/file", "/runs/x/out-1/f", "/runs/x/y/out-1/f", "/runs/x/out-a/f"):
        folder.write(path)
    for path in (
        "/a/b/_SUCCESS",
        "/a/b/c/_SUCCESS",
        "/own/.lotkeeper-entry",
        "/not/_SUCCESS/f",
        "/z/.zgroup",
        "/z/y/.zarray",
    ):
        folder.write(path)
    (folder.root / "sets/empty").mkdir()
    declared = dict.fromkeys(("/sets/a/", "/runs/x/out-1/", "/a/b/", "/own/"), "declared entry")
    assert entries_of(folder) == declared | {"/z/": "Zarr store"}
    assert folder.usage() == {"default": (11, 11)}
    folder.govern(sized(100, entries={"detect": False}))
    assert entries_of(folder) == {"/own/": "declared entry"}


def test_a_working_tree_is_plain_files_and_its_repository_an_entry(folder):
    folder.govern(sized(100))
    for path in (
        "/w/.git/HEAD",
        "/w/.git/objects/aa/b",
        "/w/main.c",
        "/other/HEAD",
        "/info/info/index.json",
        "/x/blobs/f",
    ):
        folder.write(path)
    assert entries_of(folder) == {"/w/.git/": "git repository"}


def test_a_marker_is_seen_among_thousands_of_names(folder):
    folder.govern(sized(100))
    folder.fill("/array", 3000, size=0)
    folder.write("/array/zarr.json")
    assert entries_of(folder) == {"/array/": "Zarr store"}


def test_under_xrootd_each_file_is_fetched_anew_so_there_are_no_entries(folder):
    folder.govern(sized(100, volumes={"layout": "XRootD"}))
    for path in ("/z/.zarray", "/z/.zarray.cinfo"):
        folder.write(path)
    assert entries_of(folder) == {}


@pytest.mark.parametrize(
    ("spec", "field", "fix"),
    [
        ({"entries": {"folders": ["/a/**"]}}, "entries.folders[0]", "one /* for each level"),
        ({"entries": {"folders": ["/a/*", "*.zarr"]}}, "entries.folders[1]", "from the root of the cache"),
        ({"entries": {"folders": ["/"]}}, "entries.folders[0]", "such as /datasets/*"),
        ({"entries": {"folders": ["/a/../b"]}}, "entries.folders[0]", "write the path that it leads to"),
        *(
            ({"entries": {"markers": [name]}}, "entries.markers[0]", "exact name")
            for name in ("", "a/b", "*.ok", "x" * 256)
        ),
        ({"entries": {"markers": ["ok"]}, "volumes": {"layout": "XRootD"}}, "entries", "remove them"),
    ],
)
def test_a_bad_setting_names_its_field_and_the_fix(spec, field, fix):
    with pytest.raises(Rejected) as refusal:
        parse(PolicySpec, policy(**spec)["spec"])
    (violation,) = refusal.value.violations
    assert (violation.field, fix in violation.message) == (field, True)


def test_entries_and_files_go_in_one_order_by_the_last_use_of_any_file(folder):
    folder.govern(sized(10, low=5))
    folder.entry("/cold", 2, age=9000)
    kept = folder.entry("/hot", 3, age=9500) | folder.fill("/warm", 2, age=7000)
    folder.fill("/files", 3, age=8000)
    os.utime(folder.root / "hot/deep/001", (time.time() - 100, time.time() - 9500))
    assert taken(folder) == ["/cold/"]
    assert folder.files() == kept
    assert not (folder.root / "cold").exists()


def test_following_a_symlink_in_an_entry_is_no_use_of_it(folder):
    folder.govern(sized(10))
    folder.entry("/cold", 5, age=9000)
    folder.entry("/warm", 5)
    (link := folder.root / "cold/link").symlink_to("deep")
    os.utime(link, (time.time(), time.time() - 9000), follow_symlinks=False)
    assert taken(folder) == ["/cold/"]


@pytest.mark.parametrize(
    ("protect", "kind", "holding"),
    [
        (lambda folder: [sized(10), pin("work", "/cold/deep/001")], "Pin", "pinned or locked"),
        (lambda folder: [sized(10), pin("work", "/cold/to-come")], "Pin", "pinned or locked"),
        (lambda folder: [sized(10), pin("work", "/cold")], "Pin", "pinned or locked"),
        (lambda folder: [sized(10, purge={"keep": ["/cold/deep/002"]})], "Keep", "matching purge.keep"),
        (lambda folder: [sized(10, purge={"keep": ["cold"]})], "Keep", "matching purge.keep"),
        (lambda folder: [sized(10)] * bool(folder.write("/cold/new", 0, age=1)), "MinAge", "younger than"),
        (lambda folder: [sized(10)] * bool(folder.write("/cold/new", 0, age=-(10**7))), "MinAge", "younger than"),
    ],
)
def test_what_protects_a_part_protects_all_and_why_says_so(folder, protect, kind, holding):
    folder.entry("/cold", 9, age=9000)
    folder.entry("/cold2", 1)
    folder.govern(*protect(folder))
    before = {path for path in folder.files() if path.startswith("/cold/")}
    (run,) = folder.answer("purge", code=3)["runs"]
    assert (folder.files(), run["holding"].startswith("36Ki in files"), holding in run["holding"]) == (
        before,
        True,
        True,
    )
    why = folder.answer("why", "/cold/deep/000")
    assert (why["entry"]["path"], [each["kind"] for each in why["protections"]]) == ("/cold/", [kind])


def test_a_pinned_link_into_an_entry_holds_all_of_it(folder):
    folder.govern(sized(10), pin("work", "/link"))
    kept = folder.entry("/cold", 5, age=9000)
    folder.entry("/warm", 5)
    (folder.root / "link").symlink_to("cold/deep/001")
    assert taken(folder) == ["/warm/"]
    assert folder.files() == kept | {"/link"}


def test_a_hold_counts_with_the_whole_entry_against_the_cap(stage_of):
    team = lot("team", paths=["/team"], dedicated=blocks(2), opportunistic=blocks(2))
    stage = stage_of(sized(100), team, pin("large", "/team/large/deep/000"), pin("small", "/team/small/deep/000"))
    stage.folder.entry("/team/large", 5)
    stage.folder.entry("/team/small", 3)
    stage.settle()
    states = stage.run_pass().pins
    assert {name: (state.reason, state.held_bytes) for name, state in states.items()} == {
        "large": ("OverCap", blocks(5)),
        "small": ("Pinned", blocks(3)),
    }
    assert stage.why("/team/small/deep/002")["protections"][0]["detail"].endswith(
        "by /team/small/deep/000 in the same entry"
    )


@pytest.mark.parametrize(
    ("marked", "limit"), [(TWO, ""), (TWO[1:], ", but only where /model/ is an entry, as on cache-1")]
)
def test_why_says_on_which_volumes_a_file_is_protected_through_its_entry(stage_of, marked, limit):
    stage = stage_of(sized(99), pin("other", "/model/000"), pin("own", "/model/001"), volumes=TWO)
    for name, folder in stage.folders.items():
        folder.fill("/model", 2)
        if name in marked:
            folder.write("/model/.lotkeeper-entry", 0)
    stage.settle()
    other, own = (each["detail"] for each in stage.why("/model/001")["protections"])
    assert other.endswith(f"by /model/000 in the same entry{limit}")
    assert "entry" not in own


def over_by_two(folder, **marks):
    """A lot with a cold entry of 6 blocks, and two of 1; and 2 blocks of no lot."""
    folder.govern(sized(10, **marks), lot("team", paths=["/team"], dedicated=blocks(6)))
    folder.entry("/team/large", 6, age=9000)
    folder.entry("/team/small", 1, age=8000)
    folder.entry("/team/tiny", 1, age=7000)
    folder.fill("/junk", 2)


def test_a_small_overage_does_not_cost_a_large_entry(folder):
    over_by_two(folder, low=6)
    assert taken(folder) == ["/team/small/", "/team/tiny/"]


@pytest.mark.parametrize("order", [["OverDedicated"], ["OverDedicated", "WithinDedicated"]])
def test_between_the_marks_a_large_entry_stays_and_costs_no_guarantee(folder, order):
    lots = [lot("team", paths=["/team"], dedicated=blocks(4)), lot("safe", paths=["/safe"], dedicated=blocks(3))]
    folder.govern(sized(10, low=4, purge={"order": order}), *lots)
    kept = folder.entry("/team/large", 5) | folder.fill("/safe", 3)
    folder.fill("/junk", 2)
    (run,) = folder.answer("purge")["runs"]
    assert (folder.files(), run["shortfallBytes"]) == (kept, 0)
    assert "the next files or entries of team are larger than the overage" in run["message"]


def test_a_large_entry_goes_last_and_only_while_the_volume_is_at_its_high_mark(folder):
    lots = [lot(name, paths=[f"/{name}"], dedicated=blocks(size)) for name, size in (("a", 3), ("b", 4))]
    folder.govern(sized(10, low=1), *lots)
    folder.entry("/a/large", 5)
    kept = folder.entry("/b/large", 5, age=9000)
    folder.fill("/junk", 1)
    assert folder.purge() == {"a": 6, "default": 1}
    assert folder.files() == kept


@pytest.mark.parametrize(("dedicated", "goes"), [(3, True), (4, False)])
def test_exactly_half_is_enough(folder, dedicated, goes):
    folder.govern(sized(100, low=0), lot("a", paths=["/a"], dedicated=blocks(dedicated)))
    folder.entry("/a/large", 6)
    assert taken(folder, "purge", "--now") == ["/a/large/"] * goes


@pytest.mark.parametrize(("objects", "goes"), [(3, True), (4, False)])
def test_the_same_holds_for_a_limit_on_objects(folder, objects, goes):
    folder.govern(sized(100, purge={"enforceLimits": True}), lot("a", paths=["/a"], dedicated="1Gi", objects=objects))
    folder.entry("/a/many", 5)
    assert taken(folder) == ["/a/many/"] * goes


def test_a_claim_inside_an_entry_by_a_lot_without_a_guarantee_does_not_keep_it(folder):
    team = lot("team", paths=["/team"], dedicated=blocks(2))
    folder.govern(sized(10), team, lot("shield", "team", paths=["/team/model/deep/000"], opportunistic=0))
    folder.entry("/team/model", 10)
    assert folder.usage() == {"team": (10, 11)}
    why = folder.answer("why", "/team/model/deep/000")
    assert (why["lot"], why["protections"]) == ("team", [])
    (run,) = folder.answer("purge")["runs"]
    assert (
        "the lot shield gets no guarantee from /team/model/deep/000, since the declared entry /team/model"
        in run["message"]
    )
    assert folder.files() == set()


def test_a_marker_above_the_lots_of_other_trees_costs_them_nothing(stage_of):
    stage = stage_of(sized(10), lot("a", paths=["/data/a"], dedicated=blocks(4)))
    kept = stage.folder.entry("/data", 6) | stage.folder.fill("/data/a", 4)
    assert "40Ki in files of entries that cannot go whole" in stage.purge().holding
    assert (stage.folder.files(), stage.volume_row().entry_problem.reason) == (kept, "ClaimInside")
    why = stage.why("/data/a/000")
    assert (why["lot"], [each["kind"] for each in why["protections"]]) == ("a", ["Entry", "Guarantee"])


def test_a_cache_that_is_one_entry_is_not_purged_and_says_how_to_fix_that(folder):
    folder.govern(sized(10))
    kept = folder.entry("", 10)
    (run,) = folder.answer("purge", code=3)["runs"]
    assert "the whole cache is one declared entry, so nothing is purged; set spec.volumes.subPath" in run["message"]
    assert run["message"] in folder.cli("scan").err
    assert folder.files() == kept
    assert "only a part of" in folder.answer("evict", "/deep/000")["runs"][0]["message"]
    assert folder.files() == kept - {"/deep/000"}


@pytest.mark.parametrize(
    ("layout", "paths"),
    [
        ("Files", ["/ac.v2/aa/f", "/cas.v2/bb/f", "/raw.v2/cc/f"]),
        ("XRootD", ["/masterkey.json", "/db/000001.vlog", "/objects/aa/f"]),
        (
            "XRootD",
            ["/persistent-cache/masterkey.json", "/persistent-cache/db/MANIFEST", "/persistent-cache/objects/f"],
        ),
    ],
)
def test_a_store_with_its_own_index_is_counted_and_left_alone(stage_of, layout, paths):
    stage = stage_of(sized(9, volumes={"layout": layout}), lot("due", paths=["/"], life=PAST))
    for path in paths:
        stage.folder.write(path, 3)
    stage.purge()
    assert "keeps its own index" in stage.purge(evict_path="/", evict_lots=["due"]).message
    row = stage.volume_row()
    assert (stage.folder.files(), row.file_bytes, row.entry_problem.reason) == (set(paths), blocks(9), "OwnIndex")
    assert (row.orphans_kept, row.emptied) == (None, {})


def test_a_tenant_cannot_fake_such_a_store(folder):
    folder.govern(sized(4, low=0))
    for path in ("/a/ac.v2/f", "/a/cas.v2/f", "/b/masterkey.json", "/b/db/f"):
        folder.write(path)
    assert folder.purge() == {"default": 4}


def test_an_eviction_takes_entries_whole_or_a_part_with_a_warning(folder):
    folder.govern(sized(100), pin("work", "/pinned/deep/000"))
    folder.entry("/a/one", 2)
    rest = folder.entry("/b", 3) | folder.entry("/pinned", 2)
    assert taken(folder, "evict", "/a") == ["/a/one/"]
    for part in ("/b/deep/000", "/b/deep"):
        ran = folder.cli("evict", part)
        assert "warning: this takes only a part of the declared entry /b/" in ran.err
        rest = {path for path in rest if not path.startswith(part)}
        assert folder.files() == rest
    assert "which is protected" in folder.cli("evict", "/pinned/deep/001").err
    assert taken(folder, "evict", "/b") == ["/b/"]
    assert len(folder.files()) == 3


def test_plan_history_why_and_the_report_speak_of_entries(folder):
    folder.govern(sized(10))
    before = folder.entry("/<old>", 4, age=9000) | folder.entry("/new", 6)
    assert "16Ki   5      OverDedicated  /<old>/  declared entry" in folder.cli("plan").out
    assert folder.files() == before
    assert "freed 16Ki in 5 files, with 1 whole entry" in folder.cli("purge").out
    (run, _) = folder.answer("history")["runs"]
    assert run["summary"] == "default 16Ki in 5 files (OverDedicated); the entry /<old>/"
    assert (
        "/<old>/  default  OverDedicated  16384  declared entry, 5 files"
        in folder.cli("history", "--run", run["run"]).out
    )
    for path in ("/<old>", "/<old>/deep/001"):
        assert "with all of the declared entry /<old>/" in folder.cli("why", path).out
    assert "goes or stays with all of the declared entry /new/ (24Ki in 7 files" in folder.cli("why", "/new/deep").out
    page = folder.cli("report", "-o", "-").out
    assert (">/new/</td>" in page, "the entry /&lt;old&gt;/" in page, "<old>" in page) == (True, True, False)


def test_why_on_a_folder_knows_an_entry_however_small(folder, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.scanning.entry_offers._MOST_NOTABLE", 2)
    folder.govern(sized(100), pin("work", "/held/deep/000"))
    for name, size in (("small", 1), ("held", 2), ("large", 5), ("larger", 6)):
        folder.entry(f"/{name}", size)
    assert entries_of(folder).keys() == {"/held/", "/larger/"}
    assert folder.answer("why", "/small/deep/000")["entry"]["path"] == "/small/"


@pytest.mark.parametrize("lock", ["/uv/.lock", "/uv/archive-v0/x/f"])
def test_a_busy_entry_of_a_lot_that_is_due_goes_once_the_grace_is_over(folder, lock):
    folder.write("/uv/.lock")
    os.link(folder.write("/uv/files-v0/ab/ab01"), folder.write("/uv/archive-v0/x/f").with_name("linked"))
    due = lot("due", paths=["/uv/archive-v0"], life=[from_now(days=days) for days in (-3, -2, -1)])
    with open(f"{folder.root}{lock}") as held:
        fcntl.flock(held, fcntl.LOCK_SH)
        folder.govern(sized(100, purge={"grace": "25h"}), due)
        assert taken(folder) == []
        folder.govern(sized(100, purge={"grace": "23h"}), due)
        assert (taken(folder), folder.files()) == (["/uv/archive-v0/x/"], {"/uv/.lock"})


def test_an_entry_with_thousands_of_folders_side_by_side_goes(folder):
    folder.govern(sized(1, low=0))
    folder.entry("/array", 1)
    for number in range(1500):
        (folder.root / f"array/{number}").mkdir()
    assert (taken(folder), list(folder.root.iterdir())) == (["/array/"], [])


def test_a_lot_is_reclaimed_only_once_its_entries_are_gone(stage_of):
    stage = stage_of(sized(100), lot("due", paths=["/due"], life=PAST))
    stage.folder.entry("/due/old", 2)
    stage.folder.entry("/due/young", 2, age=1)
    stage.purge(evict_path="/due/old/deep/000", evict_lots=["due"])
    stage.purge()
    assert stage.volume_row().emptied == {}
    stage.folder.entry("/due/young", 2)
    stage.purge()
    assert (stage.folder.files(), list(stage.volume_row().emptied)) == (set(), ["due"])


def test_a_tools_locks_and_markers_do_not_go_to_make_room(folder):
    folder.govern(sized(6, low=0))
    own = {
        "/go/cache/download/m/@v/v1.0.0.lock",
        "/go/cache/download/m/@v/v1.0.0.partial",
        "/uv/.lock",
        "/uv/CACHEDIR.TAG",
    }
    for path in (*own, "/uv/archive-v0/x/f", "/uv/simple-v1/pypi/x.rkyv"):
        folder.write(path)
    folder.purge(code=3)
    assert folder.files() == own
    folder.answer("evict", "/", "--yes")
    assert folder.files() == set()


def test_a_tenant_cannot_keep_files_under_the_names_of_locks(folder):
    folder.govern(sized(3, low=0, purge={"enforceLimits": True}), lot("a", paths=["/"], objects=2))
    folder.write("/hub/blobs/.huggingface-shared-blobs", 0)
    folder.write("/hub/.locks/large", 3)
    folder.fill("/hub/.locks/many", 5, size=0)
    assert folder.purge() == {"a": 5}
    assert "/hub/.locks/large" not in folder.files()


def test_an_entry_with_a_mount_or_a_folder_of_another_user_stays_whole(folder):
    folder.govern(sized(6, low=0))
    kept = folder.entry("/mounted", 2) | folder.entry("/foreign", 2) | folder.entry("/closed", 2)
    folder.entry("/free", 2)
    (folder.root / "mounted/other").mkdir()
    for name, mode in (("foreign", 0o755), ("closed", 0o700)):
        os.chown(folder.root / name / "deep", 1234, 1234) if os.geteuid() == 0 else None
        (folder.root / name / "deep").chmod(mode)
    (run,) = in_own_mounts(folder, "mount -t tmpfs none mounted/other; $PURGE || true", capable=False)["runs"]
    assert (folder.files(), run["reason"]) == (kept, "PermissionDenied")


def test_a_read_only_folder_that_is_no_entry_gets_the_right_advice(folder):
    folder.govern(sized(2))
    folder.fill("/frozen", 2)
    (folder.root / "frozen").chmod(0o555)
    (run,) = in_own_mounts(folder, "$PURGE || true", capable=False)["runs"]
    assert run["message"].endswith("its folder is read-only: make that writable, or make it an entry (spec.entries)")


@pytest.mark.parametrize(("change", "stays"), [("link", True), ("chmod of the tree", False), ("restored", False)])
def test_a_plain_file_that_was_linked_counts_as_used(folder, tmp_path, change, stays):
    folder.govern(sized(2, low=1, purge={"minAge": "0s"}))
    for name in ("first", "second"):
        (folder.root / name).write_bytes(b"x")
        time.sleep(0.02)
    first = folder.root / "first"
    if change == "link":
        os.link(first, tmp_path / "installed")
        os.unlink(tmp_path / "installed")
    elif change == "restored":
        os.utime(first, (1000, 1000))
    else:
        folder.root.chmod(0o750)
        time.sleep(0.02)
        first.chmod(0o640)
    folder.purge()
    assert folder.files() == {"/first" if stays else "/second"}
