"""Finds out whether changes would make a tree too deep, in time that is linear in the size of the tree.

The other checks take time in proportion to a lot's depth, so this one has to come before them.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from lotkeeper.lots.model import MAX_DEPTH, Lot
from lotkeeper.lots.tree import Tree, reach


class TooDeep(NamedTuple):
    """The changed lot that is nearest to the first level too many, and the depth of the tree through it."""

    name: str
    depth: int
    cycle: list[str]  # The lot's parents that descend from it. If there are any, the depth means nothing.


def find_too_deep(tree: Tree, changed: Mapping[str, Lot | None]) -> TooDeep | None:
    """Return the lot to blame if the tree would be too deep with these lots. None stands for a removed lot."""
    new_children: dict[str, list[str]] = {}
    for name, lot in changed.items():
        for parent in lot.shares if lot else ():
            new_children.setdefault(parent, []).append(name)

    def lot_named(name: str) -> Lot | None:
        return changed[name] if name in changed else tree.lots.get(name)

    def parents(name: str) -> list[str]:
        lot = lot_named(name)
        return [parent for parent in lot.shares if lot_named(parent)] if lot else []

    def children(name: str) -> list[str]:
        return [*(child for child in tree.children(name) if child not in changed), *new_children.get(name, ())]

    moved = [name for name, lot in changed.items() if lot and _has_new_parents(tree.applied(name), lot)]
    levels = _longest_ways(moved, parents)
    heights = _longest_ways(moved, children)
    if not (too_deep := [name for name in moved if levels[name] + heights[name] - 1 > MAX_DEPTH]):
        return None
    name = min(too_deep, key=lambda name: (abs(levels[name] - MAX_DEPTH - 1), name))
    descendants = set(reach(children(name), children))
    return TooDeep(name, levels[name] + heights[name] - 1, [each for each in parents(name) if each in descendants])


def _has_new_parents(old: Lot | None, new: Lot) -> bool:
    return not old or old.shares.keys() != new.shares.keys()


def _longest_ways(starts: Iterable[str], neighbours: Callable[[str], list[str]]) -> dict[str, int]:
    """Return the number of lots on the longest way onward from each lot. A way ends where it would close a cycle."""
    lengths: dict[str, int] = {}
    pending: list[tuple[str, list[str] | None]] = [(name, None) for name in starts]
    while pending:
        name, visited = pending.pop()
        if visited is not None:
            lengths[name] = 1 + max(map(lengths.__getitem__, visited), default=0)
        elif name not in lengths:
            lengths[name] = 0
            onward = neighbours(name)
            pending.append((name, onward))
            pending += [(each, None) for each in onward if each not in lengths]
    return lengths
