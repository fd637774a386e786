"""The lots of one policy, and the questions that they answer. Judging a change is left to `changes`."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from lotkeeper.lots.claims import ClaimIndex
from lotkeeper.lots.model import Amounts, Lot, Rules
from lotkeeper.lots.paths import join
from lotkeeper.lots.quantities import LARGEST, round_size
from lotkeeper.lots.timeline import Timeline
from lotkeeper.lots.times import NEVER
from lotkeeper.lots.violations import UnknownLot

_UNCLAIMABLE_NAME = "\0"


class Capacity(NamedTuple):
    available: Amounts
    peak: Amounts


def reach(start: Iterable[str], neighbours: Callable[[str], Iterable[str]]) -> list[str]:
    """`start` and all that can be reached from it, each once, the nearest first. Safe on cycles."""
    found = list(dict.fromkeys(start))
    seen = set(found)
    for name in found:
        for neighbour in neighbours(name):
            if neighbour not in seen:
                seen.add(neighbour)
                found.append(neighbour)
    return found


class Tree:
    def __init__(self, rules: Rules, lots: Iterable[Lot] = ()) -> None:
        self.rules = rules
        self.lots: dict[str, Lot] = {}
        self.claims = ClaimIndex()
        self.shape = 0  # changes whenever a lot may have got other ancestors
        self._implicit_default = Lot(rules.default_lot)
        self._children: dict[str, set[str]] = {}
        self._timelines: dict[str, Timeline] = {}
        self._roots = Timeline()
        self._ancestors: dict[str, tuple[str, ...]] = {}
        self.put(self._implicit_default.name, self._implicit_default)
        for lot in lots:
            self.put(lot.name, lot)

    def __getitem__(self, name: str) -> Lot:
        try:
            return self.lots[name]
        except KeyError:
            raise UnknownLot(name) from None

    def applied(self, name: str) -> Lot | None:
        """The lot of that name, unless it is only the implicit default lot."""
        lot = self.lots.get(name)
        return None if lot is self._implicit_default else lot

    def applied_lots(self) -> list[Lot]:
        return [lot for lot in self.lots.values() if lot is not self._implicit_default]

    def put(self, name: str, lot: Lot | None) -> None:
        """Creates, replaces or, with None, removes a lot. Checks nothing."""
        if lot is None and name == self.rules.default_lot:
            lot = self._implicit_default
        old = self.lots.get(name)
        if old:
            self._link(old, -1)
        if lot:
            self.lots[name] = lot
            self._link(lot, +1)
        elif old:
            del self.lots[name]
        if not (old and lot and old.shares.keys() == lot.shares.keys()):
            self._ancestors.pop(name, None)
            if name in self._children:
                self._ancestors.clear()
            if old or name in self._children:
                self.shape += 1

    def _link(self, lot: Lot, sign: int) -> None:
        for parent, share in lot.shares.items():
            if sign > 0:
                self._children.setdefault(parent, set()).add(lot.name)
            if not lot.reclaimed:
                amounts = [sign * (amount or 0) for amount in share]
                self._timelines.setdefault(parent, Timeline()).reserve(lot.creation, lot.expiration, amounts)
            if sign < 0:
                self._children[parent].discard(lot.name)
                if not self._children[parent]:
                    del self._children[parent]
                    self._timelines.pop(parent, None)
        if not lot.shares and not lot.reclaimed:
            dedicated = LARGEST if lot.quota.dedicated is None else lot.quota.dedicated
            self._roots.reserve(lot.creation, lot.expiration, (sign * dedicated, 0, 0))
        if not lot.reclaimed:
            if sign > 0:
                self.claims.add(lot)
            else:
                self.claims.remove(lot)

    @contextmanager
    def supposing(self, lots: Mapping[str, Lot | None]) -> Iterator[None]:
        """Shows the tree as it would be with these lots, and then takes them back."""
        before = {name: self.lots.get(name) for name in lots}
        shape = self.shape
        try:
            for name, lot in lots.items():
                self.put(name, lot)
            yield
        finally:
            for name, lot in before.items():
                self.put(name, lot)
            self.shape = shape

    def parents(self, name: str) -> list[str]:
        return [parent for parent in self.lots[name].shares if parent in self.lots]

    def children(self, name: str) -> Iterable[str]:
        return self._children.get(name, ())

    def living_children(self, name: str) -> list[Lot]:
        children = (self.lots[child] for child in sorted(self.children(name)))
        return [child for child in children if not child.reclaimed]

    def ancestors(self, name: str) -> tuple[str, ...]:
        if (known := self._ancestors.get(name)) is None:
            known = self._ancestors[name] = tuple(reach(self.parents(name), self.parents))
        return known

    def lineage(self, name: str) -> tuple[str, ...]:
        return name, *self.ancestors(name)

    def descendants(self, name: str) -> list[str]:
        return reach(self.children(name), self.children)

    def outline(self) -> Iterator[tuple[int, Lot]]:
        """Each lot once, with its level, below its first parent."""
        pending = [(0, name) for name in sorted(self.lots, reverse=True) if not self.parents(name)]
        while pending:
            level, name = pending.pop()
            yield level, self.lots[name]
            children = [child for child in self.children(name) if self.parents(child)[0] == name]
            pending += [(level + 1, child) for child in sorted(children, reverse=True)]

    def depth(self, name: str) -> int:
        """The number of lots on the longest way up to a root."""
        return _longest_way(name, self.parents, len(self.ancestors(name)))

    def pools_objects(self, name: str) -> bool:
        """Whether the lot has no object limit of its own, and its objects count against an ancestor's."""
        return self.lots[name].inherits_objects and any(
            self.lots[ancestor].quota.objects is not None for ancestor in self.ancestors(name)
        )

    def object_pool(self, name: str) -> list[str]:
        """The lot, and those descendants whose objects count as its own."""
        return reach([name], lambda lot: (child for child in self.children(lot) if self.lots[child].inherits_objects))

    def offer(self, name: str) -> Amounts:
        """What the lot can hand on to children."""
        lot = self[name]
        if lot.reclaimed:
            return Amounts(0, 0, 0)
        return lot.quota._replace(objects=0) if self.pools_objects(name) else lot.quota

    def timeline(self, name: str) -> Timeline:
        return self._timelines.get(name) or Timeline()

    def capacity(self, name: str, start: int, end: int) -> Capacity:
        offer = self.offer(name)
        peak = self.timeline(name).peak(start, end)
        available = [None if whole is None else whole - reserved for whole, reserved in zip(offer, peak, strict=True)]
        return Capacity(Amounts(*available), Amounts(*peak))

    def overcommitment(self, at: int, low_marks: int) -> str:
        """Says so if, from `at` on, the roots are promised more than the volumes keep after a purge."""
        promised, _, _ = self._roots.peak(at, NEVER)
        if promised <= low_marks:
            return ""
        return (
            f"the roots' dedicated bytes peak at {round_size(None if promised >= LARGEST else promised)}, but the "
            f"volumes' low marks add up to {round_size(low_marks)}; lower the roots, or add space"
        )

    def holder(self, path: str, at: int, *, until_emptied: bool = False) -> str:
        """Whose file it is. With `until_emptied`, a lot past its deletion time keeps it until it is reclaimed."""
        begun: list[Lot] = []
        for lot in self.claims.covering(path):
            if lot.creation <= at and (until_emptied or at < lot.deletion):
                if at < lot.expiration and not begun:
                    return lot.name
                begun.append(lot)
        for lot in begun:
            if at < lot.expiration or not any(self._renews(other, lot) for other in begun):
                return lot.name
        return self.rules.default_lot

    def folder_holder(self, folder: str, at: int, *, until_emptied: bool = False) -> str:
        """Whose the files directly in a folder are, apart from any that a lot claims by name."""
        return self.holder(join(folder, _UNCLAIMABLE_NAME), at, until_emptied=until_emptied)

    def holders_within(self, path: str, at: int) -> set[str]:
        """Every lot that may have files at or below a path."""
        named = {path, *(claim.path for _, claim in self.claims.below(path))}
        deeper = join(_UNCLAIMABLE_NAME, _UNCLAIMABLE_NAME)
        probes = [*named, *(join(folder, name) for folder in named for name in (_UNCLAIMABLE_NAME, deeper))]
        return {self.holder(probe, at, until_emptied=True) for probe in probes}

    def _renews(self, lot: Lot, expired: Lot) -> bool:
        return lot.expiration > expired.expiration and lot.name not in self.ancestors(expired.name)


def _longest_way(name: str, neighbours: Callable[[str], Iterable[str]], most_steps: int) -> int:
    level = {name}
    length = 0
    while level and length <= most_steps:
        level = {neighbour for lot in level for neighbour in neighbours(lot)}
        length += 1
    return length
