"""A guarantee is lifted only on bytes that are certain."""

import errno
import os
import shutil
import time
from collections import Counter

import pytest

from lotkeeper.lots.usage import Tally
from lotkeeper.protocol import AskNeed, AwaitCounts, Confirm, Counted, RunKind
from lotkeeper.volume.layouts.plain import PlainLayout
from lotkeeper.volume.scanning.recount import recheck
from tests.builders import lot
from tests.unit.folder import BLOCK, blocks, sized
from tests.unit.stage import TWO, Stage, heard
from tests.unit.trees import protection_of


@pytest.fixture(params=["settled", "recent"])
def ripen(request, monkeypatch):
    """Folders that changed just before the walk are listed anew in any case. Those that have settled are not."""
    if request.param == "settled":
        monkeypatch.setattr("lotkeeper.volume.run._LONGEST_TICK", 0)
    return lambda: time.sleep(0.015)


def after_listing(monkeypatch, folder, act):
    """Has a writer act as soon as the walk has passed the folder."""
    scandir, inode, steps = os.scandir, folder.stat().st_ino, []

    def listing(where):
        if steps == ["passed"]:
            steps.append("acted")
            time.sleep(0.015)  # change times move in ticks
            act()
        elif not steps and isinstance(where, int) and os.fstat(where).st_ino == inode:
            steps.append("passed")
        return scandir(where)

    monkeypatch.setattr(os, "scandir", listing)
    return steps


def guaranteed(stage_of, capacity=10_000, **options):
    """Full, with a lot at exactly its dedicated bytes."""
    policy = sized(capacity, high=4, low=0)
    stage = stage_of(policy, lot("a", paths=["/a"], dedicated=blocks(6)), **options)
    stage.folder.fill("/a/x/y/z", 2, age=9000), stage.folder.fill("/a/early", 4)
    return stage


@pytest.mark.parametrize("capacity", [10, 10_000], ids=["heavy files", "light files"])
@pytest.mark.parametrize(
    "moves",
    [
        [("a/early", "a/x/y/z/moved")],
        [("a/early/000", "a/x/y/z/moved")],
        [("a/early", "gone"), ("deep/er/still/batch", "a/x/y/z/moved")],
        [("a/early", "gone"), ("deep/er/still/batch", "a/early")],
        [(f"a/early/00{n}", f"gone{n}") for n in range(4)] + [("deep/er/still/batch", "a/x/y/z/moved")],
    ],
    ids=["folder", "file", "from another lot", "in its place", "files out and a folder in"],
)
def test_what_moves_during_the_walk_costs_a_lot_no_guaranteed_file(stage_of, monkeypatch, ripen, moves, capacity):
    stage = guaranteed(stage_of, capacity)
    root = stage.folder.root
    stage.folder.fill("/deep/er/still/batch", 4), ripen()
    steps = after_listing(
        monkeypatch, root / "a/early", lambda: [(root / old).rename(root / new) for old, new in moves]
    )
    assert "a" not in stage.purge().taken
    assert (steps[-1], sum(path.startswith("/a/") for path in stage.folder.files())) == ("acted", 6)


def test_a_folder_that_is_seen_twice_starts_no_purge(stage_of, monkeypatch, ripen):
    stage = stage_of(sized(7, high=7, low=1))
    stage.folder.fill("/x/y/z", 2), stage.folder.fill("/early", 4), ripen()
    after_listing(monkeypatch, early := stage.folder.root / "early", lambda: early.rename(early.parent / "x/y/z/moved"))
    assert (stage.purge().taken, len(stage.folder.files())) == ({}, 6)


def test_a_lot_whose_owner_has_made_room_since_the_walk_gives_only_the_rest(stage_of, ripen):
    stage = guaranteed(stage_of)
    extra = [stage.folder.write(f"/a/early/extra-{n}", age=600) for n in range(3)]
    ripen()
    assert stage.purge(after={Counted: lambda: [file.unlink() for file in extra[:2]]}).freed() == (BLOCK, 1)


def test_files_that_come_during_the_walk_count_for_the_fill_and_not_against_their_lot(stage_of, ripen):
    stage = guaranteed(stage_of)
    stage.folder.fill("/junk", 1), ripen()
    outcome = stage.purge(after={Counted: lambda: (ripen(), stage.folder.write("/a/early/late", 2))})
    assert (list(outcome.taken), outcome.shortfall.bytes) == (["default"], blocks(8))


@pytest.mark.parametrize(
    ("change", "certain"),
    [
        (lambda root: None, 3),
        (lambda root: (root / "a/other").touch(), 3),
        (lambda root: (root / "a/first").unlink(), 0),
        (lambda root: (root / "a/second").unlink(), 0),
        (
            lambda root: (
                (root / "a/first").unlink(),
                (root / "a/other").touch(),
                os.link(root / "a/other", root / "a/first"),
            ),
            0,
        ),
    ],
)
def test_a_file_with_two_names_is_certain_while_it_is_as_it_was(stage_of, ripen, change, certain):
    stage = stage_of(sized(10_000), lot("a", paths=["/a"]))
    os.link(stage.folder.write("/a/first", 3), stage.folder.root / "a/second")
    ripen()
    asked = heard(stage, AskNeed)
    stage.purge(after={Counted: lambda: (ripen(), change(stage.folder.root))})
    (count,) = [request.count for request in asked]
    assert count.by_lot(protection_of(lot("a", paths=["/a"]))) == ({"a": Tally(blocks(3), 1)} if certain else {})


def test_a_linked_file_that_cannot_be_looked_at_again_is_not_certain(stage_of, monkeypatch):
    def stale(*_):
        raise OSError(errno.ESTALE, "Stale file handle")

    stage = stage_of(sized(3, low=0), lot("a", paths=["/a"], dedicated=blocks(1)))
    os.link(stage.folder.write("/a/first", 3), stage.folder.root / "a/second")
    monkeypatch.setattr("lotkeeper.volume.run._LONGEST_TICK", 10**18)  # so that the folder is listed anew
    outcome = stage.purge(after={Counted: lambda: monkeypatch.setattr(PlainLayout, "look", stale)})
    assert (outcome.taken, len(stage.folder.files())) == ({}, 2)


@pytest.mark.parametrize(("at_once", "portions"), [(2, [3, 2, 2, 1]), (3, [4, 3, 1]), (99, [8])])
def test_a_count_is_checked_in_portions_and_has_each_file_once(stage_of, monkeypatch, ripen, at_once, portions):
    def noting_its_size(run, task):
        sizes.append(sum(len(folder.notes) for folder in task.folders))
        return recheck(run, task)

    monkeypatch.setattr("lotkeeper.volume.scanning.recount._NOTES_AT_ONCE", at_once)
    monkeypatch.setattr("lotkeeper.volume.scanning.recount.recheck", noting_its_size)
    stage, sizes = stage_of(sized(10_000)), []
    for path in ("/a/ordinary", "/b/f", "/c/f", "/f"):
        stage.folder.write(path)
    for number in range(4):
        os.link(stage.folder.write(f"/a/{number}"), stage.folder.root / f"a/link-{number}")
    ripen()
    asked = heard(stage, AskNeed)
    stage.purge(after={Counted: lambda: (ripen(), stage.folder.write("/a/late"), stage.folder.write("/c/late"))})
    (need,) = asked
    assert (need.count.bytes, need.file_bytes, sizes) == (blocks(8), blocks(10), portions)


def test_all_of_an_entry_counts_for_the_lot_of_its_folder(stage_of, ripen):
    lots = lot("a", paths=["/a"]), lot("inner", "a", paths=["/a/model/deep"])
    stage = stage_of(sized(10_000), *lots)
    stage.folder.entry("/a/model", 3), ripen()
    asked = heard(stage, AskNeed)
    stage.purge()
    (count,) = [request.count for request in asked]
    assert count.by_lot(protection_of(*lots)) == {"a": Tally(blocks(3), 4)}


def test_a_folder_that_changed_just_before_the_walk_is_listed_anew(stage_of, monkeypatch):
    stage, listed, scandir = guaranteed(stage_of), Counter(), os.scandir
    monkeypatch.setattr("lotkeeper.volume.run._LONGEST_TICK", 60 * 10**9)
    monkeypatch.setattr(os, "scandir", lambda where: (listed.update([os.stat(where).st_ino]), scandir(where))[1])
    stage.purge()
    assert listed[(stage.folder.root / "a/early").stat().st_ino] == 2


def test_a_count_knows_how_much_one_name_can_weigh(stage_of):
    stage, asked = stage_of(sized(2000, high=1, low=0), lot("a", paths=["/a", "/b"], dedicated="1Gi")), []
    for number in range(30):
        stage.folder.write(f"/a/{number}", 0)
    stage.folder.write("/a/light", 2), stage.folder.write("/a/heavy", 3), stage.folder.write("/a/below/empty", 0)
    os.link(stage.folder.write("/a/linked", 0), stage.folder.root / "a/linked-too")
    stage.folder.write("/b/heavy", 3)
    time.sleep(0.015)
    stage.listen(asked.append)
    stage.purge()
    (parts,) = [request.count.parts for request in asked if isinstance(request, AskNeed)]
    assert (parts["/a"].inside, parts["/a"].below) == ((blocks(2), 32, blocks(2), 1), (0, 1, 0, 1))
    assert (parts["/a/heavy"].file, parts["/b"].inside.most_bytes) == ((blocks(3), 1, blocks(3), 1), 0)


def test_a_settled_folder_is_not_listed_twice(stage_of, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.run._LONGEST_TICK", 0)
    stage, listed, scandir = guaranteed(stage_of), Counter(), os.scandir
    time.sleep(0.015)
    monkeypatch.setattr(os, "scandir", lambda where: (listed.update([os.stat(where).st_ino]), scandir(where))[1])
    stage.purge()
    assert listed[(stage.folder.root / "a/early").stat().st_ino] == 1


@pytest.mark.parametrize("claimed", ["from the start", "since the walk"])
def test_a_light_file_that_a_lot_claims_by_name_is_that_lots(stage_of, ripen, claimed):
    lots = sized(10_000, high=4, low=0), lot("a", paths=["/a", "!/a/003"], dedicated=blocks(3))
    named = lot("named", paths=["/a/003"], dedicated=BLOCK)
    stage = stage_of(*lots, named) if claimed == "from the start" else stage_of(lots[0], lot("a", paths=["/a"]))
    stage.folder.fill("/a", 5), ripen()
    assert stage.purge(after={Counted: lambda: stage.govern(*lots, named)}).taken == {
        "a": {"OverDedicated": (BLOCK, 1)}
    }


def two_volumes(stage_of, dedicated=12, **policy):
    manifests = sized(10_000, high=10, low=0, **policy), lot("a", paths=["/a"], dedicated=blocks(dedicated))
    stage = stage_of(*manifests, volumes=TWO)
    stage.folder.fill("/a", 10), stage.folders[TWO[1]].fill("/a/b", 6)
    return stage, manifests


def scans(stage):
    """Carries out the scans of the other volume that the keeper starts."""
    for _ in range(2):
        for run in stage.run_pass().running:
            if run.kind == RunKind.SCAN:
                stage.carry_out(run.id, TWO[1])


@pytest.mark.parametrize("moment", [Counted, Confirm])
def test_a_count_under_an_older_tree_is_shared_out_by_the_present_one(stage_of, moment):
    stage, (policy, _) = two_volumes(stage_of)
    split_off = lot("a", paths=["/a", "!/a/b"], dedicated=blocks(9)), lot("b", paths=["/a/b"], dedicated=blocks(6))
    purge = stage.begin()
    stage.scan(TWO[1])
    outcome = stage.carry_out(purge, before={moment: lambda: stage.govern(policy, *split_off)})
    assert outcome.taken == {"a": {"OverDedicated": (BLOCK, 1)}}


def test_files_that_a_newer_count_struck_out_are_there_for_a_later_stage(stage_of):
    stage, _ = two_volumes(stage_of, purge={"order": ["OverDedicated", "WithinDedicated"]})

    def empty_the_other():
        shutil.rmtree(stage.folders[TWO[1]].root / "a")
        time.sleep(0.002)
        stage.scan(TWO[1])

    outcome = stage.purge(after={Counted: lambda: stage.scan(TWO[1])}, before={Confirm: empty_the_other})
    assert outcome.taken == {"a": {"WithinDedicated": (blocks(10), 10)}}


def test_a_count_that_began_before_the_purge_is_not_fresh(stage_of):
    stage, _ = two_volumes(stage_of)
    purge = []

    def empty_it_and_start_a_purge():
        for path in sorted(stage.folders[TWO[1]].files())[1:]:
            (stage.folders[TWO[1]].root / path[1:]).unlink()
        time.sleep(0.002)
        purge.append(stage.begin())

    stage.carry_out(stage.begin(RunKind.SCAN, TWO[1]), TWO[1], before={Counted: empty_it_and_start_a_purge})
    assert stage.carry_out(*purge, after={AwaitCounts: lambda: scans(stage)}).taken == {}


def test_a_count_under_another_policy_is_not_exact(stage_of):
    stage, (_, own) = two_volumes(stage_of)
    change = {Counted: lambda: stage.govern(sized(10_000, inventory={"enabled": True}), own)}
    stage.carry_out(stage.begin(RunKind.SCAN, TWO[1]), TWO[1], before=change)
    assert stage.volume_row(TWO[1]).counted_from == 0


def test_a_count_with_names_that_are_not_text_is_stored(database, tmp_path):
    stage = Stage(
        database, tmp_path, sized(10, high=2, low=0), lot("a", paths=["/a"], dedicated=blocks(3)), volumes=TWO
    )
    stage.folder.fill("/a/caf\udce9", 2), stage.folders[TWO[1]].fill("/a/\udcff\udcfe", 2)
    assert stage.purge(after={Counted: lambda: stage.scan(TWO[1])}).freed() == (BLOCK, 1)
