"""Judges changes to a tree. The webhook, the reconciler, the library and the CLI all come through here.

The guarantee: a change is made only if the tree is valid with it, as far as the change bears on it, and a refused
change leaves nothing behind. It holds because:

- `judge` puts all the changes into the tree, checks each against its parents, its children and the lots on its paths,
  and takes them out again. So changes that are valid only together pass, and their order does not matter.
- Ownership is judged on the lots as they were, so no change can give its author the right to make it.
- `commit` makes all of the changes or none, and `settle` only calls `commit`.

`settle` tries the changes together, then one by one with the oldest first, then the rest in groups. That search is
bounded, so it may leave waiting a group that would be valid. It never accepts one that is not.
"""

from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from lotkeeper.lots import axioms
from lotkeeper.lots.conflicts import path_conflicts
from lotkeeper.lots.contraction import contractions
from lotkeeper.lots.depth import TooDeep, find_too_deep
from lotkeeper.lots.model import MAX_DEPTH, MAX_LOTS, Lot
from lotkeeper.lots.ownership import Caller, may_manage, trespasses
from lotkeeper.lots.tree import Tree, reach
from lotkeeper.lots.violations import Reason, Violation, list_names

Verdicts = dict[str, list[Violation]]  # by lot; a lot without violations is left out

_MOST_REGROUPINGS = 16
_MOST_TRIALS = 400


class Change(NamedTuple):
    name: str
    lot: Lot | None  # None removes it
    at: int
    caller: Caller | None = None  # None where the author is unknown, and ownership cannot be judged
    is_admitted: bool = False  # a removal that can no longer be refused, and only waits for the lot's children


def judge(tree: Tree, changes: Sequence[Change]) -> Verdicts:
    """What is wrong with making all these changes at once. Leaves the tree as it was."""
    if found := find_too_deep(tree, {change.name: change.lot for change in changes}):
        # It is the only fault that is reported, since looking for others in such a tree takes quadratic time.
        return {found.name: [_too_deep(found)]}
    before = {change.name: tree.applied(change.name) for change in changes}
    # A lot that exists speaks with its old owner and paths, so that no change can vouch for itself.
    trusted = ChainMap(tree.lots, {change.name: change.lot for change in changes if change.lot})
    verdicts = {change.name: list(_ownership(tree, trusted, change)) for change in changes}
    with tree.supposing({change.name: change.lot for change in changes}):
        for change in changes:
            old = before[change.name]
            verdicts[change.name] += _consistency(tree, change, old)
            overridden = tree.rules.admin_override and change.caller and change.caller.administrator
            if old and not overridden and not change.is_admitted:
                verdicts[change.name] += contractions(tree, old, change.lot, change.at)
        for name, violation in _outgrown(tree, before):
            verdicts[name].append(violation)
    return {name: violations for name, violations in verdicts.items() if violations}


def commit(tree: Tree, changes: Sequence[Change]) -> Verdicts:
    """Makes all the changes, or none."""
    verdicts = judge(tree, changes)
    if not verdicts:
        for change in changes:
            tree.put(change.name, change.lot)
    return verdicts


def settle(tree: Tree, changes: Sequence[Change]) -> Verdicts:
    """Makes as many of the changes as can be made, favouring the earlier ones, and says why the others cannot."""
    if not (verdicts := commit(tree, changes)) or len(changes) == 1:
        return verdicts
    waiting = list(changes)
    while True:
        verdicts = {}
        for change in _parents_first(waiting):
            verdicts |= commit(tree, [change])
        refused = [change for change in waiting if change.name in verdicts]
        if len(refused) == len(waiting):
            group = _commit_group(tree, refused)
            refused = [change for change in refused if change.name not in group]
        if len(refused) in (0, len(waiting)):
            return verdicts if refused else {}
        waiting = refused


def _parents_first(changes: Sequence[Change]) -> list[Change]:
    """The same order, but with waiting parents just ahead of their children, so that a child keeps its turn."""
    by_name = {change.name: change for change in changes}
    ordered: dict[str, Change] = {}

    def waiting_parents(name: str) -> list[str]:
        lot = by_name[name].lot
        if lot is None:
            return []
        return [parent for parent in lot.shares if parent in by_name and parent not in ordered]

    for change in changes:
        for name in reversed(reach([change.name], waiting_parents)):
            ordered.setdefault(name, by_name[name])
    return list(ordered.values())


def _commit_group(tree: Tree, refused: list[Change]) -> set[str]:
    """Makes changes that are only valid together, such as a swap of paths, in spite of bad ones beside them."""
    for leave_out in (_without_the_blamed, _without_the_worst):
        group = refused
        for _ in range(_MOST_REGROUPINGS):
            if len(group) < 2:
                break
            if not (verdicts := commit(tree, group)):
                return {change.name for change in group}
            group = leave_out(tree, group, verdicts)
    return set()


def _without_the_blamed(_: Tree, group: list[Change], verdicts: Verdicts) -> list[Change]:
    """A parent stays for now: it may be blamed only for its child."""
    parents = {name for change in group if change.lot and change.name in verdicts for name in change.lot.shares}
    dropped = (verdicts.keys() - parents) or verdicts.keys()
    return [change for change in group if change.name not in dropped]


def _without_the_worst(tree: Tree, group: list[Change], verdicts: Verdicts) -> list[Change]:
    """Without the one whose absence fixes the most; of equals, the newest."""
    if len(group) * len(verdicts) > _MOST_TRIALS:
        return []
    others = ([change for change in group if change.name != name] for name in reversed(verdicts))
    return min(others, key=lambda rest: sum(map(len, judge(tree, rest).values())))


def _ownership(tree: Tree, trusted: Mapping[str, Lot], change: Change) -> Iterator[Violation]:
    caller = change.caller
    old = tree.applied(change.name)
    if caller is None or caller.administrator or not tree.rules.enforce_ownership:
        return
    if change.name == tree.rules.default_lot:
        yield Violation(Reason.NOT_OWNER, "metadata.name", "only an administrator may write the default lot")
        return
    if not old and (orphans := [c for c in tree.children(change.name) if not may_manage(tree.lots, caller, tree[c])]):
        message = f"{list_names(orphans)} would become its children; ask an administrator, or choose another name"
        yield Violation(Reason.NOT_OWNER, "metadata.name", message)
    yield from trespasses(trusted, caller, old, change.lot)


def _consistency(tree: Tree, change: Change, old: Lot | None) -> Iterator[Violation]:
    lot = change.lot
    if lot is None:
        living = (child.name for child in tree.living_children(change.name))
        if children := list_names(tree.children(change.name) if change.is_admitted else living):
            message = f"{change.name} is the parent of {children}; remove or move the children first"
            yield Violation(Reason.PARENT_NOT_FOUND, "metadata.name", message)
        return
    yield from lot.flaws
    if lot.copies and tree.rules.no_copies:
        yield Violation(Reason.INVALID, "spec.copies", tree.rules.no_copies)
    if lot.name == tree.rules.default_lot and lot.expires:
        yield Violation(Reason.INVALID, "spec.lifetime", "the default lot never expires; omit the lifetime")
    if lot.name in tree.ancestors(lot.name):
        through = [parent for parent in tree.parents(lot.name) if lot.name in tree.ancestors(parent)]
        yield _cycle(lot.name, through)
        return
    missing = [parent for parent in lot.shares if parent not in tree.lots]
    for parent in missing:
        message = f"there is no accepted lot named {parent}; apply it, or correct the name"
        yield Violation(Reason.PARENT_NOT_FOUND, "spec.parents", message)
    if lot.reclaimed:
        return
    if tree.rules.strict_hierarchy and lot.creation < lot.expiration:
        yield from axioms.against_parents(tree, lot, old)
        yield from axioms.against_children(tree, lot)
    if not missing:  # else there is no telling whose descendant it is
        yield from path_conflicts(tree, lot, old)


def _outgrown(tree: Tree, before: Mapping[str, Lot | None]) -> Iterator[tuple[str, Violation]]:
    """A tree that is too large is one fault, told of one lot. `before` has the lots that changed."""
    changed = {lot.name: lot for lot in map(tree.applied, before) if lot}
    size = len(tree.lots) - (tree.applied(tree.rules.default_lot) is None)
    if size > MAX_LOTS and (new := [name for name in changed if not before[name]]):
        message = f"the policy would hold {size} lots, and may hold {MAX_LOTS}; remove some first"
        yield new[-1], Violation(Reason.INVALID, "spec.policy", message)


def _cycle(name: str, through: list[str]) -> Violation:
    message = f"{list_names(through)} descends from {name}, so cannot be its parent; remove one of the links"
    return Violation(Reason.CYCLE, "spec.parents", message)


def _too_deep(found: TooDeep) -> Violation:
    if found.cycle:
        return _cycle(found.name, found.cycle)
    message = f"the tree would be {found.depth} lots deep, and may be {MAX_DEPTH}; choose a parent nearer the root"
    return Violation(Reason.INVALID, "spec.parents", message)
