"""How far each lot is over its limits, while a purge takes files from it."""

from collections.abc import Mapping
from dataclasses import dataclass

from lotkeeper.lots.attribution import portion
from lotkeeper.lots.stages import BYTE_LIMITS, Overshoot, Stage
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.usage import EMPTY, LIMITS, Tally, add_up, charged

NEGLIGIBLE = 100  # A file is negligible if a guarantee is at least this many times its size.


@dataclass(slots=True)
class Stock:
    """What a lot has. It is changed in place, since that happens for every file taken."""

    bytes: int = 0
    objects: int = 0

    @staticmethod
    def of(tally: Tally) -> "Stock":
        return Stock(tally.bytes, tally.objects)

    def against(self, limit: str) -> int:
        return self.objects if limit == "objects" else self.bytes


class Overages:
    """`here` is the usage on the volume being purged. A quota covers that and the usage `elsewhere`.

    Both are certain. With old figures of further volumes on top, they make the `ranking`, which may put the lots in
    order, but never makes one owe a file.
    """

    def __init__(
        self, tree: Tree, at: int, volume: str, here: Mapping[str, Tally], elsewhere: Mapping[str, Tally]
    ) -> None:
        self.tree = tree
        self._at = at
        self._volume = volume
        here = charged(tree, volume, here)
        self.here = {name: Stock.of(here.get(name, EMPTY)) for name in tree.lots}
        everywhere = add_up(here, elsewhere)
        self.own = {name: Stock.of(everywhere.get(name, EMPTY)) for name in tree.lots}
        self._subtree = {name: Stock() for name in tree.lots}
        self._counters = {name: [self._subtree[lot] for lot in tree.lineage(name)] for name in tree.lots}
        for name, own in self.own.items():
            for counter in self._counters[name]:
                counter.bytes += own.bytes
                counter.objects += own.objects
        self._shelters = {name: self._shelters_of(name) for name in tree.lots}
        self._pools: dict[str, list[str]] = {}
        self._drawn: dict[tuple[str, str], dict[str, int]] = {}
        self._drawn_total: dict[tuple[str, str], int] = {}
        self._changed: set[str] = set()
        self._with_old_figures: Overages | None = None

    @property
    def ranking(self) -> "Overages":
        return self._with_old_figures or self

    def go_by(self, elsewhere: Mapping[str, Tally], presumed: Mapping[str, Tally]) -> None:
        """The other volumes have this for certain now, and by old figures the `presumed` usage too."""
        self._with_old_figures = None
        for name, here in self.here.items():
            tally = elsewhere.get(name, EMPTY)
            size = here.bytes + tally.bytes - self.own[name].bytes
            objects = here.objects + tally.objects - self.own[name].objects
            if size or objects:
                self._add([self.own[name], *self._counters[name]], name, size, objects)
        if presumed:
            own = {name: Tally(stock.bytes, stock.objects) for name, stock in self.here.items()}
            self._with_old_figures = Overages(self.tree, self._at, self._volume, own, add_up(elsewhere, presumed))

    def remove(self, name: str, size: int, objects: int, *, spare: bool = False) -> None:
        """Negative figures put back. A `spare` copy leaves the volume, but may have counted against no quota."""
        is_free = spare and self.tree[name].has_free_copies
        counters = [self.here[name]] if is_free else [self.here[name], self.own[name], *self._counters[name]]
        self._add(counters, name, -size, -objects)
        if self._with_old_figures:
            self._with_old_figures.remove(name, size, objects, spare=spare)

    def _add(self, counters: list[Stock], name: str, size: int, objects: int) -> None:
        for counter in counters:
            counter.bytes += size
            counter.objects += objects
        self._changed.add(name)

    def owes(self, stage: Stage, name: str) -> bool:
        """Whether the stage may take a file of the lot."""
        lot = self.tree[name]
        if stage is Stage.DELETED:
            return lot.is_due(self._at)
        if stage is Stage.EXPIRED:
            return lot.expiration <= self._at
        if stage is Stage.SPARE:
            is_over = lot.may_have_spares and self.owes(Stage.OVER_DEDICATED, name)
            return (lot.has_free_copies or is_over) and lot.is_active(self._at)
        if stage is Stage.OVER_OBJECTS:
            return any(name in self.over_their_share(head) for head in self.tree.lineage(name))
        if stage in BYTE_LIMITS:
            # Empty files use inodes without ever being above a limit in bytes.
            protects_nothing = stage is Stage.OVER_DEDICATED and lot.quota.dedicated == 0
            return protects_nothing or self.over(name, BYTE_LIMITS[stage]) > 0
        return True

    def owes_half(self, stage: Stage, name: str, size: int, objects: int) -> bool:
        """Whether at least half of an entry is overage, where the stage goes by one."""
        if stage is Stage.OVER_OBJECTS:
            return any(2 * self.over(head, "objects") >= objects for head in self.tree.lineage(name))
        if stage not in BYTE_LIMITS or (stage is Stage.OVER_DEDICATED and self.tree[name].quota.dedicated == 0):
            return True
        return 2 * self.over(name, BYTE_LIMITS[stage]) >= size

    def below_guarantee(self, stage: Stage, name: str, size: int) -> int:
        """Return how many of its dedicated bytes the lot would lose if the stage took a file of this size."""
        lot = self.tree[name]
        if lot.quota.dedicated == 0 or not lot.is_active(self._at):
            return 0
        if stage not in BYTE_LIMITS and stage is not Stage.WITHIN_DEDICATED:
            return 0
        return max(size - max(self.over(name, "dedicated"), 0), 0)

    def fits(self, stage: Stage, name: str, size: int, entry_files: int | None, overshoot: Overshoot) -> bool:
        """Return whether a file or an entry is small enough for the overage of a lot that owes one."""
        if overshoot is Overshoot.ANY or stage is Stage.WITHIN_DEDICATED:
            return True
        if entry_files is not None and not self.owes_half(stage, name, size, entry_files):
            return False
        if not (lost := self.below_guarantee(stage, name, size)):
            return True
        is_negligible = NEGLIGIBLE * size <= (self.tree[name].quota.dedicated or 0)
        return overshoot is Overshoot.HALF and (2 * lost <= size or is_negligible)

    def could_give(self, name: str, files: Tally) -> Tally:
        """Return how much of these files of the lot a purge could take without touching its guarantee."""
        if self.tree[name].quota.dedicated == 0 or self.owes(Stage.EXPIRED, name):
            return files
        size = min(files.bytes, max(self.over(name, "dedicated"), 0))
        return Tally(size, files.objects * size // (files.bytes or 1))

    def may_lose_link(self, stage: Stage, name: str, giver: str) -> bool:
        """Whether the lot may lose its name for a file that the stage takes from `giver`."""
        is_exposed = self.owes(Stage.EXPIRED, name) or self.owes(Stage.OVER_DEDICATED, name)
        return stage is not Stage.SPARE and (name == giver or stage is Stage.WITHIN_DEDICATED or is_exposed)

    def over_their_share(self, name: str) -> list[str]:
        """Those that lose files for the lot's object limit, the one with the most files first.

        Each loses only down to the level that all would end at. It does not pay for one whose files cannot go.
        """
        over = self.over(name, "objects")
        givers: list[str] = []
        with_givers = 0
        for member in sorted(self.pool(name), key=lambda member: -self.own[member].objects):
            objects = self.own[member].objects
            if with_givers - objects * len(givers) >= over:
                break
            givers.append(member)
            with_givers += objects
        return givers

    def over(self, name: str, limit: str) -> int:
        """How far the lot's own files are above what `limit` leaves them. Not positive where they are within it."""
        lot = self.tree.lots[name]
        limit_of = LIMITS[limit]
        if (allowed := limit_of(lot.quota)) is None:
            return 0
        of_objects = limit == "objects"
        own = sum(self.own[member].objects for member in self.pool(name)) if of_objects else self.own[name].bytes
        if below := self._subtree[name].against(limit) - own:
            # Two children may share a descendant, which must not be charged twice.
            allowed = max(allowed - min(self._drawn_by_children(name, limit), below), 0)
        over = own - allowed
        if not of_objects and (share := lot.volume_quotas.get(self._volume)) and (floor := limit_of(share)) is not None:
            return min(over, self.here[name].bytes - floor)
        return over

    def pool(self, name: str) -> list[str]:
        if name not in self._pools:
            self._pools[name] = self.tree.object_pool(name)
        return self._pools[name]

    def is_sheltered(self, name: str) -> bool:
        """Whether every parent's whole subtree is within that parent's dedicated bytes."""
        shelters = self._shelters[name]
        for subtree, dedicated in shelters:
            if dedicated is not None and subtree.bytes > dedicated:
                return False
        return bool(shelters)

    def _shelters_of(self, name: str) -> list[tuple[Stock, int | None]]:
        parents = [self.tree[parent] for parent in self.tree.parents(name)]
        return [(self._subtree[lot.name], lot.quota.dedicated if lot.is_active(self._at) else 0) for lot in parents]

    def _drawn_by_children(self, name: str, limit: str) -> int:
        self._redraw_changed()
        key = (name, limit)
        if key not in self._drawn:
            self._drawn[key] = {child: self._draw(child, name, limit) for child in self.tree.children(name)}
            self._drawn_total[key] = sum(self._drawn[key].values())
        return self._drawn_total[key]

    def _redraw_changed(self) -> None:
        affected = {lot for name in self._changed for lot in self.tree.lineage(name)}
        self._changed.clear()
        for child in affected:
            for key in ((parent, limit) for parent in self.tree[child].shares for limit in LIMITS):
                if key in self._drawn:
                    drawn = self._draw(child, *key)
                    self._drawn_total[key] += drawn - self._drawn[key][child]
                    self._drawn[key][child] = drawn

    def _draw(self, child: str, parent: str, limit: str) -> int:
        """What a child uses of its share of a parent."""
        lot = self.tree[child]
        limit_of = LIMITS[limit]
        if not lot.is_active(self._at) or (limit == "objects" and lot.inherits_objects):
            return 0
        used = self._subtree[child].against(limit)
        whole = limit_of(lot.quota)
        return portion(
            used if whole is None else min(used, whole), limit_of(lot.shares[parent]), whole, len(lot.shares)
        )
