"""The deleting itself: its batches, its threads, its failures, and what it says afterwards."""

import errno
import os
import shutil

import pytest

from lotkeeper.lots.fill import Disk
from lotkeeper.protocol import BATCH_SECONDS, AskNeed, Confirm, Counted, Finish, GetOrder, Progress
from lotkeeper.volume.run import open_run
from lotkeeper.volume.storage.posix import PosixStorage
from lotkeeper.volume.unrecorded import UnrecordedCoordinator
from tests.builders import from_now, lot, policy
from tests.unit.folder import BLOCK, blocks, in_own_mounts, sized
from tests.unit.stage import TWO, heard


def test_slow_storage_asks_again_before_its_time_is_over(stage_of, monkeypatch):
    ticks = iter(range(0, 10**6, BATCH_SECONDS // 2 + 1))
    clock = type("Clock", (), {"monotonic": lambda: next(ticks)})
    monkeypatch.setattr("lotkeeper.volume.purging.file_removal.time", clock)
    monkeypatch.setattr("lotkeeper.volume.purging.delete.time", clock)
    monkeypatch.setattr("lotkeeper.volume.purging.delete.PATH_BUDGET", 10)
    stage = stage_of(sized(5, low=0))
    stage.folder.fill("/a", 5)
    confirmed = heard(stage, Confirm)
    assert stage.purge().freed() == (blocks(5), 5)
    assert ["".join(file.path[-1] for file in each.files) for each in confirmed] == ["01", "12", "23", "34", "4"]


@pytest.mark.parametrize(("budget", "sizes"), [(1, [1, 1, 1]), (21, [1, 1, 1]), (22, [2, 1])])
def test_a_batch_is_split_to_fit_a_request(stage_of, monkeypatch, budget, sizes):
    monkeypatch.setattr("lotkeeper.volume.purging.delete.PATH_BUDGET", budget)
    stage = stage_of(sized(3, low=0))
    (stage.folder.root / "b").mkdir()
    for path in stage.folder.fill("/a", 3):
        os.link(stage.folder.root / path[1:], stage.folder.root / "b" / path[-3:])
    confirmed = heard(stage, Confirm)
    stage.purge()
    assert [len(each.files) for each in confirmed] == sizes


def test_threads_delete_the_same_files_as_one_would(stage_of, monkeypatch, slow_storage):
    monkeypatch.setattr("lotkeeper.volume.purging.purge.BATCH", 23)  # the last has fewer files than there are threads
    stage = stage_of(sized(200, low=60))
    paths = [f"/{number % 7}/{number}" for number in range(200)]
    for number, path in enumerate(paths):
        stage.folder.write(path, age=9000 - number)
    assert stage.purge(before={Confirm: lambda: stage.lock(paths[77])}).freed() == (blocks(140), 140)
    assert stage.folder.files() == {paths[77], *paths[141:]}


def failing(monkeypatch, code, folder):
    unlink, tried = os.unlink, []

    def unlink_or_fail(name, *, dir_fd=None):
        if dir_fd and os.fstat(dir_fd).st_ino == folder.stat().st_ino:
            tried.append(name)
            raise OSError(code, os.strerror(code))
        unlink(name, dir_fd=dir_fd)

    monkeypatch.setattr(os, "unlink", unlink_or_fail)
    return tried


@pytest.mark.parametrize(
    ("code", "tries", "fault", "told"),
    [
        (errno.EACCES, 1, "PermissionDenied", "/bad/000 (Permission denied); run as the owner"),
        (errno.EROFS, 1, "DeleteFailed", "/bad/000 (Read-only file system); check the volume"),
        (errno.ESTALE, 2, "DeleteFailed", "/bad/001 (Stale file handle) and 1 more; check the volume"),
    ],
)
def test_a_file_that_cannot_be_deleted_is_named_and_others_go(stage_of, monkeypatch, code, tries, fault, told):
    monkeypatch.setattr("lotkeeper.volume.purging.purge.BATCH", 1)
    stage = stage_of(sized(4, low=1))
    bad = stage.folder.fill("/bad", 2, age=9000)
    stage.folder.fill("/good", 2)
    tried = failing(monkeypatch, code, stage.folder.root / "bad")
    outcome = stage.purge()
    assert (stage.folder.files(), len(tried), outcome.fault, outcome.shortfall.bytes) == (bad, tries, fault, BLOCK)
    assert f"could not delete {told}" in outcome.message
    assert outcome.holding == "8Ki in files that could not be deleted (the largest lots: default 8Ki)"
    assert stage.why("/bad/000")["deletions"] == []


@pytest.mark.parametrize(("bad", "other"), [("a", "b"), ("b", "a")])
def test_the_hard_link_that_cannot_be_deleted_is_named_and_closes_its_folder(stage_of, monkeypatch, bad, other):
    monkeypatch.setattr("lotkeeper.volume.purging.purge.BATCH", 1)
    stage = stage_of(sized(2, low=0))
    stage.folder.write(f"/{bad}/linked", age=9000)
    stage.folder.write(f"/{bad}/newer")
    (stage.folder.root / other).mkdir()
    os.link(stage.folder.root / bad / "linked", stage.folder.root / other / "linked")
    tried = failing(monkeypatch, errno.EACCES, stage.folder.root / bad)
    assert f"could not delete /{bad}/linked (Permission denied);" in stage.purge().message
    assert (tried, stage.why(f"/{bad}/linked")["deletions"]) == (["linked"], [])


@pytest.mark.parametrize("name", ["first", "second"])
@pytest.mark.parametrize("is_replaced", [False, True])
def test_when_one_of_two_names_is_gone_the_other_stays_and_no_room_was_made(stage_of, name, is_replaced):
    stage = stage_of(sized(2, low=1))
    os.link(stage.folder.write("/a/first", age=9000), stage.folder.root / "a/second")
    stage.folder.write("/b/newer")

    def change():
        (stage.folder.root / "a" / name).rename(stage.folder.root / "moved")
        if is_replaced:
            stage.folder.write(f"/a/{name}")

    stage.purge(after={Confirm: change})
    assert stage.folder.files() == {"/moved", "/a/first", "/a/second"} - {None if is_replaced else f"/a/{name}"}


def test_a_closed_folder_does_not_hide_the_newer_files_of_its_lot(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.purging.purge.BATCH", 1)
    stage = stage_of(sized(10, low=0))
    bad = stage.folder.fill("/bad", 9, age=9000)
    stage.folder.write("/good")
    failing(monkeypatch, errno.EACCES, stage.folder.root / "bad")
    assert (stage.purge().freed(), stage.folder.files()) == ((BLOCK, 1), bad)


def test_a_file_that_has_vanished_is_room_made(stage_of):
    stage = stage_of(sized(4, low=2))
    stage.folder.fill("/a", 4)
    outcome = stage.purge(after={Confirm: (stage.folder.root / "a/000").unlink})
    assert (outcome.freed(), outcome.fault, stage.folder.files()) == ((BLOCK, 1), "", {"/a/002", "/a/003"})


@pytest.mark.parametrize("depth", [1, 3, 70])
@pytest.mark.parametrize("in_its_place", ["nothing", "a folder", "a link to it"])
def test_a_folder_that_is_moved_during_a_batch_keeps_the_rest_of_its_files(stage_of, monkeypatch, depth, in_its_place):
    stage, unlink = stage_of(sized(4, low=0), lot("safe", paths=["/safe"], dedicated="1Gi")), os.unlink
    old, new = stage.folder.root / "x", stage.folder.root / "safe"
    stage.folder.fill("/x" * depth, 4)

    def unlink_and_move(name, **options):
        unlink(name, **options)
        if name == "000":
            old.rename(new)
            {"nothing": int, "a folder": old.mkdir, "a link to it": lambda: old.symlink_to("safe")}[in_its_place]()

    monkeypatch.setattr(os, "unlink", unlink_and_move)
    assert stage.purge().freed() == (BLOCK, 1)
    assert sum(path.startswith("/safe/") for path in stage.folder.files()) == 3


def test_a_move_is_noticed_where_the_way_is_too_long_to_keep_open(stage_of, monkeypatch):
    stage, unlink = stage_of(sized(4, low=0), lot("safe", paths=["/safe"], dedicated="1Gi")), os.unlink
    stage.folder.fill("/closed/safe" + "/x" * 63, 4)

    def unlink_and_move(name, **options):
        unlink(name, **options)
        if name == "000":
            (stage.folder.root / "closed/safe").rename(stage.folder.root / "safe")

    monkeypatch.setattr(os, "unlink", unlink_and_move)
    assert stage.purge().freed() == (BLOCK, 1)


def test_emptied_folders_go_unless_something_names_them(stage_of):
    stage = stage_of(sized(4, low=0, purge={"keep": ["/k/x/"]}), lot("a", paths=["/a/own"]))
    for path in ("/a/own/x/f", "/b/x/y/f", "/b/f", "/c/f", "/k/x/f"):
        stage.folder.write(path)
    (stage.folder.root / "c/empty").mkdir()
    finished = heard(stage, Finish)
    stage.purge()
    left = {folder.removeprefix(str(stage.folder.root)) for folder, _, _ in os.walk(stage.folder.root)}
    assert left == {"", "/a", "/a/own", "/c", "/c/empty", "/k", "/k/x"}
    assert finished[0].after.inodes == len(left) + 1


def with_inodes(monkeypatch, stage, total):
    """A filesystem that holds only the cache, and whose number of inodes `total` gives."""

    def disk(_):
        used = sum(1 + len(names) for _, _, names in os.walk(stage.folder.root))
        return Disk(0, 10**9, used, total() - used)

    monkeypatch.setattr(PosixStorage, "disk", disk)


def test_folders_count_towards_the_inodes_that_are_needed(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.purging.purge.BATCH", 1)
    stage = stage_of(policy(watermarks={"inodesLow": "50%"}))
    for number in range(10):
        stage.folder.write(f"/{number}/f", 0)
    with_inodes(monkeypatch, stage, lambda: 22)
    finished = heard(stage, Finish)
    assert stage.purge().freed() == (0, 5)
    assert finished[0].after.inodes == 11


def test_inodes_that_appear_as_bytes_are_freed_are_not_needed_any_more(stage_of, monkeypatch):
    stage = stage_of(sized(4, low=2))
    stage.folder.fill("/large", 2, size=2, age=9000), stage.folder.fill("/small", 95, size=0)
    with_inodes(monkeypatch, stage, lambda: 100 if (stage.folder.root / "large/000").exists() else 1000)
    assert (stage.purge().freed(), len(stage.folder.files())) == ((blocks(2), 1), 96)


def test_an_inode_shortfall_says_how_many_files_there_are(stage_of, monkeypatch):
    stage = stage_of(sized(99), lot("a", paths=["/a"], dedicated=1, objects=8))
    stage.folder.fill("/a", 8, size=0)
    with_inodes(monkeypatch, stage, lambda: 10)
    outcome = stage.purge()
    told = "10 inodes were in use, and the cache keeps 8 files, most of them in a, which quota.maxObjects can limit"
    assert (outcome.shortfall, outcome.holding) == ((0, 2), told)


def test_a_shortfall_may_be_of_both_bytes_and_inodes(stage_of, monkeypatch):
    stage = stage_of(sized(9, low=0), lot("a", paths=["/a"], dedicated="1Gi"))
    stage.folder.fill("/a", 8), stage.folder.write("/junk")
    with_inodes(monkeypatch, stage, lambda: 11)
    assert stage.purge().shortfall == (blocks(8), 2)


def test_a_shortfall_names_what_holds_the_space_the_largest_first(stage_of, monkeypatch):
    sizes = {"a": 1, "b": 4, "c": 3, "d": 2}
    stage = stage_of(policy(), *(lot(name, paths=[f"/{name}"], dedicated="1Gi") for name in sizes))
    for name, size in sizes.items():
        stage.folder.write(f"/{name}/f", size)
    stage.folder.write("/junk", 2), stage.folder.write("/young", age=0), stage.folder.write("/a/young", 0, age=0)
    for name in "12":
        os.link(stage.folder.write(f"/linked-{name}"), stage.folder.root.with_name(f"outside-{name}"))
    os.link(stage.folder.write("/inside"), stage.folder.root / "inside-too")
    monkeypatch.setattr(PosixStorage, "disk", lambda _: Disk(blocks(29), 1, 0, 0))
    outcome = stage.purge()
    assert outcome.holding.split("; ") == [
        "52Ki on the filesystem, but not in the cache's files",
        "40Ki in files that no stage of purge.order may take (the largest lots: b 16Ki, c 12Ki, default 12Ki)",
        "8Ki in files with a hard link that has to stay",
        "4Ki in files younger than purge.minAge",
    ]
    assert outcome.freed() == (blocks(3), 3)


def test_space_that_has_not_shown_is_a_shortfall_only_for_the_next_purge(stage_of, monkeypatch):
    stage = stage_of(policy())
    stage.folder.fill("/a", 19)
    monkeypatch.setattr(PosixStorage, "disk", lambda _: Disk(blocks(19), BLOCK, 0, 0))
    first = stage.purge()
    assert (first.freed(), first.shortfall) == ((blocks(3), 3), (0, 0))
    assert stage.settle() == [("scan", "Schedule")]
    second = stage.purge()
    assert (second.freed(), second.shortfall) == ((0, 0), (blocks(3), 0))
    assert "12Ki that purges freed have not shown" in second.holding
    for_a_fetch = stage.purge(incoming=blocks(2))
    assert (for_a_fetch.freed(), for_a_fetch.shortfall) == ((blocks(2), 2), (0, 0))


def test_blocks_that_were_reserved_for_root_do_not_pass_for_capacity(stage_of, monkeypatch):
    def disk(_):
        used = len(stage.folder.files())
        return Disk(blocks(used), blocks(max(20 - used, 0)), 0, 0)

    stage = stage_of(policy())
    stage.folder.fill("/a", 25)
    monkeypatch.setattr(PosixStorage, "disk", disk)
    assert stage.purge(dry_run=True).freed() == (blocks(5), 5)
    assert stage.purge().freed() == (blocks(9), 9)
    stage.folder.fill("/b", 3)
    asked = heard(stage, AskNeed)
    assert (stage.purge().freed(), len(asked)) == ((blocks(3), 3), 1)


@pytest.mark.parametrize(("incoming", "freed"), [(6, 3), (7, 0)])
def test_room_is_made_only_if_it_will_be_enough(stage_of, incoming, freed):
    stage = stage_of(sized(10), lot("safe", paths=["/safe"], dedicated="1Gi"))
    stage.folder.fill("/safe", 4), stage.folder.fill("/junk", 3)
    outcome = stage.purge(incoming=blocks(incoming))
    assert (outcome.freed()[1], len(stage.folder.files())) == (freed, 7 - freed)


def test_a_full_volume_that_cannot_make_room_goes_down_to_its_low_mark_and_no_further(stage_of):
    stage = stage_of(sized(10, high=9, low=7), lot("safe", paths=["/safe"], dedicated="1Gi"))
    stage.folder.fill("/safe", 4), stage.folder.fill("/junk", 5)
    assert stage.purge(incoming=blocks(7)).freed() == (blocks(2), 2)


def test_progress_says_how_far_the_purge_is(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.run._PROGRESS_SECONDS", 0)
    stage = stage_of(sized(4, low=1))
    stage.folder.fill("/a", 4)
    told = heard(stage, Progress)
    stage.purge()
    assert "freed 12Ki of 12Ki in 3 files" in [each.activity for each in told]
    stage.purge(evict_path="/", evict_lots=["default"])
    assert "freed 4Ki in 1 file" in [each.activity for each in told]


def test_the_portions_of_a_long_step_do_not_each_report_progress(stage_of, monkeypatch):
    stage = stage_of(policy())
    order, told = stage.ask(stage.begin(), GetOrder()), []
    with open_run(order, UnrecordedCoordinator(order, told.append), str(stage.folder.root)) as run:
        monkeypatch.setattr("lotkeeper.volume.run.time", type("Clock", (), {"monotonic": lambda: 10**9}))
        for portion in ("first", "second"):
            with run.reopened() as reopened:
                reopened.progress(portion)
    assert told == ["first"]


@pytest.mark.parametrize("arriving", [[], [lot("new")]], ids=["under the same lots", "sorted anew"])
def test_the_names_of_a_lot_that_is_emptied_free_their_file_once(stage_of, monkeypatch, arriving):
    stage = stage_of(policy(), lot("due", paths=["/due"], life=(from_now(days=-9), from_now(days=-8))))
    os.link(stage.folder.write("/due/1"), stage.folder.root / "due/2")
    monkeypatch.setattr(PosixStorage, "disk", lambda _: Disk(BLOCK, blocks(99), 0, 0))
    finished = heard(stage, Finish)
    assert stage.purge(after={Counted: lambda: stage.govern(*stage.manifests, *arriving)}).freed() == (BLOCK, 1)
    assert (list(finished[0].after.emptied), finished[0].after.inodes) == (["due"], 2)


def test_a_unique_lots_other_files_go_after_its_spares(stage_of):
    unique = lot("a", paths=["/a"], dedicated=BLOCK, counting="Unique")
    stage = stage_of(sized(3, low=0, inventory={"enabled": True}), unique, lot("b", paths=["/b"]), volumes=TWO)
    stage.folder.fill("/a", 3), stage.folders[TWO[1]].fill("/a", 1), stage.compare_copies()
    outcome = stage.purge(after={Counted: lambda: stage.scan(TWO[1])})
    assert outcome.taken == {"a": {"Spare": (BLOCK, 1), "OverDedicated": (blocks(2), 2)}}


def test_a_lot_that_counts_every_copy_has_no_spares(stage_of):
    stage = stage_of(sized(3, low=0, inventory={"enabled": True}), lot("a", paths=["/a"]), volumes=TWO)
    stage.folder.fill("/a", 3), stage.folders[TWO[1]].fill("/a", 1)
    outcome = stage.purge(after={Counted: lambda: stage.scan(TWO[1])})
    assert outcome.taken == {"a": {"OverDedicated": (blocks(3), 3)}}


def test_an_inventory_that_was_switched_off_makes_no_copy_spare(stage_of):
    unique = lot("a", paths=["/a"], dedicated="1Gi", counting="Unique")
    stage = stage_of(sized(3, low=0, inventory={"enabled": True}), unique, volumes=TWO)
    for folder in stage.folders.values():
        folder.fill("/a", 3)
    stage.compare_copies()
    stage.govern(sized(3, low=0), unique)
    shutil.rmtree(stage.folders[TWO[1]].root / "a")
    assert stage.purge(after={Counted: lambda: stage.scan(TWO[1])}).taken == {}


def test_a_folder_that_is_gone_does_not_end_the_count(stage_of):
    stage = stage_of(sized(4, low=0))
    stage.folder.fill("/a", 1), stage.folder.fill("/b", 4)
    assert stage.purge(after={Counted: lambda: shutil.rmtree(stage.folder.root / "a")}).shortfall == (0, 0)
    assert len(stage.folder.files()) <= 1


def test_each_kind_of_failure_gets_its_own_advice(folder):
    folder.govern(sized(4, low=0))
    script = """
        mount -t tmpfs none .; cd $PWD; mkdir frozen theirs locked
        for name in frozen/1 frozen/2 theirs/1 locked/1; do echo >$name; touch -d yesterday $name; done
        chmod 555 frozen; chown 1234 theirs; chattr +i locked/1
        $PURGE || true
    """
    (run,) = in_own_mounts(folder, script, capable=False)["runs"]
    theirs, frozen, locked = run["message"].split("It also could not delete")
    assert "/theirs/1 (Permission denied); run as the owner" in theirs
    assert "and 1 more; its folder is read-only" in frozen
    assert "/locked/1 (Operation not permitted); it or its folder is probably immutable" in locked
    assert (run["reason"], "runAsUser" in run["message"]) == ("PermissionDenied", False)
