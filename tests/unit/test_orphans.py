"""The XRootD layout on made-up files: its objects, its links, and what passes for an orphan."""

import fcntl
import os
import shutil
from contextlib import ExitStack

import pytest

from lotkeeper.protocol import AskNeed
from tests.builders import lot, pin
from tests.unit.folder import blocks, in_own_mounts, sized

XROOTD = {"layout": "XRootD"}


def pair(folder, path, age, size=1):
    folder.write(path, size, age=99_000), folder.write(f"{path}.cinfo", age=age)


def spaced(folder, path, age):
    """As under oss.space, with the cache's own mount path in the links."""
    for name, half_age in ((path, 99_000), (f"{path}.cinfo", age)):
        target = folder.write(f"/space/{abs(hash(name)):x}%", age=half_age)
        (link := folder.root / name[1:]).parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(f"/cache/space/{target.name}")


def test_a_pair_is_one_object_used_when_its_cinfo_was_written(folder):
    folder.govern(sized(6, low=4, volumes=XROOTD))
    pair(folder, "/a/recent", 1000), pair(folder, "/a/stale", 9000), pair(folder, "/a/middle", 5000)
    folder.write("/pfc-stats/DirStat.json", age=10**6)
    assert folder.usage() == {"default": (6, 3)}
    assert folder.purge() == {"default": 1}
    assert not {"/a/stale", "/a/stale.cinfo"} & folder.files()
    assert len(folder.files()) == 5


def test_a_kill_between_the_two_unlinks_leaves_no_cinfo_and_the_rest_is_collected(folder, monkeypatch):  # XRootD 2825
    folder.govern(sized(4, low=2, volumes=XROOTD))
    pair(folder, "/old", 9000), pair(folder, "/new", 1000)
    unlink = os.unlink

    def die_after_the_first(name, **options):
        monkeypatch.setattr(os, "unlink", unlink)
        unlink(name, **options)
        raise SystemExit(137)

    monkeypatch.setattr(
        os,
        "unlink",
        lambda name, **options: (die_after_the_first if str(name).startswith("old") else unlink)(name, **options),
    )
    assert folder.cli("purge").code == 137
    assert folder.files() == {"/old", "/new", "/new.cinfo"}
    folder.write("/lonely.cinfo"), folder.write("/being-fetched", age=1)
    folder.govern(sized(99, volumes=XROOTD))
    assert folder.answer("purge")["lots"]["default"]["stages"] == {
        "Orphan": {"freedBytes": blocks(2), "freedObjects": 2}
    }
    assert folder.files() == {"/new", "/new.cinfo", "/being-fetched"}


def test_a_plain_cache_under_the_wrong_layout_is_not_taken_for_orphans(folder):
    folder.govern(sized(6, low=4, volumes=XROOTD), lot("a", paths=["/a"], dedicated=blocks(3)))
    guaranteed = folder.fill("/a", 3, age=9000)
    folder.fill("/junk", 3)
    assert folder.purge() == {"default": 2}
    assert guaranteed <= folder.files()


@pytest.mark.parametrize("sub_path", ["", "/names"])
def test_link_targets_are_counted_once_and_go_with_their_links(folder, sub_path):
    volumes = XROOTD | {"mountPath": "/cache", "subPath": sub_path}
    folder.govern(sized(6, low=0, volumes=volumes, purge={"minAge": "0s"}), lot("a", paths=["/a"], dedicated=blocks(2)))
    (
        spaced(folder, f"{sub_path}/a/kept", 9000),
        spaced(folder, f"{sub_path}/b/1", 5000),
        spaced(folder, f"{sub_path}/b/2", 5000),
    )
    assert folder.usage() == {"a": (2, 1), "default": (4, 2)}
    assert folder.purge(code=3) == {"default": 2}
    assert len(os.listdir(folder.root / "space")) == 2
    assert folder.usage() == {"a": (2, 1)}


def test_a_link_never_leads_to_deleting_outside_or_another_object(folder, tmp_path):
    folder.govern(sized(99, volumes=XROOTD | {"mountPath": "/cache"}, purge={"minAge": "0s"}))
    pair(folder, "/a/kept", 9000)
    (outside := tmp_path / "outside").write_text("mine")
    for name, target in (
        ("out", outside),
        ("dots", "/cache/../outside"),
        ("other", "/cache/a/kept"),
        ("none", "/cache/x/y"),
    ):
        folder.write(f"/b/{name}.cinfo")
        (folder.root / "b" / name).symlink_to(target)
    folder.answer("evict", "/b")
    assert (folder.files(), outside.read_text()) == ({"/a/kept", "/a/kept.cinfo"}, "mine")


def guarded(stage_of, *more, capacity=99, **volumes):
    policy = sized(capacity, low=0, volumes=XROOTD | volumes, purge={"minAge": "0s"})
    return stage_of(policy, lot("a", paths=["/a"], dedicated=blocks(50)), *more)


def why_orphans_stay(stage):
    cause = stage.volume_row().orphans_kept
    return [cause.reason] if cause else []


@pytest.mark.parametrize("capacity", [99, 4], ids=["with room", "full"])
def test_without_the_mount_path_targets_are_neither_orphans_nor_anyones_files(stage_of, capacity):
    stage = guarded(stage_of, capacity=capacity)
    spaced(stage.folder, "/a/1", 9000), spaced(stage.folder, "/b/1", 9000)
    for number in range(20):
        pair(stage.folder, f"/a/pair-{number}", 9000, size=0)
    stage.folder.write("/storage-of-an-older-xrootd")
    files = stage.folder.files()
    stage.carry_out(run := stage.begin())
    assert "4 links cannot be resolved" in stage.run_row(run).outcome["message"]
    assert (stage.folder.files(), why_orphans_stay(stage)) == (files, ["LinksUnresolved"])


@pytest.mark.parametrize("left_there", ["", "/space"], ids=["nothing", "an empty folder"])
def test_a_space_on_another_claim_proves_nothing(stage_of, left_there):
    stage = guarded(stage_of, mountPath="/cache", subPath="names")
    spaced(stage.folder, "/names/a/1", 9000)
    shutil.rmtree(stage.folder.root / "space")
    (stage.folder.root / left_there[1:]).mkdir(exist_ok=True)
    assert stage.purge().taken == {}
    assert (stage.folder.files(), why_orphans_stay(stage)) == ({"/names/a/1", "/names/a/1.cinfo"}, ["LinksUnresolved"])


def test_an_object_whose_meta_space_is_on_another_drive_is_purged_as_any_other(stage_of):
    stage = guarded(stage_of, capacity=2, mountPath="/cache", subPath="names")
    for path in ("/names/a/1", "/names/b/1"):
        spaced(stage.folder, path, 9000)
        (info := stage.folder.root / f"{path[1:]}.cinfo").unlink()
        info.symlink_to("/meta/00/1%")
    assert stage.purge().taken == {"default": {"OverDedicated": (blocks(1), 1)}}
    assert {path for path in stage.folder.files() if "names" in path} == {"/names/a/1", "/names/a/1.cinfo"}


def test_links_through_a_sub_path_mount_are_followed(stage_of):
    stage = guarded(stage_of, capacity=2, subPath="inner/names")
    spaced(stage.folder, "/names/b/1", 9000)
    (stage.folder.root / "inner").mkdir()
    for name in ("names", "space"):
        (stage.folder.root / name).rename(stage.folder.root / "inner" / name)
    assert stage.purge(sub_mounts={"/cache": "/elsewhere", "/cache/space": "/inner/space"}).freed() == (blocks(2), 1)
    assert (stage.folder.files(), why_orphans_stay(stage)) == (set(), [])


@pytest.mark.parametrize(
    ("pairs", "halves", "collected"),
    [(0, 1, False), (1, 2, True), (1, 3, False), (15, 3, True), (19, 4, False), (30, 5, False)],
)
def test_only_a_few_halves_are_orphans(stage_of, monkeypatch, pairs, halves, collected):
    monkeypatch.setattr("lotkeeper.volume.scanning.orphans._MOST_ORPHANS", 4)
    stage = stage_of(sized(999, volumes=XROOTD, purge={"keep": ["README"]}), lot("a", paths=["/a"], dedicated="1Gi"))
    for number in range(pairs):
        pair(stage.folder, f"/a/{number}", 9000, size=0)
    stage.folder.fill("/a/halves", halves), stage.folder.fill("/a/new", 3, age=0), stage.folder.write("/README")
    outcome = stage.purge()
    assert (outcome.freed()[1], why_orphans_stay(stage)) == ((halves, []) if collected else (0, ["TooManyOrphans"]))
    assert collected or "check spec.volumes.layout" in stage.volume_row().orphans_kept.message


def test_a_space_whose_links_are_not_seen_is_left_alone_under_pressure(stage_of):
    stage = guarded(stage_of, capacity=4)
    storage = {f"/data/00/{number}%" for number in range(3)}
    for path in storage:
        stage.folder.write(path, age=9000)
    stage.folder.write("/junk")
    stage.purge()
    assert (stage.folder.files(), why_orphans_stay(stage)) == (storage, ["TooManyOrphans"])


def test_a_single_target_without_its_link_is_an_orphan(stage_of):
    stage = guarded(stage_of, mountPath="/cache")
    spaced(stage.folder, "/a/1", 9000), stage.folder.write("/space/lost%")
    assert stage.purge().taken == {"default": {"Orphan": (blocks(1), 1)}}


@pytest.mark.parametrize("capacity", [99, 3], ids=["with room", "full"])
def test_an_unreadable_folder_may_hold_the_links(folder, capacity):
    folder.govern(
        sized(capacity, low=0, volumes=XROOTD | {"mountPath": "/cache"}), lot("b", paths=["/b"], dedicated="1Gi")
    )
    spaced(folder, "/a/1", 9000), pair(folder, "/b/1", 9000)
    files = folder.files()
    answer = in_own_mounts(folder, "chmod 0 a; $PURGE || test $? = 3", capable=False)
    assert "their links may be in a folder that was not read" in answer["stderr"]
    assert folder.files() == files


@pytest.mark.parametrize("change", ["hit", "rewritten", "completed", "locked", "linked", "now a pipe"])
def test_an_object_that_was_used_since_the_walk_stays(stage_of, change):
    stage = guarded(stage_of, capacity=2)
    pair(stage.folder, "/b/1", 9000), stage.folder.write("/b/half.cinfo")
    root = stage.folder.root / "b"
    with ExitStack() as stack:
        acts = {
            "hit": lambda: os.utime(root / "1.cinfo"),
            "rewritten": lambda: os.utime(root / "1", (1, 1)),
            "completed": lambda: (root / "half").touch(),
            "locked": lambda: fcntl.flock(stack.enter_context(open(root / "1")), fcntl.LOCK_EX),
            "linked": lambda: os.link(root / "1", stage.folder.root.with_name("outside")),
            "now a pipe": lambda: ((root / "1").unlink(), os.mkfifo(root / "1")),
        }
        stage.purge(after={AskNeed: acts[change]})
    assert stage.folder.files() == ({"/b/half", "/b/half.cinfo"} if change == "completed" else {"/b/1", "/b/1.cinfo"})


def test_why_knows_an_object_by_either_name_and_knows_a_half(folder):
    folder.govern(sized(99, volumes=XROOTD), lot("a", paths=["/a"], dedicated="1Gi"), pin("work", "/a/1"))
    pair(folder, "/a/1", 9000), folder.write("/a/half"), folder.write("/pfc-stats/DirStat.json")
    kinds = [
        [each["kind"] for each in folder.answer("why", path)["protections"]]
        for path in ("/a/1.cinfo", "/a/half", "/pfc-stats/DirStat.json")
    ]
    assert kinds == [["Pin", "Guarantee"], [], ["Keep"]]
