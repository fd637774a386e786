"""The three reservation axioms, checked on a tree that already holds the change."""

from collections.abc import Iterator

from lotkeeper.lots.model import AXES, AXIS_FIELDS, OBJECTS, Lot, format_amount
from lotkeeper.lots.quantities import exceeds
from lotkeeper.lots.times import ALWAYS, NEVER, format_time, format_window
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.violations import Reason, Violation, list_names

TIME_FIELDS = ("creationTime", "expirationTime", "deletionTime")


def quota_field(axis: int) -> str:
    return f"spec.quota.{AXIS_FIELDS[axis]}"


def against_parents(tree: Tree, lot: Lot, old: Lot | None) -> Iterator[Violation]:
    for name in tree.parents(lot.name):
        offer = tree.offer(name)
        peak = tree.timeline(name).peak(lot.creation, lot.expiration)
        for axis in _reserved_axes(lot):
            share = lot.shares[name][axis]
            whole = offer[axis]
            if exceeds(share, whole):
                yield Violation(Reason.AXIOM1, quota_field(axis), _too_large(tree, name, axis, share))
            if share and whole is not None and peak[axis] > whole and _asks_more(lot, old, name, axis):
                yield Violation(Reason.AXIOM2, quota_field(axis), _no_room(tree, lot, name, axis, whole - peak[axis]))
        for field, own, theirs in _times_outside(lot, tree[name]):
            if not lot.expires:
                message = f"the lot never expires, but {name} expires at {format_time(tree[name].expiration)}"
                yield Violation(Reason.AXIOM3, "spec.lifetime", f"{message}; give it a lifetime within that")
                break
            side, fix = ("before", "later") if own < theirs else ("after", "earlier")
            fault = "it is omitted, but must lie within" if own in (ALWAYS, NEVER) else f"{format_time(own)} is {side}"
            message = f"{fault} {name}'s {format_time(theirs)}; write that time, or one {fix}"
            yield Violation(Reason.AXIOM3, f"spec.lifetime.{field}", message)


def against_children(tree: Tree, lot: Lot) -> Iterator[Violation]:
    children = tree.living_children(lot.name)
    if not children:
        return
    yield from _amounts_for_children(tree, lot.name, children, AXES)
    # An object limit also changes what those descendants can offer which have none of their own.
    for name in tree.object_pool(lot.name)[1:]:
        yield from _amounts_for_children(tree, name, tree.living_children(name), range(OBJECTS, OBJECTS + 1))
    outside: dict[str, dict[str, int]] = {}
    for child in children:
        for field, own, _ in _times_outside(child, lot):
            outside.setdefault(field, {})[child.name] = own
    for field, times in outside.items():
        needed = min(times.values()) if field == "creationTime" else max(times.values())
        omitted = field if all(tree[name].expires for name in times) else "the lifetime"
        fix = f"omit {omitted}" if needed in (ALWAYS, NEVER) else f"{format_time(needed)} would fit"
        message = f"the children's times lie outside it ({list_names(times)}); {fix}, or change them too"
        yield Violation(Reason.AXIOM3, f"spec.lifetime.{field}", message)


def _amounts_for_children(tree: Tree, name: str, children: list[Lot], axes: range) -> Iterator[Violation]:
    offer = tree.offer(name)
    peak = tree.timeline(name).peak(ALWAYS, NEVER)
    for axis in axes:
        has = f"{name} would have {format_amount(axis, offer[axis])}"
        shares = {child.name: child.shares[name][axis] for child in children if axis in _reserved_axes(child)}
        if larger := {child: share for child, share in shares.items() if exceeds(share, offer[axis])}:
            most = None if None in larger.values() else max(share or 0 for share in larger.values())
            message = f"{has}, less than the share of {list_names(larger)} (up to {format_amount(axis, most)})"
            yield Violation(Reason.AXIOM1, quota_field(axis), f"{message}; lower the children first")
        if exceeds(peak[axis], offer[axis]):
            yield Violation(Reason.AXIOM2, quota_field(axis), f"{has}, but {describe_reserved(tree, name, axis)}")


def describe_reserved(tree: Tree, name: str, axis: int) -> str:
    timeline = tree.timeline(name)
    start, end = timeline.busiest(axis, ALWAYS, NEVER)
    peak = format_amount(axis, timeline.peak(start, end)[axis])
    holders = list_names(_holders(tree, name, axis, start))
    return f"its children hold {peak} {format_window(start, end)} ({holders}); at least {peak} would fit"


def _reserved_axes(lot: Lot) -> range:
    return range(OBJECTS) if lot.inherits_objects else AXES


def _asks_more(lot: Lot, old: Lot | None, parent: str, axis: int) -> bool:
    # A lot that takes no more than before is not to blame for a parent that is overbooked.
    if old is None or old.reclaimed or parent not in old.shares:
        return True
    longer = lot.creation < old.creation or lot.expiration > old.expiration
    return longer or (lot.shares[parent][axis] or 0) > (old.shares[parent][axis] or 0)


def _times_outside(child: Lot, parent: Lot) -> Iterator[tuple[str, int, int]]:
    if child.creation < parent.creation:
        yield "creationTime", child.creation, parent.creation
    if child.expiration > parent.expiration:
        yield "expirationTime", child.expiration, parent.expiration
    if child.deletion > parent.deletion:
        yield "deletionTime", child.deletion, parent.deletion


def _too_large(tree: Tree, parent: str, axis: int, share: int | None) -> str:
    asked = f"{format_amount(axis, share)} asked"
    if tree[parent].reclaimed:
        return f"{parent} is reclaimed and has nothing to give; {asked}"
    if axis == OBJECTS and tree.pools_objects(parent):
        return f"{parent} reserves no objects; {asked}. Give {parent} a maxObjects, or omit this one"
    return f"{parent} has {format_amount(axis, tree.offer(parent)[axis])} in all; {asked}"


def _no_room(tree: Tree, lot: Lot, parent: str, axis: int, balance: int) -> str:
    share = lot.shares[parent][axis] or 0
    start, end = tree.timeline(parent).busiest(axis, lot.creation, lot.expiration)
    holders = [name for name in _holders(tree, parent, axis, start) if name != lot.name]
    held = f" (held by {list_names(holders)})" if holders else ""
    free = format_amount(axis, max(balance + share, 0))
    whole = format_amount(axis, tree.offer(parent)[axis])
    return f"{parent} has {free} of {whole} free {format_window(start, end)}{held}; {format_amount(axis, share)} asked"


def _holders(tree: Tree, parent: str, axis: int, at: int) -> list[str]:
    return [name for name in tree.children(parent) if tree[name].is_active(at) and tree[name].shares[parent][axis]]
