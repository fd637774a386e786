"""Pins and locks count against their lot, and against those above it."""

import pytest

from lotkeeper.errors import Refused
from tests.builders import lot, pin
from tests.unit.folder import blocks, sized


def capped(name, *parents, path=None, cap=10):
    return lot(name, *parents, paths=[path] if path else [], dedicated=blocks(cap), opportunistic=0)


def test_a_chain_of_sub_lots_does_not_multiply_the_cap(stage_of):
    folders = ["/t" + "/s" * level for level in range(4)]
    chain = [capped(f"t{n}", *[f"t{n - 1}"][:n], path=folder) for n, folder in enumerate(folders)]
    stage = stage_of(sized(999), *chain, *(pin(f"p{n}", f"{folder}/data") for n, folder in enumerate(folders)))
    for folder in folders:
        stage.folder.fill(f"{folder}/data", 5)
    stage.settle()
    states = list(stage.run_pass().pins.values())
    assert [state.reason for state in states] == ["Pinned", "Pinned", "OverCap", "OverCap"]
    assert "the pins and locks of t0 would hold 60Ki, more than its 40Ki" in states[2].message
    with pytest.raises(Refused, match="of t0 would hold"):
        stage.lock("/t/s/s/s/new", size=1)


def test_files_that_a_parent_and_its_child_both_pin_count_once(stage_of):
    stage = stage_of(
        sized(999), capped("top", path="/t"), capped("child", "top", path="/t/c"), pin("a", "/t/c"), pin("b", "/t")
    )
    stage.folder.fill("/t/c", 10)
    stage.settle()
    assert [state.reason for state in stage.run_pass().pins.values()] == ["Pinned", "Pinned"]


def test_a_child_that_outgrows_its_cap_does_not_block_its_siblings(stage_of):
    children = capped("grown", "top", path="/t/grown", cap=5), capped("calm", "top", path="/t/calm", cap=5)
    stage = stage_of(sized(999), capped("top", path="/t"), *children, pin("work", "/t/grown"))
    stage.settle()
    stage.folder.fill("/t/grown", 30)
    stage.scan()
    assert stage.run_pass().pins["work"].reason == "Frozen"
    stage.lock("/t/calm/f", size=blocks(5))
    with pytest.raises(Refused, match="of top would hold"):
        stage.lock("/t/f", size=1)


def test_a_lot_with_two_parents_counts_at_each_with_its_share(stage_of):
    lots = capped("top"), capped("a", "top", cap=5), capped("b", "top", cap=5), capped("joint", "a", "b", path="/j")
    stage = stage_of(sized(999), *lots)
    stage.lock("/j/f", size=blocks(10))
    with pytest.raises(Refused, match="of joint would hold"):
        stage.lock("/j/g", size=1)
