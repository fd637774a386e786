"""Entries in the rules alone: what protects one, and when the planner takes one."""

from fractions import Fraction

import pytest

from lotkeeper.lots.counts import Count, Found, Part, Weight, count_up
from lotkeeper.lots.fill import Disk, Need, Watermarks, measure
from lotkeeper.lots.model import Claim, Lot
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.plan import Planner, steps_for
from lotkeeper.lots.prefixes import Prefixes, prefix_key, takes_in
from lotkeeper.lots.protection import Hold
from lotkeeper.lots.stages import Overshoot, Stage
from lotkeeper.lots.usage import Tally
from tests.builders import lot
from tests.unit.picks import File, Piles
from tests.unit.trees import NOW, protection_of, tree_of

A = lot("a", paths=["/a"])
DUE = (-9, -2, -1)


def kinds(protection, path="/a/m/"):
    return [objection.kind for objection in protection.objections(path, 0, 0)]


@pytest.mark.parametrize(
    ("hold", "is_held"),
    [
        (Hold(1, "/a"), True),
        (Hold(1, "/a/m"), True),
        (Hold(1, "/a/m", recursive=False), True),
        (Hold(1, "/a/m/x/y", recursive=False), True),
        (Hold(1, "/a", recursive=False), False),
        (Hold(1, "/a/m2/x"), False),
        (Hold(1, "/a/m.x"), False),
    ],
)
def test_a_hold_at_above_or_in_an_entry_holds_it_once_until_its_lot_is_due(hold, is_held):
    assert kinds(protection_of(A, holds=[hold])) == ["Held"] * is_held
    assert kinds(protection_of(lot("a", paths=["/a"], life=DUE), holds=[hold])) == []


@pytest.mark.parametrize(
    ("claim", "found"), [(Claim("/a/m/x"), 1), (Claim("/a"), 1), (Claim("/a/m/x", exclude=True), 0)]
)
def test_so_does_a_lot_within_grace(claim, found):
    assert kinds(protection_of(A, in_grace=[Lot("new", claims=(claim,))])) == ["Grace"] * found


def test_only_a_lot_of_another_tree_keeps_the_entry_that_it_claims_a_part_of():
    child, stranger = lot("child", "a", paths=["/a/m/x"]), lot("stranger", paths=["/a/m/y"])
    assert (kinds(protection_of(A, child)), kinds(protection_of(A, child, stranger))) == ([], ["Entry"])
    later = lot("later", paths=["/a/m/z"], life=(5, 9))
    protection = protection_of(lot("a", paths=["/a", "/a/m/own"]), child, later)
    assert (protection.place_of("/a/m/").lot, list(protection.claims_inside("/a/m/"))) == ("a", [("child", "/a/m/x")])
    assert list(protection_of(A).claims_inside("/")) == [("a", "/a")]


def test_a_claim_beside_an_entry_does_not_keep_it():
    assert kinds(protection_of(A, lot("stranger", paths=["/a/m2", "/b"]))) == []


def test_any_file_that_is_kept_keeps_its_entry():
    assert protection_of(keep=["b"]).why_kept(["/m/a", "/m/b"]) == "/m/b is in it, and it matches b in purge.keep"
    assert protection_of().why_kept(["/m/a"]) == protection_of(keep=["b"]).why_kept(["/m/a"]) == ""


def entry(size, objects=1, **more):
    return File(size, objects, objects, size, **more)


def steps_of(*order):
    """Without those that would take every file of a pile that knows no stages."""
    return [step for step in steps_for(order, enforce_limits=False) if not step.exhaustive]


def plan(need, slack, *lots, order=(Stage.OVER_DEDICATED,), **files):
    here = {name: Tally(sum(f.size for f in pile), sum(f.objects for f in pile)) for name, pile in files.items()}
    planner = Planner(Overages(tree_of(*lots), NOW, "", here, {}), Need(*need), Piles(files), Need(*slack))
    batches = planner.batches(steps_of(*order), 9)
    picks = [
        [f"{pick.lot}{pick.file.size}{'!' * (pick.overshoot is Overshoot.ANY)}" for pick in batch] for batch in batches
    ]
    return picks, planner


def with_little_overage(need, slack, **options):
    lots = (lot("a", dedicated=9, life=(-9, 9)), lot("safe", dedicated=9), lot("junk"))
    return plan(need, slack, *lots, a=[entry(10)], safe=[File(3)], junk=[File(1)], **options)


@pytest.mark.parametrize(
    ("need", "slack", "picks", "spared"),
    [
        ((6, 0), (5, 0), [["junk1"], ["a10!"]], []),
        ((5, 0), (5, 0), [["junk1"]], ["a"]),
        ((2, 0), (0, 0), [["junk1"], ["a10!"]], []),
        ((2, 0), (5, 0), [["junk1"]], ["a"]),
        ((1, 0), (5, 0), [["junk1"]], []),
        ((0, 3), (0, 2), [["junk1"], ["a10!"]], []),
        ((0, 2), (0, 0), [["junk1"], ["a10!"]], []),
        ((0, 2), (0, 2), [["junk1"]], ["a"]),
    ],
)
def test_a_large_entry_goes_only_at_a_high_mark(need, slack, picks, spared):
    found, planner = with_little_overage(need, slack)
    assert (found, planner.spares_large_entries) == (picks, spared)
    assert not (spared and any(planner.shortfall))


def test_no_guarantee_is_broken_while_a_large_entry_is_spared():
    order = (Stage.OVER_DEDICATED, Stage.WITHIN_DEDICATED)
    assert with_little_overage((5, 0), (5, 0), order=order)[0] == [["junk1"]]
    assert with_little_overage((13, 0), (5, 0), order=order)[0] == [["junk1"], ["a10!"], ["safe3"]]


@pytest.mark.parametrize(
    ("stage", "quota", "size", "objects", "is_half"),
    [
        (Stage.OVER_DEDICATED, {"dedicated": 7}, 6, 1, True),
        (Stage.OVER_DEDICATED, {"dedicated": 7}, 7, 1, False),
        (Stage.OVER_DEDICATED, {"dedicated": 0}, 99, 1, True),
        (Stage.OVER_OPPORTUNISTIC, {"opportunistic": 7}, 7, 1, False),
        (Stage.OVER_OBJECTS, {"objects": 7}, 99, 6, True),
        (Stage.OVER_OBJECTS, {"objects": 7}, 0, 7, False),
        (Stage.EXPIRED, {"dedicated": 99}, 99, 1, True),
    ],
)
def test_half_of_an_entry_must_be_overage(stage, quota, size, objects, is_half):
    overages = Overages(tree_of(lot("a", **quota)), NOW, "", {"a": Tally(10, 10)}, {})
    assert overages.owes_half(stage, "a", size, objects) == is_half


def test_an_entry_that_shares_ends_its_batch_and_hands_on_what_it_was_charged():
    lots, files = (
        (lot("a", dedicated=1), lot("b", dedicated=4)),
        {"a": [entry(1, is_sharing=True), File(1)], "b": [File(2)]},
    )
    overages = Overages(tree_of(*lots), NOW, "", {"a": Tally(7, 3), "b": Tally(2, 1)}, {})
    planner = Planner(overages, Need(9), Piles(files))
    batches = planner.batches(steps_of(Stage.OVER_DEDICATED), 9)
    assert [pick.lot for pick in next(batches)] == ["a"]
    planner.hand_on("a", "b", 5, 1)
    assert [(stock.bytes, stock.objects) for stock in map(overages.here.get, "ab")] == [(1, 1), (7, 2)]
    assert [pick.lot for batch in batches for pick in batch] == ["b"]


def test_a_count_takes_an_entry_from_its_folder_and_gives_to_the_next():
    count = Count({"/": Part(below=Weight(3, 1, 3, 1)), "/m": Part(inside=Weight(5, 2, 5, 2))})
    count.remove("/m/", 5, 2)
    count.add("/n/", 4, 1)
    assert count.parts == {"/": Part(below=Weight(7, 2, 7, 2)), "/m": Part(inside=Weight(0, 0, 5, 2))}


def test_a_prefix_that_is_discarded_is_found_no_more():
    short, other, long = keys = list(map(prefix_key, ["/d/a", "/d/b", "/d/ab"]))
    prefixes = Prefixes([*keys, short, "/d/plain"])
    assert (prefixes.of("/d/ab"), list(prefixes.above("/d/ab/f"))) == (
        [long, short],
        ["/d/ab/f", "/d/ab", long, short, "/d", "/"],
    )
    prefixes.discard(short)
    assert (prefixes.of("/d/ab"), prefixes.of("/d/b"), prefixes.of(long)) == ([long], [other], [])
    for key in (other, long, "/d/plain"):
        prefixes.discard(key)
    assert not prefixes.folders


def test_an_entry_that_is_too_large_for_one_stage_may_go_in_the_next():
    order = (Stage.OVER_OPPORTUNISTIC, Stage.OVER_DEDICATED)
    picks, _ = plan((2, 0), (5, 0), lot("a", dedicated=1, opportunistic=8), order=order, a=[entry(10)])
    assert picks == [["a10"]]


def test_claims_beside_an_entry_are_not_inside_it_and_one_that_is_due_still_is():
    protection = protection_of(lot("b", paths=["/a/m2"]), lot("due", paths=["/a/m/x~"], life=DUE))
    (objection,) = protection.objections("/a/m/", 0, 0)
    assert objection.detail == "the lot due claims /a/m/x (as a prefix) inside it"
    assert (
        protection_of(A, lot("b", paths=["/a/m/x"])).place_of("/a/m/").stranger == "the lot b claims /a/m/x inside it"
    )


def test_a_whole_name_takes_in_no_longer_one():
    assert (takes_in("/a", "/ab"), takes_in(prefix_key("/a"), "/ab")) == (False, True)


@pytest.mark.parametrize(
    ("counted", "new", "left"), [("/d", "/d/j~", 0), ("/d/j~", "/d/j1~", 0), ("/d/j~", "/d/j1", 9)]
)
def test_a_new_prefix_may_have_all_that_a_count_does_not_tell_apart(counted, new, left):
    old = lot("old", paths=[counted])
    found = [Found(f"/d/j{number}", "", Weight(1, 1, 1, 1)) for number in range(10)]
    count = count_up(found, protection_of(old).claimed_paths, Tally(10**6, 10**6))
    assert count.by_lot(protection_of(old, lot("new", paths=[new]))).get("old", Tally()).bytes == left


def test_the_slack_lies_between_the_marks():
    marks = Watermarks(90, 70, Fraction(1, 2), Fraction(1, 5))
    assert measure(Disk(0, 100, 0, 10), 0, marks, None, None).slack == Need(20, 3)
