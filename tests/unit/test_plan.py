"""The order in which the planner picks, without any files."""

import pytest

from lotkeeper.lots.fill import Need
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.plan import Planner, Step, steps_for
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.usage import Tally
from tests.builders import lot
from tests.unit.picks import File, Piles
from tests.unit.trees import NOW, tree_of

OPPORTUNISTIC, OBJECTS, DEDICATED = Stage.OVER_OPPORTUNISTIC, Stage.OVER_OBJECTS, Stage.OVER_DEDICATED
EXPIRED = (-9, -1, 9)


def planner_of(need, *lots, **sizes):
    """`sizes` has each lot's files."""
    here = {name: Tally(sum(files), len(files)) for name, files in sizes.items()}
    piles = {name: map(File, files) for name, files in sizes.items()}
    overages = Overages(tree_of(*lots), NOW, "cache-0", here, {})
    return Planner(overages, Need(*need), Piles(piles))


def givers(planner, *steps, size=99):
    steps = [step if isinstance(step, Step) else Step(step) for step in steps]
    return ["".join(pick.lot for pick in batch) for batch in planner.batches(steps, size)]


def spelled(steps):
    return [
        step.stage + "!" * step.exhaustive + "?" * step.spares_sheltered
        for step in steps
        if step.exhaustive or not step.overshoot
    ]


@pytest.mark.parametrize(
    ("order", "enforce", "steps"),
    [
        ("Deleted Expired OverDedicated", False, "Deleted! Spare Expired OverDedicated? OverDedicated"),
        ("Expired Deleted", False, "Spare Expired Deleted!"),
        ("OverOpportunistic OverObjects", False, "Deleted! Spare OverOpportunistic? OverObjects OverOpportunistic"),
        ("OverOpportunistic OverObjects Expired", True, "Deleted! Spare OverOpportunistic! OverObjects! Expired"),
        ("OverDedicated WithinDedicated", True, "Deleted! Spare OverDedicated? OverDedicated WithinDedicated"),
    ],
)
def test_the_steps(order, enforce, steps):
    assert spelled(steps_for(list(map(Stage, order.split())), enforce_limits=enforce)) == [
        "Leftover!",
        "Orphan!",
        *steps.split(),
    ]


def test_the_furthest_over_gives_first_in_batches_and_no_more_than_is_needed():
    planner = planner_of((5, 0), lot("a", dedicated=2), lot("b", dedicated=1), a=[1] * 6, b=[1] * 3)
    assert (givers(planner, DEDICATED, size=2), planner.shortfall) == (["aa", "ab", "a"], (0, 0))


def test_a_shortfall_is_what_is_left():
    planner = planner_of((9, 5), lot("a", dedicated=2), a=[1] * 5)
    assert (givers(planner, DEDICATED), planner.shortfall) == (["aaa"], (6, 2))
    planner.credit(7, 3)
    assert planner.shortfall == (0, 0)


def test_for_inodes_the_lot_with_the_most_files_gives_and_a_batch_ends_where_the_bytes_are_met():
    lots = lot("l"), lot("m"), lot("s", dedicated=9)
    planner = planner_of((1, 3), *lots, l=[1, 9], m=[0] * 4, s=[0] * 9)
    assert givers(planner, DEDICATED) == ["l", "mm"]
    planner = planner_of((1, 9), *lots, l=[9, 9], m=[0] * 4)
    batches = planner.batches([Step(DEDICATED)], 99)
    next(batches), planner.need_at_most(1), planner.need_at_most(5)
    assert [len(batch) for batch in batches] == [1]


@pytest.mark.parametrize(("need", "order"), [((1, 0), "b"), ((0, 1), "a")])
def test_among_expired_lots_the_largest_gives_first(need, order):
    lots = lot("a", life=EXPIRED), lot("b", life=EXPIRED), lot("c")
    assert givers(planner_of(need, *lots, a=[1] * 3, b=[9], c=[99] * 9), Stage.EXPIRED) == [order]


def test_a_file_that_stays_is_made_up_for_by_the_lot_that_is_then_furthest_over():
    planner = planner_of((2, 0), lot("a", dedicated=2), lot("b", dedicated=4), a=[1] * 3, b=[1] * 5)
    batches = planner.batches([Step(DEDICATED)], 99)
    first, _ = next(batches)
    planner.put_back(first)
    assert (first.lot, planner.shortfall) == ("a", (1, 0))
    assert [[pick.lot for pick in batch] for batch in batches] == [["a"]]


def test_a_lot_whose_files_cannot_go_is_passed_over():
    overages = Overages(tree_of(lot("a"), lot("b")), NOW, "", {"a": Tally(9, 9), "b": Tally(2, 2)}, {})
    planner = Planner(overages, Need(9), Piles({"b": [File(1), File(1)]}))
    assert givers(planner, DEDICATED, size=1) == ["b", "b"]


def test_a_lot_that_had_given_enough_gives_again_if_its_file_stays():
    planner = planner_of((3, 0), lot("a", dedicated=2), lot("b"), a=[2, 2], b=[1] * 2)
    batches = planner.batches([Step(DEDICATED)], 2)
    first, _ = next(batches)
    planner.put_back(first)
    assert [[pick.lot for pick in batch] for batch in batches] == [["a"]]


def test_a_lot_whose_rank_has_fallen_keeps_its_place_among_the_others():
    lots = lot("p", dedicated=6), lot("c", "p", dedicated=9, life=EXPIRED), lot("z")
    planner = planner_of((99, 0), *lots, p=[1] * 9, z=[1])
    batches = planner.batches([Step(DEDICATED)], 1)
    next(batches)
    planner.overages.remove("p", 1, 1)
    assert [batch[0].lot for batch in batches] == ["p", "z"]


def test_the_lot_with_the_most_files_gives_for_a_shared_object_limit():
    assert givers(planner_of((9, 0), lot("t", objects=3), lot("a", "t"), t=[1], a=[1] * 4), OBJECTS) == ["aa"]


def test_a_further_name_is_no_object_and_a_pair_is_two_inodes():
    overages = Overages(tree_of(lot("a", objects=1)), NOW, "", {"a": Tally(0, 2)}, {})
    planner = Planner(overages, Need(0, 9), Piles({"a": [File(0, 0, 0), File(0, 1, 2), File(0)]}))
    assert (givers(planner, OBJECTS), planner.shortfall) == (["aa"], (0, 7))


def test_an_exhaustive_step_needs_no_need():
    lots = lot("a", dedicated=1, opportunistic=1), lot("d", life=(-9, -1)), lot("o", objects=1)
    files = {"a": [1] * 4, "d": [0, 0], "o": [1] * 3}
    stages = Stage.DELETED, OPPORTUNISTIC, OBJECTS
    assert givers(planner_of((0, 0), *lots, **files), *stages) == []
    assert givers(planner_of((0, 0), *lots, **files), *(Step(stage, True) for stage in stages)) == ["dd", "aa", "oo"]


@pytest.mark.parametrize(("need", "order"), [((1, 0), ["s"]), ((3, 0), ["s", "cc"]), ((0, 1), ["c"])])
def test_a_child_of_a_parent_within_its_share_gives_bytes_last(need, order):
    planner = planner_of(need, lot("p", dedicated=9), lot("c", "p"), lot("s"), c=[1] * 5, s=[1])
    assert givers(planner, Step(DEDICATED, spares_sheltered=True), DEDICATED) == order


def test_a_spare_copy_leaves_its_lot_as_far_over_as_it_was():
    planner = planner_of((9, 0), lot("a", dedicated=3, counting="Unique"), a=[1] * 4)
    batches = planner.batches([Step(Stage.SPARE)], 1)
    planner.put_back(*next(batches))
    next(batches)
    assert givers(planner, DEDICATED) == ["a"]


def turns(planner, stage=DEDICATED):
    """Each batch's lots, and after a question mark the lot that it has left in doubt."""
    return [
        "".join(pick.lot for pick in batch) + ("" if planner.in_doubt is None else f"?{planner.in_doubt}")
        for batch in planner.batches([Step(stage)], 99)
    ]


@pytest.mark.parametrize(
    ("stage", "elsewhere", "order"),
    [
        (DEDICATED, Tally(3, 0), ["aa"]),
        (DEDICATED, Tally(0, 9), []),
        (OBJECTS, Tally(0, 3), ["aa"]),
        (OBJECTS, Tally(9, 0), []),
    ],
)
def test_new_counts_of_other_volumes_replace_the_earlier_ones(stage, elsewhere, order):
    planner = planner_of((9, 0), lot("a", dedicated=6, objects=6), a=[1] * 5)
    planner.go_by({"a": Tally(50, 50)}, {"a": Tally(50, 50)})
    planner.go_by({}, {})
    planner.go_by({"a": elsewhere}, {})
    assert turns(planner, stage) == order


def test_old_figures_rank_the_lots_and_put_one_that_is_over_only_by_them_in_doubt_once():
    planner = planner_of((9, 0), lot("a", dedicated=3), lot("b", dedicated=1), lot("c"), a=[1] * 4, b=[1] * 3)
    planner.go_by({}, {"a": Tally(9, 9), "c": Tally(99, 99)})
    assert turns(planner) == ["a?a", "bb"]


def test_a_lot_in_doubt_gives_once_a_count_has_confirmed_it():
    planner = planner_of((2, 0), lot("a", dedicated=4), lot("b", dedicated=1), a=[1] * 4, b=[1] * 3)
    planner.go_by({}, {"a": Tally(9, 9)})
    batches = planner.batches([Step(DEDICATED)], 99)
    assert (next(batches), planner.in_doubt) == ([], "a")
    planner.go_by({"a": Tally(9, 9)}, {})
    assert [[pick.lot for pick in batch] for batch in batches] == [["a", "a"]]


def test_an_entry_that_only_old_figures_would_take_is_in_doubt_and_then_passed_over():
    overages = Overages(tree_of(lot("a", dedicated=6)), NOW, "cache-0", {"a": Tally(7, 2)}, {})
    planner = Planner(overages, Need(9), Piles({"a": [File(6, whole_size=6), File(1)]}))
    planner.go_by({}, {"a": Tally(9, 9)})
    assert (turns(planner), planner.shortfall.bytes) == (["?a", "a"], 8)


def test_a_lot_with_no_files_here_does_not_keep_another_from_giving_for_their_shared_limit():
    planner = planner_of((0, 1), lot("p", objects=2), lot("a", "p"), lot("b", "p"), b=[1] * 4)
    planner.go_by({}, {"a": Tally(9, 9)})
    assert turns(planner, OBJECTS) == ["b"]
