"""Hard links go together, symlinks under a hold keep their targets, and a file that a process has locked stays."""

import fcntl
import os
import subprocess
import sys
import time

import pytest

from lotkeeper import Caller
from lotkeeper.lots.fill import Pressure
from lotkeeper.protocol import Confirm, Counted
from tests.builders import from_now, lot, pin, policy
from tests.unit.folder import BLOCK, blocks, sized
from tests.unit.stage import TWO

DUE = (from_now(days=-9), from_now(days=-2), from_now(days=-1))
ANY_AGE = {"minAge": "0s"}


def link(folder, path, *names):
    for name in names:
        (file := folder.root / name[1:]).parent.mkdir(parents=True, exist_ok=True)
        os.link(folder.root / path[1:], file)


def symlink(folder, path, text):
    (file := folder.root / path[1:]).parent.mkdir(parents=True, exist_ok=True)
    file.symlink_to(text)
    os.utime(file, (1, 1), follow_symlinks=False)


def plan_and_purge(stage, **task):
    plan, before = stage.purge(dry_run=True, **task), stage.folder.files()
    assert stage.folder.files() == before
    outcome = stage.purge(**task)
    assert (plan.taken, plan.shortfall, plan.holding) == (outcome.taken, outcome.shortfall, outcome.holding)
    return outcome


def test_all_names_go_together_and_each_is_on_record(stage_of):
    stage = stage_of(sized(10, low=7), lot("env", paths=["/env"]), lot("store", paths=["/store"]))
    for path in stage.folder.fill("/store", 10):
        link(stage.folder, path, path.replace("store", "env"))
    outcome = plan_and_purge(stage)
    assert outcome.taken == {"env": {"OverDedicated": (blocks(3), 3)}, "store": {"HardLink": (0, 3)}}
    assert (len(stage.folder.files()), stage.volume_row().file_bytes) == (14, blocks(7))
    told = [
        (each["lot"], each["stage"], each["bytes"])
        for name in ("env", "store")
        for each in stage.why(f"/{name}/000")["deletions"]
    ]
    assert told == [("env", "OverDedicated", BLOCK), ("store", "HardLink", 0)]


@pytest.mark.parametrize(
    ("purge", "more", "holding"),
    [
        ({}, [lot("work", paths=["/work"], dedicated="1Gi")], "8Ki in files with a hard link that has to stay"),
        ({}, [pin("work", "/work")], "8Ki in files pinned or locked"),
        ({"keep": ["/work"]}, [], "8Ki in files matching purge.keep"),
    ],
)
def test_or_all_stay(stage_of, purge, more, holding):
    stage = stage_of(sized(3, low=0, purge=purge), *more)
    for path in stage.folder.fill("/store", 2, age=9000):
        link(stage.folder, path, path.replace("store", "work"))
    stage.folder.write("/store/single")
    stage.keep_pins()
    outcome = plan_and_purge(stage)
    assert (outcome.freed(), outcome.holding, len(stage.folder.files())) == ((BLOCK, 1), holding, 4)


def test_within_dedicated_takes_what_was_passed_over(stage_of):
    stage = stage_of(
        sized(1, low=0, purge={"order": ["OverDedicated", "WithinDedicated"]}), lot("z", paths=["/z"], dedicated=1)
    )
    stage.folder.write("/a")
    link(stage.folder, "/a", "/z/a")
    assert plan_and_purge(stage).taken == {"default": {"WithinDedicated": (BLOCK, 1)}, "z": {"HardLink": (0, 1)}}


@pytest.mark.parametrize(("capacity", "stays"), [({"capacity": BLOCK}, False), ({}, True)])
def test_a_name_outside_the_cache_matters_only_where_the_disk_is_the_fill(stage_of, capacity, stays):
    stage = stage_of(policy(volumes={"subPath": "cache", **capacity}, watermarks={"high": "2B", "low": "1B"}))
    stage.folder.write("/cache/f")
    link(stage.folder, "/cache/f", "/outside")
    stage.purge()
    assert ("/cache/f" in stage.folder.files()) == stays


def test_a_lot_that_is_due_loses_its_names_and_others_keep_theirs(stage_of):
    stage = stage_of(sized(99), lot("due", paths=["/due"], life=DUE), lot("safe", paths=["/a", "/z"], dedicated="1Gi"))
    for path, other in (("/due/1", "/a/1"), ("/due/2", "/z/2"), ("/due/3", "/due/4")):
        stage.folder.write(path)
        link(stage.folder, path, other)
    assert plan_and_purge(stage).taken == {"due": {"Deleted": (BLOCK, 2)}}
    assert (stage.folder.files(), stage.run_pass().emptied) == ({"/a/1", "/z/2"}, ["due"])


def test_the_names_that_are_left_can_go_in_the_same_purge(stage_of):
    stage = stage_of(sized(1, low=0), lot("due", paths=["/due"], life=DUE))
    stage.folder.write("/a/1")
    link(stage.folder, "/a/1", "/due/1", "/z/1")
    outcome = plan_and_purge(stage)
    assert outcome.taken == {"due": {"Deleted": (0, 0)}, "default": {"OverDedicated": (BLOCK, 1), "HardLink": (0, 1)}}
    assert stage.folder.files() == set()


def test_an_eviction_takes_only_its_names_even_of_a_file_that_is_pinned_by_another(stage_of):
    stage = stage_of(sized(99), pin("work", "/b", "/a/pinned"))
    stage.folder.write("/a/1"), stage.folder.write("/c")
    link(stage.folder, "/a/1", "/b/1", "/a/pinned"), link(stage.folder, "/c", "/d")
    stage.keep_pins()
    assert plan_and_purge(stage, evict_path="/a", evict_lots=["default"]).freed() == (0, 1)
    assert stage.folder.files() == {"/b/1", "/a/pinned", "/c", "/d"}


@pytest.mark.parametrize("change", ["linked", "moved", "replaced"])
def test_a_file_whose_names_have_changed_since_the_walk_stays(stage_of, change):
    stage = stage_of(sized(1, low=0))
    stage.folder.write("/a")
    link(stage.folder, "/a", "/b", "/c")
    root = stage.folder.root
    acts = {
        "linked": lambda: link(stage.folder, "/a", "/new"),
        "moved": lambda: (root / "c").rename(root / "new"),
        "replaced": lambda: ((root / "c").rename(root / "new"), stage.folder.write("/c")),
    }
    outcome = stage.purge(after={Confirm: acts[change]})
    assert (outcome.taken, outcome.shortfall.bytes) == ({}, BLOCK)
    assert stage.folder.files() >= {"/a", "/b", "/new"}
    assert stage.why("/b")["deletions"] == []


@pytest.mark.parametrize("task", [{}, {"evict_path": "/", "evict_lots": ["default"]}], ids=["purge", "evict"])
def test_a_read_or_a_new_name_saves_a_file_only_from_a_purge(stage_of, task):
    stage = stage_of(sized(3, low=0))
    read, _, rewritten = (stage.folder.write(name) for name in ("read", "linked", "rewritten"))

    def use():
        os.utime(read, ns=(time.time_ns(), read.stat().st_mtime_ns))
        os.utime(rewritten, (1, 1))
        link(stage.folder, "/linked", "/new")

    stage.purge(after={Confirm: use}, **task)
    assert stage.folder.files() == {"/new", "/rewritten"} | (set() if task else {"/read", "/linked"})


@pytest.mark.parametrize(
    "lock",
    [
        "flock(file, fcntl.LOCK_EX)",
        "flock(file, fcntl.LOCK_SH)",
        "lockf(file, fcntl.LOCK_EX)",
        "lockf(file, fcntl.LOCK_SH, 1, 99)",
    ],
)
def test_a_file_that_a_process_has_locked_stays(stage_of, lock):
    stage = stage_of(sized(3, low=0))
    files = stage.folder.write("/empty.lock", 0), stage.folder.write("/pid.lock"), stage.folder.write("/db")
    stage.folder.fill("/junk", 2)
    code = "import fcntl, sys; files = [open(name, 'r+') for name in sys.argv[1:]]\n"
    code += f"[fcntl.{lock} for file in files]; print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-Sc", code, *files], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        assert plan_and_purge(stage).holding == "8Ki in files that a process has open or locked"
        assert stage.folder.files() == {"/empty.lock", "/pid.lock", "/db"}
        holder.communicate(b"\n")
    stage.purge(draining=Pressure(bytes=True))
    assert stage.folder.files() == set()


def test_why_sees_a_lock_on_a_folders_file(folder):
    folder.govern(sized(9))
    with open(folder.write("/lock", 0)) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert [each["kind"] for each in folder.answer("why", "/lock")["protections"]] == ["InUse"]
    assert folder.answer("why", "/lock")["protections"] == []


@pytest.mark.parametrize(
    ("pinned", "links", "held"),
    [
        ("/snap", {"/snap/w": "../blobs/000"}, {"/blobs/000"}),
        ("/snap", {"/snap/deep/w": "../../hop", "/hop": "blobs/./001"}, {"/hop", "/blobs/001"}),
        ("/snap", {"/snap/w": "/mounted/cache/blobs/002"}, {"/blobs/002"}),
        ("/snap/w", {"/snap/w": "../more", "/more/w": "../blobs/000"}, {"/more/w", "/blobs/000"}),
        ("/latest/001", {"/latest": "blobs"}, {"/latest", "/blobs/001"}),
        (
            "/snap",
            {"/snap/a": "b", "/snap/b": "a", "/snap/up": "../../cache/blobs/000", "/snap/out": "/blobs/000"},
            set(),
        ),
    ],
    ids=["relative", "a chain", "absolute", "to a folder", "through a link", "nowhere"],
)
def test_a_pin_holds_what_its_links_lead_to(stage_of, pinned, links, held):
    volumes = {"subPath": "cache", "mountPath": "/mounted"}
    stage = stage_of(sized(99, volumes=volumes), pin("work", pinned))
    stage.folder.fill("/cache/blobs", 3)
    for path, text in links.items():
        symlink(stage.folder, f"/cache{path}", text)
    stage.settle()
    stage.purge(evict_path="/", evict_lots=["default"])
    root = stage.folder.root / "cache"
    left = {path for path in (*links, *(f"/blobs/00{n}" for n in range(3))) if os.path.lexists(f"{root}{path}")}
    assert {path for path in left if not path.startswith("/snap")} == held
    state = stage.run_pass().pins["work"]
    assert state.held_bytes == BLOCK * bool(held)
    assert ("the targets of 4 links are not held" in state.message) == (not held)
    assert all("through a symlink" in stage.why(path)["protections"][0]["detail"] for path in held)


def test_a_link_holds_its_target_only_on_its_own_volume_and_why_says_which(stage_of):
    stage = stage_of(sized(99), pin("work", "/link"), volumes=TWO)
    for folder in stage.folders.values():
        folder.write("/blob")
    symlink(stage.folders[TWO[1]], "/link", "blob")
    stage.settle()
    (protection,) = stage.why("/blob")["protections"]
    assert protection["detail"].endswith(", through a symlink, but only on cache-1")
    assert stage.purge(evict_path="/", evict_lots=["default"]).freed() == (BLOCK, 1)


@pytest.mark.parametrize("targets", [("data", "data/deep/001"), ("data/deep/001", "data/deep/002")])
def test_why_knows_an_entry_to_be_held_on_each_volume_though_the_links_differ(stage_of, targets):
    stage = stage_of(sized(99), pin("work", "/link"), volumes=TWO)
    for folder, target in zip(stage.folders.values(), targets, strict=True):
        folder.entry("/data", 3)
        symlink(folder, "/link", target)
    stage.settle()
    (protection,) = stage.why("/data/deep/000")["protections"]
    assert protection["detail"].endswith(", through a symlink")


def tenants(stage_of, *pins, **quota):
    mine = lot("mine", paths=["/mine", "!/mine/store/guest"], owner="group:us", **quota)
    others = (
        lot("theirs", paths=["/theirs", "/mine/store/guest"], owner="them"),
        lot("also", paths=["/also"], owner="group:us"),
    )
    stage = stage_of(sized(99), mine, *others, *pins)
    stage.pins = [each._replace(author=Caller("me", ("us",))) for each in stage.pins]
    return stage


def evict_all(stage, **hooks):
    stage.purge(evict_path="/", evict_lots=["mine", "theirs", "also"], **hooks)
    return {path for path in stage.folder.files() if not (stage.folder.root / path[1:]).is_symlink()}


def test_a_pin_holds_nothing_of_anothers_lot_and_says_so(stage_of):
    stage = tenants(stage_of, pin("work", "/mine/snap"))
    for path in ("/theirs/blob", "/also/blob", "/mine/store/blob", "/mine/store/guest/blob", "/also/second"):
        stage.folder.write(path)
    for name, text in (("1", "../../theirs/blob"), ("2", "../../also/blob"), ("3", "../store")):
        symlink(stage.folder, f"/mine/snap/{name}", text)
    symlink(stage.folder, "/mine/store/guest/planted", "../../../also/second")
    stage.settle()
    told = "the targets of 1 links are not held: /mine/snap/1 leads to /theirs/blob, in another's lot"
    assert stage.run_pass().pins["work"].message.endswith(told)
    assert stage.why("/mine/snap/1")["protections"][0]["detail"].endswith(told)
    assert evict_all(stage) == {"/also/blob", "/mine/store/blob"}


def test_a_pin_does_not_take_in_anothers_lot_below_it(stage_of):
    stage = tenants(stage_of, pin("work", "/mine"))
    stage.folder.write("/mine/f"), stage.folder.write("/mine/store/guest/f")
    stage.settle()
    assert stage.run_pass().pins["work"].message.endswith("apart from those of others' lots: theirs")
    assert evict_all(stage) == {"/mine/f"}


def test_targets_count_against_the_cap_and_a_frozen_pin_follows_no_new_link(stage_of):
    stage = tenants(stage_of, pin("work", "/mine/snap"), dedicated=BLOCK, opportunistic=0)
    stage.folder.fill("/also", 2)
    symlink(stage.folder, "/mine/snap/0", "../../also/000")
    time.sleep(0.015)
    stage.settle(), time.sleep(0.015)
    symlink(stage.folder, "/mine/snap/1", "../../also/001")
    stage.scan()
    assert stage.run_pass().pins["work"].reason == "Frozen"
    assert evict_all(stage) == {"/also/000"}


@pytest.mark.parametrize("moment", [Counted, Confirm])
def test_a_lock_on_a_link_since_the_order_keeps_its_target(stage_of, moment):
    stage = stage_of(sized(3, low=0))
    stage.folder.fill("/blobs", 3)
    link(stage.folder, "/blobs/002", "/blobs/again")
    for name, text in (("one", "blobs/001"), ("two", "blobs/again")):
        symlink(stage.folder, f"/{name}", text)
    (
        os.utime(stage.folder.root / "one", follow_symlinks=False),
        os.utime(stage.folder.root / "two", follow_symlinks=False),
    )
    stage.purge(before={moment: lambda: (stage.lock("/one"), stage.lock("/two"))})
    assert stage.folder.files() == {"/one", "/two", "/blobs/001", "/blobs/002", "/blobs/again"}
