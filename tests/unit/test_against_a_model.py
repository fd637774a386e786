"""The engine against a model that tries every day, every axis and every probe."""

import itertools
import math

from hypothesis import given, settings
from hypothesis import strategies as st

from lotkeeper import LotTree, Rejected
from lotkeeper.lots.changes import Change, settle
from lotkeeper.lots.model import Rules
from lotkeeper.lots.timeline import Timeline
from lotkeeper.lots.tree import Tree
from lotkeeper.manifests.lot import LotSpec
from tests.builders import day, lot, policy

NAMES, DAYS = "abcde", range(-1, 8)
FOLDERS = ["/", "/x", "/y", "/x/x", "/x/y", "/x/x/x"]


@st.composite
def sketches(draw):
    name = draw(st.sampled_from(NAMES))
    # Earlier names mostly are the parents, and are larger, so that many sets are valid.
    rank = NAMES.index(name)
    parents = draw(st.lists(st.sampled_from(NAMES[:rank] * 5 + NAMES), max_size=min(rank + 1, 2), unique=True))
    amount = st.integers(0, 12 - 2 * rank) | st.just(12 - 2 * rank)
    start = draw(st.integers(0, 5))
    end = draw(st.integers(start + 1, 6))
    return {
        "name": name,
        "parents": parents,
        "quota": (draw(amount), draw(amount | st.just(-1)), draw(amount | st.just(-1))),
        "life": draw(st.none() | st.just((start, end, draw(st.integers(end, 7))))),
        "paths": draw(
            st.dictionaries(st.sampled_from(FOLDERS), st.sampled_from(["{}", "{}", "{}/*", "!{}"]), max_size=2)
        ),
    }


def manifest(sketch):
    quota = dict(zip(("dedicated", "opportunistic", "objects"), sketch["quota"], strict=True))
    paths = [form.format(folder) for folder, form in sketch["paths"].items()]
    return lot(sketch["name"], *sketch["parents"], paths=paths, life=sketch["life"], **quota)


def parents(sketch):
    return [name for name in sketch["parents"] if name != sketch["name"]]


def life(sketch):
    return sketch["life"] or (-math.inf, math.inf, math.inf)


def share(child, parent, axis):
    others, whole = parents(child), child["quota"][axis]
    return math.inf if whole == -1 else len(range(others.index(parent), whole, len(others)))


def ancestors(lots, name, seen=()):
    above = [parent for parent in parents(lots[name]) if parent not in seen]
    return {*above, *(each for parent in above for each in ancestors(lots, parent, (*seen, parent)))}


def is_below(path, folder):
    return path != folder and (path + "/").startswith(folder.rstrip("/") + "/")


def reaches_below(sketch, folder):
    deciding = [
        path for path, form in sketch["paths"].items() if form != "{}/*" and (path == folder or is_below(folder, path))
    ]
    return bool(deciding) and sketch["paths"][max(deciding, key=len)] == "{}"


def is_valid(lots):
    if any(parent not in lots for each in lots.values() for parent in parents(each)):
        return False
    if any(name in ancestors(lots, name) for name in lots):
        return False
    for name, parent in lots.items():
        children = [child for child in lots.values() if name in parents(child)]
        for child in children:
            if life(child)[0] < life(parent)[0] or life(child)[1] > life(parent)[1] or life(child)[2] > life(parent)[2]:
                return False
        for axis, moment in itertools.product(range(3), DAYS):
            reserved = sum(share(child, name, axis) for child in children if life(child)[0] <= moment < life(child)[1])
            if parent["quota"][axis] != -1 and reserved > parent["quota"][axis]:
                return False
    for upper, lower in itertools.permutations(lots.values(), 2):
        if life(upper)[0] < life(lower)[1] and life(lower)[0] < life(upper)[1]:
            for path in (path for path, form in lower["paths"].items() if form != "!{}"):
                if upper["paths"].get(path, "!{}") != "!{}":
                    return False
                if reaches_below(upper, path) and upper["name"] not in ancestors(lots, lower["name"]):
                    return False
    return True


def everything_about(tree):
    capacities = {(name, n): tree.capacity(name, day(n), day(n + 2)) for name in tree.names() for n in DAYS}
    holders = [tree.lot_for(f"{folder}/file", day(n)) for folder in FOLDERS for n in DAYS]
    return capacities, holders, [(tree.usage(name), tree.parents(name, recursive=True)) for name in tree.names()]


def build(changes, check=lambda tree, lots: None):
    tree, lots = LotTree.from_manifests([policy()]), {}
    for change in changes:
        if isinstance(change, str) and change not in lots:
            continue
        wanted = (
            {n: s for n, s in lots.items() if n != change}
            if isinstance(change, str)
            else lots | {change["name"]: change}
        )
        before = everything_about(tree)
        try:
            tree.remove(change) if isinstance(change, str) else tree.apply(manifest(change))
        except Rejected:
            assert not is_valid(wanted), "a valid change was refused"
            assert everything_about(tree) == before, "a refused change left something behind"
        else:
            assert is_valid(wanted), "an invalid change was accepted"
            lots = wanted
            check(tree, lots)
    return lots


CHANGES = st.lists(st.one_of(sketches(), sketches(), sketches(), st.sampled_from(NAMES)), min_size=5, max_size=25)


@settings(max_examples=200)
@given(CHANGES)
def test_a_change_is_accepted_exactly_when_the_result_is_valid(changes):
    def figures_agree(tree, lots):
        for name in lots:
            tree.set_usage(name, bytes=10 ** NAMES.index(name))
        for name in lots:
            below = [other for other in lots if name in ancestors(lots, other)]
            assert tree.usage(name).children.bytes == sum(10 ** NAMES.index(other) for other in below)
            children = [child for child in lots.values() if name in parents(child)]
            levels = [sum(share(c, name, 0) for c in children if life(c)[0] <= n < life(c)[1]) for n in range(2, 5)]
            assert tree.capacity(name, day(2), day(5)).peak.dedicated == max(levels)

    build(changes, figures_agree)


def as_change(sketch):
    return Change(sketch["name"], LotSpec.model_validate(manifest(sketch)["spec"]).to_lot(sketch["name"]), 0)


@settings(max_examples=100)
@given(CHANGES, CHANGES, st.randoms())
def test_a_valid_set_converges_in_any_order_from_any_state(old_changes, new_changes, random):
    old, new = build(old_changes), list(build(new_changes).values())
    random.shuffle(new)
    assert LotTree.from_manifests([*map(manifest, new), policy()]).names() == sorted(
        ["default", *(s["name"] for s in new)]
    )

    tree = Tree(Rules(), [as_change(sketch).lot for sketch in old.values()])
    for gone in old.keys() - {sketch["name"] for sketch in new}:
        tree.put(gone, None)
    waiting = []
    for sketch in new:  # they arrive one by one, as at the reconciler
        waiting.append(as_change(sketch))
        refused = settle(tree, waiting)
        waiting = [change for change in waiting if change.name in refused]
    assert waiting == []


@given(st.lists(st.tuples(st.integers(0, 3000), st.integers(1, 300), st.integers(0, 9)), max_size=20), st.randoms())
def test_the_timeline_agrees_with_a_plain_array(windows, random):
    timeline, levels = Timeline(), [0] * 3400
    many = [(random.randrange(3000), random.randrange(1, 300), random.randrange(9)) for _ in range(3)]
    many = [((start + 37 * n) % 3000, length, amount) for start, length, amount in many for n in range(150)]
    for sign, reservations in ((1, many + windows), (-1, many[::2]), (-1, many[1::2])):
        for start, length, amount in reservations:
            timeline.reserve(start, start + length, (sign * amount, 0, sign))
            levels[start : start + length] = [level + sign * amount for level in levels[start : start + length]]
        for start, length, _ in [*windows, (0, 3399, 0)]:
            assert timeline.peak(start, start + length)[0] == max(levels[start : start + length])


@given(st.permutations(range(5)), st.sampled_from([(0, 9), (20, 30)]))
def test_changes_that_are_only_valid_together_pass_beside_hopeless_ones(order, hopeless_life):
    def change(doc):
        return Change(name := doc["metadata"]["name"], LotSpec.model_validate(doc["spec"]).to_lot(name), 0)

    def family(life):
        return [lot("parent", dedicated=10, life=life), *(lot(name, "parent", dedicated=5, life=life) for name in "ab")]

    tree = Tree(Rules(), [change(doc).lot for doc in family((0, 9))])
    docs = [*family((20, 30)), lot("large", "parent", dedicated=99, life=hopeless_life), lot("orphan", "nobody")]
    assert settle(tree, [change(docs[position]) for position in order]).keys() == {"large", "orphan"}
