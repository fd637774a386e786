"""Nobody can hoard: the pins and locks in a lot and below it hold at most its dedicated plus opportunistic bytes.

Holds cover what scans have measured for them, plus what they were said to need beyond that. Bytes that several holds
cover count once, for the lot that is nearest to the root.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.tree import Tree
from lotkeeper.store import holds
from lotkeeper.store.database import Session
from lotkeeper.store.holds import HoldSize
from lotkeeper.store.models import VolumeRow


class Measurements:
    """The bytes that scans found under holds, in groups that are each covered by the same holds."""

    def __init__(self, volumes: Iterable[VolumeRow]) -> None:
        self.sizes: list[int] = []  # By the number of the group.
        self._groups: dict[int, list[int]] = {}
        for number, (ids, size) in enumerate(group for volume in volumes for group in volume.held):
            self.sizes.append(size)
            for hold_id in ids:
                self._groups.setdefault(hold_id, []).append(number)

    def groups_of(self, hold: HoldSize) -> Sequence[int]:
        """Return the numbers of the groups that a hold covers."""
        return self._groups.get(hold.id, ())

    def held_bytes(self, chosen: Iterable[HoldSize]) -> int:
        """Return how many bytes these holds cover together."""
        groups: dict[str, set[int]] = {}
        expected = Counter[str]()
        for hold in chosen:
            groups.setdefault(hold.path, set()).update(self.groups_of(hold))
            expected[hold.path] = max(expected[hold.path], hold.expected)
        beyond = sum(max(size - self.size_of(groups[path]), 0) for path, size in expected.items())
        return self.size_of(set().union(*groups.values())) + beyond

    def size_of(self, groups: Iterable[int]) -> int:
        """Return the total size of these groups."""
        return sum(map(self.sizes.__getitem__, groups))


class _HeldPath(NamedTuple):
    """The holds on one path: the groups that they cover, and the bytes that they expect beyond those."""

    lot: str
    groups: frozenset[int] = frozenset()
    expected: int = 0
    beyond: int = 0


class _Addition(NamedTuple):
    """What further holds change in a `_HeldBelow`."""

    payers: dict[int, str]
    paths: dict[str, _HeldPath]
    totals: dict[str, int]
    distinct_bytes: int


class _HeldBelow:
    """The bytes that are held in one lot and below it. Adding a hold costs the same however many there are."""

    def __init__(self, tree: Tree, measurements: Measurements, top: str) -> None:
        self._tree = tree
        self._measurements = measurements
        self._top = top
        self._payers: dict[int, str] = {}  # By group, the lot that it counts for.
        self._paths: dict[str, _HeldPath] = {}
        self._totals: dict[str, int] = {}  # By lot, its own bytes and those that its children pass up.
        self._distinct_bytes = 0

    def add(self, more: Iterable[HoldSize]) -> None:
        addition = self._addition(more)
        self._payers.update(addition.payers)
        self._paths.update(addition.paths)
        self._totals.update(addition.totals)
        self._distinct_bytes = addition.distinct_bytes

    def total_with(self, more: Iterable[HoldSize]) -> int:
        """Return what the lot would hold with these holds too, without adding them."""
        addition = self._addition(more)
        # A lot with several parents passes its bytes up through each, but they are on the volume only once.
        return min(addition.totals.get(self._top, self._totals.get(self._top, 0)), addition.distinct_bytes)

    def _addition(self, more: Iterable[HoldSize]) -> _Addition:
        measurements = self._measurements
        payers: dict[int, str] = {}
        paths: dict[str, _HeldPath] = {}
        growth = Counter[str]()
        for hold in more:
            groups = measurements.groups_of(hold)
            for group in groups:
                payer = payers.get(group) or self._payers.get(group)
                if payer is None or self._level(hold.lot) < self._level(payer):
                    payers[group] = hold.lot
                    growth[hold.lot] += measurements.sizes[group]
                    if payer:
                        growth[payer] -= measurements.sizes[group]
            before = paths.get(hold.path) or self._paths.get(hold.path) or _HeldPath(hold.lot)
            covered = before.groups.union(groups)
            expected = max(before.expected, hold.expected)
            beyond = max(expected - measurements.size_of(covered), 0)
            paths[hold.path] = _HeldPath(before.lot, covered, expected, beyond)
            growth[before.lot] += beyond - before.beyond
        distinct_bytes = self._distinct_bytes + growth.total()
        return _Addition(payers, paths, self._totals_after(growth), distinct_bytes)

    def _totals_after(self, growth: Counter[str]) -> dict[str, int]:
        """Return the new totals of the lots that grow, and of those above them.

        A child counts with no more than its share. One that has outgrown it is frozen, and its siblings go on.
        """
        tree = self._tree
        affected = {lot for grown in growth for lot in tree.lineage(grown) if self._top in tree.lineage(lot)}
        totals = {}
        for lot in sorted(affected, key=self._level, reverse=True):
            before = self._totals.get(lot, 0)
            after = totals[lot] = before + growth[lot]
            for parent, share in tree[lot].shares.items():
                limit = share.total_bytes
                growth[parent] += after - before if limit is None else min(after, limit) - min(before, limit)
        return totals

    def _level(self, lot: str) -> int:
        """Return a number that is greater for a lot than for any of its parents."""
        return len(self._tree.ancestors(lot))


class CapLedger:
    """Checks many holds against the caps, without adding up all the granted ones for each."""

    def __init__(self, tree: Tree, measurements: Measurements, granted: Iterable[HoldSize]) -> None:
        self._tree = tree
        self._measurements = measurements
        self._sums: dict[str, _HeldBelow] = {}
        self._unsummed: dict[str, list[HoldSize]] = {}  # By lot, the holds at or below it that its sum lacks so far.
        self.add(granted)

    def add(self, granted: Iterable[HoldSize]) -> None:
        """Count these holds from now on."""
        for hold in granted:
            for name in _lineage(self._tree, hold.lot):
                self._unsummed.setdefault(name, []).append(hold)

    def excess(self, lot: str, more: Sequence[HoldSize] = ()) -> str:
        """Return why the holds, with `more`, do not fit in the lot or in one above it. It is empty if they do."""
        for name, cap in _caps(self._tree, lot).items():
            if name not in self._sums:
                self._sums[name] = _HeldBelow(self._tree, self._measurements, name)
            if unsummed := self._unsummed.pop(name, None):
                self._sums[name].add(unsummed)
            held = self._sums[name].total_with(hold for hold in more if name in _lineage(self._tree, hold.lot))
            if held > cap:
                return (
                    f"the pins and locks of {name} would hold {round_size(held)}, more than its {round_size(cap)} of "
                    "dedicated plus opportunistic bytes; release some, or raise the quota"
                )
        return ""


def _lineage(tree: Tree, lot: str) -> tuple[str, ...]:
    """Return the lot and its ancestors. A hold can outlive its lot, and then counts for none."""
    return tree.lineage(lot) if lot in tree.lots else ()


def _caps(tree: Tree, lot: str) -> dict[str, int]:
    limits = {name: tree[name].quota.total_bytes for name in _lineage(tree, lot)}
    return {name: limit for name, limit in limits.items() if limit is not None}


def held_bytes(volumes: Iterable[VolumeRow], chosen: Sequence[HoldSize]) -> int:
    """Return how many bytes these holds cover together."""
    return Measurements(volumes).held_bytes(chosen)


def excess(
    session: Session,
    snapshot: Snapshot,
    volumes: Iterable[VolumeRow],
    policy_id: int,
    lot: str,
    now: int,
    more: Iterable[HoldSize] = (),
) -> str:
    """Return why the granted holds, with `more`, do not fit in the lot or in one above it. It is empty if they do."""
    tree = snapshot.tree
    if not (caps := _caps(tree, lot)):
        return ""
    volumes = list(volumes)
    more = list(more)
    measured = sum(group.bytes for volume in volumes for group in volume.held)
    at_most = measured + holds.expected_bytes(session, policy_id, now) + sum(hold.expected for hold in more)
    if at_most <= min(caps.values()):  # This is the usual case, and it spares each lock from reading every hold.
        return ""
    only = lot if caps.keys() == {lot} and not tree.children(lot) else None
    return CapLedger(tree, Measurements(volumes), holds.granted(session, policy_id, now, only)).excess(lot, more)
