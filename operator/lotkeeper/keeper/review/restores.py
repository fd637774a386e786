"""Brings back from their archives the files that pins hold."""

from collections import Counter
from collections.abc import Iterator, Sequence

from lotkeeper.keeper.holds import cap
from lotkeeper.keeper.reach import Reach
from lotkeeper.keeper.review.headroom import Headroom, weight_of
from lotkeeper.keeper.review.worklist import Worklist
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.model import Lot
from lotkeeper.lots.paths import entries_around, printable
from lotkeeper.lots.protection import Protection
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.violations import Cause
from lotkeeper.store.copy_tasks import CopyTask
from lotkeeper.store.database import Session
from lotkeeper.store.holds import HoldSize
from lotkeeper.store.inventory import Stored
from lotkeeper.store.models import CopyState, HoldRow, Purpose
from lotkeeper.store.replication import CopyNeed


class Restores:
    """It is told of each file in turn. Whether the pins fit in their cap is known only after the last."""

    def __init__(
        self,
        snapshot: Snapshot,
        reach: Reach,
        protection: Protection,
        pins: Sequence[HoldRow],
        headroom: Headroom,
        work: Worklist,
    ) -> None:
        self.pins = {row.id: row for row in pins}
        self._snapshot = snapshot
        self._reach = reach
        self._protection = protection
        self._headroom = headroom
        self._work = work
        self._claims = frozenset(reach.ids[name] for name in snapshot.claims if name in reach.ids)
        self._files = Counter[int]()  # that are missing, by hold
        self._bytes = Counter[int]()
        self._obstacles: dict[int, Cause] = {}
        self._room: Counter[tuple[int, int]] = Counter()  # the bytes that do not fit, by hold and volume id
        self._seen: set[tuple[int, str]] = set()

    def _targets(self, pin: HoldRow, lot: Lot) -> frozenset[int]:
        """It needs its files on one of these."""
        if pin.restore_to:
            return frozenset([pin.restore_to])
        return (self._claims & self._reach.usable) - {self._reach.ids.get(lot.archive, 0)}

    def needs(self, now: int) -> Iterator[tuple[CopyNeed, str]]:
        """Each with the start of the paths that it is for."""
        tree = self._snapshot.tree
        for pin in self.pins.values():
            for lot in map(tree.__getitem__, tree.holders_within(pin.path, now)):
                if archive := self._reach.ids.get(lot.archive):
                    yield CopyNeed(frozenset([archive]), self._targets(pin, lot), 1), pin.path

    def entries_around_pins(self) -> set[str]:
        paths = (path for pin in self.pins.values() for path in entries_around(pin.path))
        return {path for path in paths if path.endswith("/")}

    def _lacking(self, lot: Lot, rows: Sequence[Stored]) -> list[HoldRow]:
        """The pins that are not yet known to lack the file, and do."""
        having = {row.volume_id for row in rows}
        if not self.pins or self._reach.ids.get(lot.archive) not in having:
            return []
        holds = self._protection.place_of(rows[0].item.path).holds
        pins = (self.pins[hold.id] for hold in holds if hold.id in self.pins and not hold.frozen_at)
        lacking = [pin for pin in pins if having.isdisjoint(self._targets(pin, lot))]
        lacking = [pin for pin in lacking if (pin.id, rows[0].path) not in self._seen]
        for pin in lacking:
            self._seen.add((pin.id, rows[0].path))
            self._files[pin.id] += 1
            self._bytes[pin.id] += weight_of(rows[0]).bytes
        return lacking

    def note_under_way(self, lot: Lot, rows: Sequence[Stored]) -> None:
        self._lacking(lot, rows)

    def note_still_missing(self, lot: Lot, rows: Sequence[Stored], causes: Sequence[Cause]) -> None:
        for pin in self._lacking(lot, rows):
            for cause in causes[:1]:
                self._note_obstacle(pin, "Fetching", rows[0], cause.message)

    def _note_obstacle(self, pin: HoldRow, reason: str, row: Stored, text: str) -> None:
        self._obstacles.setdefault(pin.id, Cause(reason, f"{printable(row.item.path[:200])}: {text}"))

    def bring_back(self, lot: Lot, sound: Sequence[Stored], occupied: set[int]) -> set[int]:
        """Returns the volumes that it will be on."""
        planned: set[int] = set()
        weight = weight_of(sound[0])
        for pin in self._lacking(lot, sound):
            targets = self._targets(pin, lot)
            if not (targets.isdisjoint(occupied) and targets.isdisjoint(planned)):
                continue  # what is there is being replaced
            target = max(sorted(targets & self._reach.usable), key=self._headroom.bytes_left, default=None)
            if target is None:
                self._note_obstacle(pin, "Fetching", sound[0], "no claim that it could come to is within reach")
            elif failure := self._work.failure(target, sound[0].path, sound, None):
                self._note_obstacle(pin, "FetchFailed", sound[0], failure)
            elif not self._headroom.has_room(target, weight):
                self._room[pin.id, target] += weight.bytes
                name = self._reach.volumes[target].name
                self._note_obstacle(pin, "Fetching", sound[0], f"it waits for a purge to make room on {name}")
            else:
                self._work.add(lot.name, Purpose.PIN, target, sound, hold_id=pin.id)
                planned.add(target)
        return planned

    def conclude(self, session: Session, tasks: Sequence[CopyTask], now: int) -> dict[int, Cause | None]:
        """By hold, why its files are not there yet. Those above their cap get nothing."""
        volumes = list(self._reach.volumes.values())
        unmeasured = Counter[int | None]()
        for task in (task for task in tasks if task.state == CopyState.DONE):
            unmeasured[task.hold_id] += task.bytes
        granted: list[HoldSize] = []
        states: dict[int, Cause | None] = dict.fromkeys(self.pins)
        for pin in (pin for pin in self.pins.values() if self._files[pin.id]):
            size = HoldSize(pin.id, pin.path, 0, pin.lot)
            size = size._replace(expected=cap.held_bytes(volumes, [size]) + unmeasured[pin.id] + self._bytes[pin.id])
            if excess := cap.excess(session, self._snapshot, volumes, pin.policy_id, pin.lot, now, [*granted, size]):
                states[pin.id] = Cause("OverCap", f"with its files from the archive, {excess}")
                self._work.new = [task for task in self._work.new if task.hold_id != pin.id]
                self._room = Counter({key: size for key, size in self._room.items() if key[0] != pin.id})
                continue
            granted.append(size)
            left = (
                f"{self._files[pin.id]} files of {round_size(self._bytes[pin.id])} are still to come from the archive"
            )
            reason, obstacle = self._obstacles.get(pin.id, Cause("Fetching", ""))
            states[pin.id] = Cause(reason, "; ".join(filter(None, [left, obstacle])))
        return states

    def room_wanted(self, volume_id: int) -> int:
        return sum(size for (_, each), size in self._room.items() if each == volume_id)
