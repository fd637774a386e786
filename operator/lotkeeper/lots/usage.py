"""What lots use, and which of them are past a limit."""

from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import NamedTuple

from lotkeeper.lots.attribution import portion
from lotkeeper.lots.model import Amounts
from lotkeeper.lots.quantities import MAX_RECORDED, saturated
from lotkeeper.lots.tree import Tree, reach

LIMITS: dict[str, Callable[[Amounts], int | None]] = {
    "dedicated": attrgetter("dedicated"),
    "opportunistic": attrgetter("total_bytes"),
    "objects": attrgetter("objects"),
}
DEADLINES = ("expiration", "deletion")


class Tally(NamedTuple):
    bytes: int = 0
    objects: int = 0
    bytes_being_written: int = 0
    objects_being_written: int = 0

    def plus(self, other: "Tally") -> "Tally":
        return Tally(
            self.bytes + other.bytes,
            self.objects + other.objects,
            self.bytes_being_written + other.bytes_being_written,
            self.objects_being_written + other.objects_being_written,
        )

    def minus(self, other: "Tally") -> "Tally":
        return Tally(
            self.bytes - other.bytes,
            self.objects - other.objects,
            self.bytes_being_written - other.bytes_being_written,
            self.objects_being_written - other.objects_being_written,
        )

    def at_least_zero(self) -> "Tally":
        return self if min(self) >= 0 else Tally(*(max(figure, 0) for figure in self))

    def saturated(self) -> "Tally":
        """Return the tally with each figure limited to what can be stored."""
        return self if max(self) <= MAX_RECORDED else Tally(*map(saturated, self))

    def to_json(self) -> dict[str, int]:
        return dict(zip(("bytes", "objects", "bytesBeingWritten", "objectsBeingWritten"), self, strict=True))


EMPTY = Tally()


class Usage(NamedTuple):
    self: Tally
    children: Tally

    def to_json(self) -> dict[str, dict[str, int]]:
        return {"self": self.self.to_json(), "children": self.children.to_json()}


class Room(NamedTuple):
    """None is unlimited."""

    bytes: int | None
    objects: int | None


def _figure_for(limit: str) -> Callable[[Tally], int]:
    return attrgetter("objects" if limit == "objects" else "bytes")


def add_up(*tallies: Mapping[str, Tally]) -> dict[str, Tally]:
    total: dict[str, Tally] = {}
    for by_lot in tallies:
        for name, tally in by_lot.items():
            total[name] = total[name].plus(tally) if name in total else tally
    return total


def charged(tree: Tree, volume: str, tallies: Mapping[str, Tally]) -> dict[str, Tally]:
    """What counts against the lots' quotas, of a volume's usage. That of a lot's archive has a quota of its own."""
    archived = {name for name in tallies if name in tree.lots and tree.lots[name].archive == volume} if volume else ()
    return {name: tally for name, tally in tallies.items() if name not in archived}


class Ledger:
    """Each lot's own usage, with its descendants' kept up to date. Usage of lots that are gone is the default lot's."""

    def __init__(self, tree: Tree, own: Mapping[str, Tally] | None = None) -> None:
        self.tree = tree
        self._own: dict[str, Tally] = {}
        self._below: dict[str, Tally] = {}
        self._shape: int | None = None
        for name, tally in (own or {}).items():
            self.add(name if name in tree.lots else tree.rules.default_lot, tally)

    def own(self, name: str) -> Tally:
        return self._own.get(name, EMPTY)

    def set(self, name: str, tally: Tally) -> None:
        change = tally.minus(self.own(name))
        self._own[name] = tally
        if self._shape == self.tree.shape:
            self._carry_up(name, change)

    def add(self, name: str, change: Tally) -> None:
        # A cache may report the removal of a file that was never counted.
        self.set(name, self.own(name).plus(change).at_least_zero())

    def forget(self, name: str) -> Tally:
        self._shape = None
        return self._own.pop(name, EMPTY)

    def _carry_up(self, name: str, change: Tally) -> None:
        for ancestor in self.tree.ancestors(name):
            self._below[ancestor] = self._below.get(ancestor, EMPTY).plus(change)

    def _descendants_usage(self) -> dict[str, Tally]:
        if self._shape != self.tree.shape:
            self._below = {}
            self._shape = self.tree.shape
            for name, tally in self._own.items():
                if name in self.tree.lots:
                    self._carry_up(name, tally)
        return self._below

    def usage(self, name: str) -> Usage:
        return Usage(self.own(name), self._descendants_usage().get(name, EMPTY))

    def total(self, name: str) -> Tally:
        return self.own(name).plus(self._descendants_usage().get(name, EMPTY))

    def room(self, name: str) -> Room:
        spare_bytes = []
        spare_objects = []
        for lot in map(self.tree.__getitem__, self.tree.lineage(name)):
            used = self.total(lot.name)
            if (limit := lot.quota.total_bytes) is not None:
                spare_bytes.append(max(limit - used.bytes - used.bytes_being_written, 0))
            if (limit := lot.quota.objects) is not None:
                spare_objects.append(max(limit - used.objects - used.objects_being_written, 0))
        return Room(min(spare_bytes, default=None), min(spare_objects, default=None))

    def past(self, limit: str, at: int, *, children: bool = False, hierarchical: bool = False) -> list[str]:
        if limit in DEADLINES:
            names = [name for name, lot in self.tree.lots.items() if getattr(lot, limit) <= at]
            names = reach(names, self.tree.children) if children else names
        elif limit in LIMITS:
            names = self._past_quota(limit, children and not hierarchical, hierarchical)
        else:
            raise ValueError(f"{limit!r} is not a limit; write one of {', '.join([*LIMITS, *DEADLINES])}")
        return sorted(names, key=(lambda name: (-self.tree.depth(name), name)) if hierarchical else None)

    def _past_quota(self, limit: str, children: bool, hierarchical: bool) -> list[str]:
        limit_of = LIMITS[limit]
        used_of = _figure_for(limit)
        own = self._own
        below = self._descendants_usage()
        names = []
        for name, lot in self.tree.lots.items():
            if (allowed := limit_of(lot.quota)) is None:
                continue
            used = used_of(own.get(name, EMPTY))
            if name in below:
                if children:
                    used += used_of(below[name])
                elif limit == "objects":
                    used += sum(self.own(member).objects for member in self.tree.object_pool(name)[1:])
                if hierarchical:
                    used += sum(self._overage(child, name, limit) for child in self.tree.children(name))
            if used > allowed:
                names.append(name)
        return names

    def _overage(self, child: str, parent: str, limit: str) -> int:
        lot = self.tree[child]
        limit_of = LIMITS[limit]
        if (allowed := limit_of(lot.quota)) is None:
            return 0
        over = max(_figure_for(limit)(self.total(child)) - allowed, 0)
        return portion(over, limit_of(lot.shares[parent]), allowed, len(lot.shares))
