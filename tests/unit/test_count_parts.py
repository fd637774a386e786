"""A count that is kept by path can be shared out under any lots, and is never too high."""

from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from lotkeeper.lots.counts import Count, Found, Weight, count_up, in_tree_order
from lotkeeper.lots.model import Claim, Lot
from lotkeeper.lots.paths import split
from lotkeeper.lots.usage import Tally
from tests.builders import lot
from tests.unit.trees import protection_of

folders = st.lists(st.sampled_from(["a", "a.b", "b"]), max_size=3).map(lambda names: "".join(f"/{n}" for n in names))
paths = st.builds("{}/{}".format, folders, st.sampled_from(["f", "g", "a.f"]))
claims = st.sets(st.tuples(folders.filter(bool) | paths, st.sampled_from(["", "/*", "~", "~/*"])), max_size=4)


def count_of(files, claimed, whole):
    named = sorted(((*split(path), size) for path, size in files.items()), key=lambda file: in_tree_order(file[0]))
    return count_up([Found(folder, name, Weight(size, 1, size, 1)) for folder, name, size in named], claimed, whole)


def claiming(claims):
    return protection_of(*(lot(f"lot-{n}", paths=[path + flat]) for n, (path, flat) in enumerate(sorted(claims))))


@settings(max_examples=400, derandomize=True)
@given(st.dictionaries(paths, st.integers(0, 9), max_size=12), claims, claims, st.integers(0, 9), st.integers(0, 3))
def test_a_count_is_exact_under_its_own_lots_and_never_too_high_under_others(files, then, now, coarseness, removed):
    count = count_of(files, claiming(then).claimed_paths, Tally(1000 * coarseness, 1000 * coarseness))
    for path in list(files)[:removed]:
        count.remove(path, files.pop(path), 1)
    assert count.bytes == sum(files.values())
    for protection in map(claiming, (then, now)):
        sizes, objects = Counter(), Counter()
        for path, size in files.items():
            sizes[protection.place_of(path).lot] += size
            objects[protection.place_of(path).lot] += 1
        counted = count.by_lot(protection)
        assert all(tally.bytes <= sizes[name] and tally.objects <= objects[name] for name, tally in counted.items())
        if protection.claimed_paths == claiming(then).claimed_paths:
            assert counted == {name: Tally(sizes[name], objects[name]) for name in objects}


def test_a_new_lot_costs_a_count_no_more_than_one_name_can_weigh():
    files = {f"/ci/{n}/f": 2 for n in range(50)} | {f"/ci/f{n}": 3 for n in range(50)}
    files |= (
        {"/ci/heavy/f": 2, "/ci/heavy/g": 2, "/ci/large": 4}
        | {f"/ci/many/{n}": 0 for n in range(5)}
        | {f"/ci/few/{n}": 0 for n in range(4)}
    )
    count, ci = count_of(files, ["/ci"], Tally(3000, 3000)), lot("ci", paths=["/ci"])
    assert count.parts.keys() == {"/", "/ci", "/ci/heavy", "/ci/large", "/ci/many"}

    def with_new(path):
        return {name: tally[:2] for name, tally in count.by_lot(protection_of(ci, lot("new", paths=[path]))).items()}

    assert with_new("/elsewhere") == {"ci": (258, 112)}
    assert with_new("/ci/job") == {"ci": (258 - 3 - 2, 112 - 1 - 4)}
    assert with_new("/ci/7/job") == {"ci": (258 - 2, 112 - 4)}
    assert with_new("/ci/heavy") == {"ci": (254, 110), "new": (4, 2)}
    assert with_new("/ci/large") == {"ci": (254, 111), "new": (4, 1)}
    assert count.by_lot(protection_of(ci, in_grace=[Lot("new", claims=(Claim("/ci/heavy"),))])) == {
        "ci": Tally(254, 110)
    }


def test_an_empty_count_is_nothing():
    (count := Count()).remove("/f", 1, 1)
    assert count.by_lot(protection_of(lot("a", paths=["/a"]))) == {}
    (count := count_of({"/f": 1}, [], Tally(9000, 9000))).remove("/g", 5, 5)
    assert count.bytes == 0
