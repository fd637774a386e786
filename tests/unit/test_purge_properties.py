"""Whatever the tree, the files and the order: guarantees hold, and the purge gets there or says truly why not."""

import tempfile
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from lotkeeper import LotTree
from tests.builders import from_now, lot
from tests.unit.folder import BLOCK, Folder, blocks, sized

STAGES = ["Deleted", "Expired", "OverOpportunistic", "OverObjects", "OverDedicated"]
LIVES = {
    "active": None,
    "expired": (from_now(days=-9), from_now(days=-1), 0),
    "due": (from_now(days=-9), from_now(days=-2), from_now(days=-1)),
}


@st.composite
def caches(draw):
    lots = {}
    for name in "abcdef"[: draw(st.integers(1, 6))]:
        lots[name] = {
            "parents": draw(st.lists(st.sampled_from(sorted(lots)), max_size=2, unique=True)) if lots else [],
            "dedicated": draw(st.integers(0, 14)),
            "opportunistic": draw(st.integers(0, 4)),
            "objects": draw(st.integers(0, 9) | st.just(-1)),
            "life": draw(st.sampled_from(["active"] * 4 + ["expired", "due"])),
        }
    file = st.tuples(st.sampled_from([*lots, "default"]), st.integers(0, 4), st.sampled_from([10, 5000, 6000, 7000]))
    return lots, draw(st.lists(file, min_size=1, max_size=30))


@settings(max_examples=150, derandomize=True)
@given(caches(), st.permutations(STAGES), st.integers(0, 5), st.floats(0, 0.99), st.booleans())
def test_promise_one_and_the_low_mark(cache, order, stages, low_part, enforce):
    lots, files = cache
    sizes = {f"/{owner}/{number}": size for number, (owner, size, _) in enumerate(files)}
    young = {path for path, (_, _, age) in zip(sizes, files, strict=True) if age == 10}
    total, order = sum(sizes.values()), order[: stages + 2]
    low = int(total * low_part)
    purge = {"order": order, "enforceLimits": enforce}
    manifests = [sized(max(total, 1), high=max(total, 1), low=low, purge=purge, rules={"strictHierarchy": False})]
    for name, each in lots.items():
        quota = {axis: blocks(each[axis]) for axis in ("dedicated", "opportunistic")}
        manifests.append(
            lot(name, *each["parents"], paths=[f"/{name}"], life=LIVES[each["life"]], objects=each["objects"], **quota)
        )

    with tempfile.TemporaryDirectory() as scratch:
        folder = Folder(Path(scratch))
        folder.govern(*manifests)
        for path, (_, size, age) in zip(sizes, files, strict=True):
            folder.write(path, size, age)
        planned = folder.cli("purge", "--dry-run", "-o", "json").json
        ran, left = folder.cli("purge", "-o", "json"), folder.files()

    def own(name, among):
        return {path for path in among if path.startswith(f"/{name}/")}

    def weight(paths):
        return sum(sizes[path] for path in paths)

    tree, gone = LotTree.from_manifests(manifests), sizes.keys() - left
    assert young <= left
    assert ran.json["freedBytes"] == weight(gone) * BLOCK
    assert ran.json["lots"] == planned["lots"]
    message = ran.json["runs"][0]["message"]
    keeps_large_files = "larger than the overage" in message or "was kept" in message
    assert ran.json["shortfallBytes"] in (max(weight(left) - low, 0) * BLOCK, *[0] * keeps_large_files)
    assert ran.code == (3 if ran.json["shortfallBytes"] else 0)
    for name, each in lots.items():
        family = {path for member in (name, *tree.children(name, recursive=True)) for path in own(member, sizes)}
        within = weight(family) <= each["dedicated"] and (each["objects"] == -1 or len(family) <= each["objects"])
        if each["life"] == "active" and within:
            assert not own(name, gone), f"{name} was within its guarantee"
        takeable = own(name, left) - young
        if each["life"] == "due":
            assert not takeable
        if weight(left) > low and weight(takeable):  # the shortfall must be a true one
            assert not (each["life"] == "expired" and "Expired" in order)
            overage = weight(own(name, left)) - each["dedicated"]
            smallest = min(sizes[path] for path in takeable if sizes[path])
            assert not (overage >= (smallest if keeps_large_files else 1) and "OverDedicated" in order)
    if weight(left) > low and "OverDedicated" in order:
        assert not weight(own("default", left) - young)
    if not enforce and gone and not any(each["life"] == "due" for each in lots.values()):
        assert weight(left) > low - max(sizes[path] for path in gone) or not total, "it overshot by a file or more"
