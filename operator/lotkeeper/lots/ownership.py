"""Who may change what. Judged on the lots as they were before the change."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from lotkeeper.lots.axioms import quota_field
from lotkeeper.lots.model import AXES, OBJECTS, Amounts, Lot
from lotkeeper.lots.prefixes import spell
from lotkeeper.lots.quantities import exceeds
from lotkeeper.lots.tree import Tree, reach
from lotkeeper.lots.violations import Reason, Violation


@dataclass(frozen=True, slots=True)
class Caller:
    user: str
    groups: tuple[str, ...] = ()
    administrator: bool = False

    def owns(self, lot: Lot) -> bool:
        if lot.owner.startswith("group:"):
            return lot.owner.removeprefix("group:") in self.groups
        return bool(lot.owner) and lot.owner == self.user


def owned_at_or_above(lots: Mapping[str, Lot], caller: Caller, names: Iterable[str]) -> list[Lot]:
    lineage = reach(names, lambda name: lots[name].shares if name in lots else ())
    return [lots[name] for name in lineage if name in lots and caller.owns(lots[name])]


def may_manage(lots: Mapping[str, Lot], caller: Caller, lot: Lot) -> bool:
    return (lot.self_parent and caller.owns(lot)) or bool(owned_at_or_above(lots, caller, lot.shares))


def may_use(tree: Tree, caller: Caller | None, name: str) -> bool:
    """Whether the caller may pin, lock and evict the lot's files."""
    if caller is None or caller.administrator or not tree.rules.enforce_ownership:
        return True
    return bool(owned_at_or_above(tree.lots, caller, [name]))


def trespasses(lots: Mapping[str, Lot], caller: Caller, old: Lot | None, new: Lot | None) -> Iterator[Violation]:
    """What the caller may not do in this change. What hangs on a parent that is missing waits for that parent."""
    for field, message in _trespasses(lots, caller, old, new):
        yield Violation(Reason.NOT_OWNER, field, message)


def _trespasses(lots: Mapping[str, Lot], caller: Caller, old: Lot | None, new: Lot | None) -> Iterator[tuple[str, str]]:
    if old and not may_manage(lots, caller, old):
        yield "metadata.name", f"{caller.user} owns no ancestor of {old.name}; ask such an owner, or an administrator"
        return
    if new is None:
        return
    if _archives_more(old, new):
        yield "spec.copies.archive", "only an administrator may set an archive, or raise its quota; ask one"
    if set(new.peers) - set(old.peers if old else ()):
        yield "spec.copies.from", "only an administrator may have a lot mirror a peer; ask one"
    elif new.peers and (path := next(_paths_not_theirs([], old, new), None)):
        yield (
            "spec.paths",
            f"the lot would mirror {path} from its peers, which only an administrator may allow; ask one",
        )
    if not new.shares:
        if old is None or old.shares:
            yield "spec.parents", "only an administrator may make a root; name a parent that you own"
        else:
            for field in _growth(old, new, old.quota, new.quota):
                yield field, "only an administrator may grow a root"
    before = old.shares if old else {}
    for parent in dict.fromkeys([*before, *new.shares]):
        if parent not in lots or owned_at_or_above(lots, caller, [parent]):
            continue
        lacking = f"{caller.user} owns neither {parent} nor an ancestor of it"
        if old and parent in before and parent in new.shares:
            for field in _growth(old, new, before[parent], new.shares[parent]):
                yield field, f"this takes more of {parent}, and {lacking}; ask such an owner"
        else:
            yield "spec.parents", f"{lacking}, so may not add or remove that parent; ask such an owner"
    if all(parent in lots for parent in new.shares):
        for path in _paths_not_theirs(owned_at_or_above(lots, caller, new.shares), old, new):
            yield "spec.paths", f"{path} is not within the paths of an ancestor that {caller.user} owns; leave it out"


def _growth(old: Lot, new: Lot, before: Amounts, after: Amounts) -> Iterator[str]:
    starts_reserving_objects = bool(new.shares) and old.inherits_objects and not new.inherits_objects
    for axis in AXES:
        if exceeds(after[axis], before[axis]) or (axis == OBJECTS and starts_reserving_objects):
            yield quota_field(axis)
    if new.creation < old.creation or new.expiration > old.expiration or new.deletion > old.deletion:
        yield "spec.lifetime"
    if new.counts_unique and not old.counts_unique:
        yield "spec.counting"
    if new.copies and new.copies.further > (old.copies.further if old.copies else 0):
        yield "spec.copies.max"


def _archives_more(old: Lot | None, new: Lot) -> bool:
    if not new.copies or not new.archive:
        return False
    if not old or not old.copies or old.archive != new.archive:
        return True
    return exceeds(new.copies.archive_quota, old.copies.archive_quota)


def _paths_not_theirs(owned: list[Lot], old: Lot | None, new: Lot) -> Iterator[str]:
    if old and old.claims == new.claims:
        return
    granted = [*owned, old] if old else owned
    # Coverage can only change at a path that one of these lots names.
    for path in sorted({claim.path for lot in (new, *granted) for claim in lot.claims}):
        if any(
            new.covers(path, directly=directly) and not any(lot.covers(path, directly=directly) for lot in granted)
            for directly in (True, False)
        ):
            yield spell(path)
