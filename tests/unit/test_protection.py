"""The one rule for whether a file may go, and the one for whether its lot must give."""

import pytest

from lotkeeper.lots.model import Claim, Lot, Rules
from lotkeeper.lots.overages import Overages, Stock
from lotkeeper.lots.protection import Hold, ObjectionKind, Protection
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.times import DAY
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.usage import Tally
from tests.builders import day, lot
from tests.unit.trees import NOW, protection_of, tree_of

OLD = NOW - 10**6


def kinds(protection, path, written=OLD, changed=OLD):
    found = [objection.kind for objection in protection.objections(path, written, changed)]
    if written is not None and changed is not None:
        first = protection.objection(path, written, changed)
        assert ([first.kind] if first else []) == found[:1]
        assert not (found and protection.objects_to_none(protection.place_of(path), written))
    return found


def test_a_file_is_young_for_exactly_min_age():
    protection = protection_of(min_age=1000)
    ages = {1000: [], 999: ["MinAge"], -DAY: ["MinAge"]}
    assert {age: kinds(protection, "/f", written=NOW - age) for age in ages} == ages
    assert [protection.is_young(NOW - age, OLD) for age in ages] == [False, True, True]
    assert [protection.objects_to_none(protection.place_of("/f"), NOW - age) for age in ages] == [True, False, False]
    assert kinds(protection, "/f", written=None, changed=None) == []
    assert protection.objection("/f", NOW + 59_000, OLD).detail.endswith("2090-01-01T00:01:00Z")


def test_a_date_far_ahead_gives_way_to_the_change_time():
    protection, forged = protection_of(min_age=1000), NOW + DAY + 1
    assert [kinds(protection, "/f", forged, changed) for changed in (OLD, NOW, None)] == [[], ["MinAge"], []]
    assert [protection.is_young(forged, changed) for changed in (OLD, NOW)] == [False, True]


def test_youth_goes_by_the_clock_whatever_time_the_lots_are_judged_at():
    protection = Protection(Tree(Rules()), at=NOW + DAY, now=NOW, keep=(), min_age=1000, holds=(), in_grace=())
    assert kinds(protection, "/f", written=NOW) == ["MinAge"]


@pytest.mark.parametrize(
    ("glob", "kept", "free"),
    [
        ("/a/[!t]*", ["/a/index", "/a/sub/tmp"], ["/a/tmp0", "/b/a/index"]),
        ("?", ["/x", "/long/x", "/x/long"], ["/long", "/long/name"]),
        ("*.db", ["/a/b.db", "/b.db/c"], ["/a/b.dbx"]),
        ("cache/", ["/a/cache/f"], ["/a/caches/f"]),
        ("a/b", ["/a/b", "/a/b/c"], ["/x/a/b"]),
        ("**/a/b", ["/a/b", "/x/a/b"], ["/x/a/c"]),
        ("/a/**/b", ["/a/b", "/a/x/y/b"], ["/x/a/b"]),
        ("/", ["/anything"], []),
    ],
)
def test_keep_is_judged_by_each_files_own_name(glob, kept, free):
    protection = protection_of(keep=[glob])
    assert [path for path in (*kept, *free) if kinds(protection, path)] == kept


def test_which_empty_folders_stay():
    protection = protection_of(lot("a", paths=["/a"]), keep=["conf"], holds=[Hold(1, "/pinned")])
    folders = ["/a", "/pinned", "/x/conf", "/lost+found", "/lost+found/7", "/a/b", "/x"]
    assert [folder for folder in folders if protection.keeps_folder(folder)] == folders[:5]
    assert kinds(protection_of(), "/lost+found/f") == ["Keep"]
    assert kinds(protection_of(), "/deep/lost+found/f") == []


def test_files_that_nothing_names_share_their_folders_place():
    protection = protection_of(lot("a", paths=["/a/named"]))
    first, _, named, second = map(protection.place_of, ("/a/1", "/b/1", "/a/named", "/a/2"))
    assert first is second
    assert (first.lot, named.lot) == ("default", "a")


def test_what_a_hold_covers():
    lots = (
        lot("mine", paths=["/a", "!/a/theirs"]),
        lot("theirs", paths=["/a/theirs"]),
        lot("due", "mine", paths=["/a/due"], life=(-9, -1)),
    )
    holds = [Hold(1, "/a", strangers=("theirs",)), Hold(2, "/locked", recursive=False)]
    protection = protection_of(*lots, holds=holds)
    paths = ["/a", "/a/x/y", "/locked", "/a/theirs/x", "/a/due/x", "/ab", "/locked/x"]
    assert [path for path in paths if kinds(protection, path) == ["Held"]] == paths[:3]
    assert protection.objection("/locked", OLD, OLD).hold == holds[1]


def test_a_frozen_hold_covers_what_has_not_changed_and_a_refused_one_nothing():
    protection = protection_of(holds=[Hold(1, "/frozen", frozen_at=OLD), Hold(2, "/refused", frozen_at=0)])
    assert [kinds(protection, "/frozen/f", changed=when) for when in (OLD, OLD + 1, None)] == [["Held"], [], ["Held"]]
    assert [kinds(protection, "/refused/f", changed=when) for when in (0, None)] == [[], []]


def test_a_doubt_covers_the_paths_of_its_lot():
    protection = protection_of(in_grace=[Lot("new", claims=(Claim("/new"), Claim("/new/not", exclude=True)))])
    assert [kinds(protection, path) for path in ("/new/f", "/new/not/f", "/newer")] == [["Grace"], [], []]
    assert "the Lot new" in protection.objection("/new", OLD, OLD).detail


def overages_of(*lots, elsewhere=None, **here):
    def tallies(figures):
        return {name: Tally(*own) if isinstance(own, tuple) else Tally(own) for name, own in figures.items()}

    return Overages(tree_of(*lots), NOW, "cache-0", tallies(here), tallies(elsewhere or {}))


def owed(overages, name):
    return [stage for stage in list(Stage)[:7] if overages.owes(stage, name) and stage != "WithinDedicated"]


def test_what_each_stage_may_take_from():
    lots = {
        "due": ({"life": (-9, -1, 0), "dedicated": 9}, 1, ["Deleted", "Expired"]),
        "expired": ({"life": (-9, 0, 1), "dedicated": 9, "counting": "Unique"}, 1, ["Expired"]),
        "unique": ({"life": (-9, 1), "dedicated": 9, "counting": "Unique"}, 1, ["Spare"]),
        "at-its-limits": ({"dedicated": 9, "opportunistic": 0, "objects": 2}, (9, 2), []),
        "over": ({"dedicated": 9, "opportunistic": 1}, 10, ["OverDedicated"]),
        "copied": ({"dedicated": 9, "copies": {"min": 2}}, 9, []),
        "copied-over": ({"dedicated": 9, "copies": {"min": 2}}, 10, ["OverDedicated", "Spare"]),
        "far-over": ({"dedicated": 9, "opportunistic": 1}, 11, ["OverOpportunistic", "OverDedicated"]),
        "many": ({"dedicated": 9, "objects": 2}, (0, 3), ["OverObjects"]),
        "nothing": ({"opportunistic": 0}, 0, ["OverDedicated"]),
        "unlimited": ({"dedicated": -1}, 99, []),
    }
    overages = overages_of(
        *(lot(name, **spec) for name, (spec, *_) in lots.items()), **{n: u for n, (_, u, _) in lots.items()}
    )
    assert {name: owed(overages, name) for name in lots} == {name: stages for name, (*_, stages) in lots.items()}
    assert overages.owes(Stage.WITHIN_DEDICATED, "at-its-limits")


@pytest.mark.parametrize(
    ("objects", "givers"),
    [
        ((150, 20, 0), ["a"]),
        ((150, 50, 0), ["a"]),
        ((150, 51, 0), ["a", "b"]),
        ((34, 35, 33), ["b", "a"]),
        ((50, 50, 0), []),
    ],
)
def test_lots_that_share_an_object_limit_give_only_down_to_their_common_level(objects, givers):
    lots = lot("top", objects=100), lot("a", "top"), lot("b", "top"), lot("c", "b")
    overages = overages_of(*lots, **{name: (0, count) for name, count in zip("abc", objects, strict=True)})
    assert overages.over_their_share("top") == givers
    assert {name for name in "abc" if overages.owes(Stage.OVER_OBJECTS, name)} == set(givers)


def test_a_child_with_its_own_object_limit_draws_on_its_parents():
    lots = lot("top", objects=10), lot("own", "top", objects=4), lot("pooled", "top")
    assert overages_of(*lots, own=(0, 3), pooled=(0, 8)).over("top", "objects") == 1
    assert overages_of(*lots, own=(0, 9), pooled=(0, 8)).over("top", "objects") == 2
    overages = overages_of(*lots, own=(50, 4), pooled=(50, 8))
    assert overages.over("top", "objects") == 2
    overages.remove("own", 0, 1)
    assert overages.over("top", "objects") == 1


def test_a_parents_own_files_have_what_its_children_do_not_use():
    lots = lot("top", dedicated=20), lot("side", dedicated=20), lot("joint", "top", "side", dedicated=10)
    overages = overages_of(*lots, top=18, joint=30)
    assert overages.over("top", "dedicated") == 3
    overages.remove("joint", 26, 0)
    assert overages.over("top", "dedicated") == 0
    overages.remove("joint", 2, 0)
    assert (overages.over("top", "dedicated"), overages.here["side"]) == (-1, Stock(0, 0))
    ended = lot("top", dedicated=20), lot("old", "top", dedicated=10, life=(-9, -1, 9))
    assert overages_of(*ended, top=20, old=10).over("top", "dedicated") == 0
    too_large = lot("top", dedicated=5), lot("child", "top", dedicated=-1)
    assert overages_of(*too_large, top=2, child=10).over("top", "dedicated") == 2


def test_a_descendant_of_two_children_is_charged_once():
    lots = (
        lot("top", dedicated=20),
        *(lot(name, "top", dedicated=10) for name in "ab"),
        lot("low", "a", "b", dedicated=6),
    )
    assert overages_of(*lots, top=15, low=6).over("top", "dedicated") == 1


def test_a_spare_copy_leaves_the_volume_and_not_the_lot():
    overages = overages_of(lot("a", dedicated=5, counting="Unique"), a=(4, 2), elsewhere={"a": (3, 1)})
    overages.remove("a", 1, 1, spare=True)
    assert (overages.here["a"], overages.over("a", "dedicated")) == (Stock(3, 1), 2)
    overages.remove("a", 1, 1)
    assert (overages.here["a"], overages.own["a"]) == (Stock(2, 0), Stock(6, 2))


def test_a_share_on_this_volume_is_a_floor_for_bytes_alone():
    shared = lot("a", dedicated=10, objects=1, volumeQuotas={"cache-0": {"dedicated": 6}})
    overages = overages_of(shared, a=(8, 3), elsewhere={"a": 9})
    assert (overages.over("a", "dedicated"), overages.over("a", "objects")) == (2, 2)


def test_which_lots_are_sheltered_by_their_parents():
    lots = lot("top", dedicated=10), lot("child", "top"), lot("old", dedicated=10, life=(-9, -1, 9)), lot("heir", "old")
    assert [overages_of(*lots, child=size).is_sheltered("child") for size in (10, 11)] == [True, False]
    assert [overages_of(*lots, heir=1).is_sheltered(name) for name in ("heir", "top")] == [False, False]
    assert overages_of(lot("top", dedicated=-1), lot("child", "top"), child=99).is_sheltered("child")


def test_which_lots_may_lose_a_hard_link():
    lots = lot("safe", dedicated=5), lot("over", dedicated=5), lot("old", dedicated=5, life=(day(-9), -1, 9))
    overages = overages_of(*lots, safe=5, over=6)

    def losers(stage, giver):
        return [name for name in ("safe", "over", "old", "default") if overages.may_lose_link(stage, name, giver)]

    assert losers(Stage.OVER_OBJECTS, "default") == ["over", "old", "default"]
    assert (
        losers(Stage.OVER_OBJECTS, "safe")
        == losers(Stage.WITHIN_DEDICATED, "over")
        == ["safe", "over", "old", "default"]
    )
    assert losers(Stage.SPARE, "over") == []


@pytest.mark.parametrize(("changed", "stays"), [(999, False), (1000, False), (1001, True), (None, True)])
def test_an_eviction_that_is_taken_up_again_leaves_what_has_changed_since(changed, stays):
    settings = {"at": 5000, "now": 5000, "keep": [], "min_age": 0, "holds": [], "in_grace": []}
    late = Protection(Tree(Rules()), asked_at=1000, **settings)
    assert [each.kind for each in late.objections("/f", 0, changed)] == [ObjectionKind.YOUNG] * stays
    assert not late.objects_to_none(late.place_of("/f"), 0)
