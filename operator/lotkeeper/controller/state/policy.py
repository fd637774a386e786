"""One policy with its lots and pins, as this replica has seen them. Only the event loop touches it."""

import asyncio
import json
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from lotkeeper.clock import clock
from lotkeeper.controller.resource_types import FINALIZER
from lotkeeper.controller.state.authorship import Authorship
from lotkeeper.controller.state.parsed import ParsedResource
from lotkeeper.keeper.snapshot import AcceptedLots
from lotkeeper.kube.cache import CachedResource, compact
from lotkeeper.lots.changes import Change
from lotkeeper.lots.model import Lot, Phase, Rules
from lotkeeper.lots.times import MINUTE, is_in_future
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.violations import Reason, Rejected, Violation
from lotkeeper.manifests.lot import LotSpec
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.status import LotStatus
from lotkeeper.store.values import Replication

_MOST_ARRIVALS = 1000
_MOST_CHANGES_IN_A_MINUTE = 5


@dataclass(slots=True)
class LotEntry:
    resource: CachedResource
    authorship: Authorship | None = None
    desired: Lot | None = None  # None where the spec is malformed
    accepted_text: str = ""  # the spec in force, which the tree holds
    accepted_generation: int = 0
    judged_generation: int = 0
    verdict: list[Violation] = field(default_factory=list)
    is_released: bool = False  # its deletion is accepted, and only its finalizer is left to take off

    @property
    def is_waiting(self) -> bool:
        return self.accepted_text != self.resource.spec_text and not self.is_released


class _Arrival(NamedTuple):
    at: int
    lot: str
    spec_text: str


class _Departure(NamedTuple):
    at: int
    lot: Lot


class WatchedPolicy:
    def __init__(self, namespace: str, name: str) -> None:
        self.namespace = namespace
        self.name = name
        self.policy: ParsedResource[PolicySpec] | None = None
        self.lots: dict[str, LotEntry] = {}
        self.pins: dict[str, ParsedResource[PinSpec]] = {}
        self.tree = Tree(Rules())
        self.waiting: set[str] = set()
        self.leaving: set[str] = set()  # deleted, and held in force by our finalizer alone
        self.touched: set[str] = set()  # lots whose status or finalizer may be out of date
        self.replication: dict[str, tuple[Lot, Replication]] = {}  # by the leader's last review, with the lot it judged
        self.needs_judging = False
        self.lots_are_due = asyncio.Event()
        self.pass_is_due = asyncio.Event()
        self.review_is_due = asyncio.Event()
        self.changed_at = self.pins_changed_at = clock()
        self._departed: list[_Departure] = []
        self._arrivals: deque[_Arrival] = deque(maxlen=_MOST_ARRIVALS)
        self._accepted: AcceptedLots | None = None

    @property
    def spec(self) -> PolicySpec | None:
        return self.policy.spec if self.policy else None

    @property
    def accepted(self) -> AcceptedLots:
        self._accepted = self._accepted or AcceptedLots(self.tree.rules, self.tree.lots.values())
        return self._accepted

    def wake(self) -> None:
        self.lots_are_due.set()
        self.pass_is_due.set()

    def rewind(self, now: int) -> None:
        """Move the times that were noted while the clock was ahead to the present."""
        self.changed_at = min(self.changed_at, now)
        self.pins_changed_at = min(self.pins_changed_at, now)
        self._departed = [each._replace(at=min(each.at, now)) for each in self._departed]
        while self._arrivals and is_in_future(self._arrivals[-1].at, now):
            self._arrivals.pop()

    def reconsider_lots(self) -> None:
        """Have every lot judged and published again after a jump of the clock, on which their phases depend."""
        for entry in self.lots.values():
            self._follow_status(entry)
        self.touched.update(self.lots)
        self.needs_judging = True
        self.wake()

    def see_policy(self, resource: CachedResource | None) -> None:
        before = self.policy
        self.policy = ParsedResource.of(PolicySpec, resource, self.policy) if resource else None
        if _version_of(before) == _version_of(self.policy):
            return
        if self.spec and (rules := self.spec.lot_rules()) != self.tree.rules:
            self.tree = Tree(rules, self.tree.applied_lots())
            self._accepted = None
        self.touched.update(self.lots)
        self.needs_judging = True
        self.changed_at = clock()

    def see_pin(self, resource: CachedResource, authorship: Authorship | None) -> None:
        before = self.pins.get(resource.name)
        pin = self.pins[resource.name] = ParsedResource.of(PinSpec, resource, before)
        pin.authorship = authorship
        if _version_of(before) != _version_of(pin):
            self.pins_changed_at = clock()

    def forget_pin(self, name: str) -> None:
        if self.pins.pop(name, None):
            self.pins_changed_at = clock()

    def see_lot(self, resource: CachedResource, authorship: Authorship | None) -> None:
        entry = self.lots.get(resource.name)
        respecified = entry is None or entry.resource.spec_text != resource.spec_text
        entry = self.lots.setdefault(resource.name, LotEntry(resource))
        entry.resource = resource
        entry.authorship = authorship
        if respecified:
            entry.desired, entry.verdict = lot_from(resource.name, resource.spec_text)
            self._arrivals.append(_Arrival(clock(), resource.name, resource.spec_text))
        self._follow_status(entry)
        self.needs_judging |= entry.is_waiting and (respecified or entry.judged_generation < resource.generation)
        self.touched.add(resource.name)

    def arrivals(self) -> dict[tuple[str, str], int]:
        """When the latest specs were seen, by name and spec, even if they have been replaced or deleted since."""
        return {(name, spec_text): when for when, name, spec_text in self._arrivals}

    def forget_lot(self, name: str) -> None:
        self.lots.pop(name, None)
        self._note_departure(name, self.tree.applied(name))
        self.put(name, None)

    def release(self, name: str, old: Lot | None) -> None:
        """Call it once the tree no longer holds a lot that was leaving."""
        self.lots[name].is_released = True
        self._note_departure(name, old)

    def _note_departure(self, name: str, lot: Lot | None) -> None:
        self.waiting.discard(name)
        self.leaving.discard(name)
        if lot and not lot.reclaimed:
            self._departed.append(_Departure(clock(), lot))

    def _follow_status(self, entry: LotEntry) -> None:
        """The leader publishes what it accepted in status. That may lag behind this replica, but never undoes it."""
        if entry.is_released:
            return
        name = entry.resource.name
        status = entry.resource.status_as(LotStatus)
        generation = status.accepted_generation or 0
        reclaimed = status.phase == Phase.RECLAIMED
        current = self.tree.applied(name)
        if current and current.reclaimed and is_in_future(current.deletion, clock()):
            current = replace(current, reclaimed=False)  # It was reclaimed while the clock was ahead.
            self.put(name, current)
        newly_reclaimed = generation == entry.accepted_generation and reclaimed and current and not current.reclaimed
        if generation > entry.accepted_generation or newly_reclaimed:
            text = compact(status.accepted_spec or {})
            if text == entry.resource.spec_text:
                text = entry.resource.spec_text  # so that one copy of it serves both
                lot = entry.desired
            else:
                lot, _ = lot_from(name, text)
            if lot:
                entry.accepted_text = text
                entry.accepted_generation = generation
                is_over = reclaimed and not is_in_future(lot.deletion, clock())
                self.put(name, replace(lot, reclaimed=True) if is_over else lot)
        entry.judged_generation = max(entry.judged_generation, status.observed_generation)
        if entry.is_waiting:
            self.waiting.add(name)
        else:
            self.waiting.discard(name)
        if entry.resource.deleting and entry.resource.finalizers == (FINALIZER,) and name not in self.leaving:
            self.leaving.add(name)
            self.needs_judging = True

    def revert_to_status(self) -> None:
        """A replica that stops leading drops what it accepted and never published."""
        for name, entry in self.lots.items():
            entry.accepted_text = ""
            entry.accepted_generation = 0
            entry.judged_generation = 0
            entry.is_released = False
            self.put(name, None)
            self._follow_status(entry)

    def put(self, name: str, lot: Lot | None) -> None:
        old = self.tree.applied(name)
        if old != lot:
            self.tree.put(name, lot)
            self.note_change(name, old)

    def note_change(self, name: str, old: Lot | None) -> None:
        """Call it once the tree holds the change."""
        self._accepted = None
        self.wake()
        self.needs_judging = True
        self.changed_at = clock()
        self.touched.update((name, *self.tree.children(name)))
        for lot in filter(None, (old, self.tree.applied(name))):
            self.touched.update(lot.shares)
            for claim in lot.claims:  # for the warning about a gap before a renewal
                self.touched.update(other.name for other, _ in self.tree.claims.at(claim.path))

    def change_of(self, name: str, lot: Lot, at: int) -> Change:
        """A lot that is past its deletion time, and had no files to its name, is reclaimed at once."""
        old = self.tree.applied(name)
        if lot.deletion <= clock() and (old is None or old.reclaimed):
            lot = replace(lot, reclaimed=True)
        return Change(name, lot, at)

    def waiting_changes(self, *, only_unjudged: bool = False) -> list[Change]:
        """The oldest first."""
        changes = []
        for entry in map(self.lots.__getitem__, self.waiting):
            resource = entry.resource
            if entry.desired and not (only_unjudged and entry.judged_generation >= resource.generation):
                author, at = entry.authorship or (None, clock())
                since = at if entry.authorship or entry.accepted_text else resource.created
                change = self.change_of(resource.name, entry.desired, at)._replace(caller=author)
                changes.append((since, resource.name, change))
        return [change for *_, change in sorted(changes)]

    def waiting_deletions(self) -> list[Change]:
        return [Change(name, None, clock(), is_admitted=True) for name in sorted(self.leaving)]

    def unsettled(self) -> frozenset[str]:
        """The lots with a change that is still to be judged."""
        entries = map(self.lots.__getitem__, self.waiting)
        return frozenset(e.resource.name for e in entries if e.judged_generation < e.resource.generation)

    def worth_waiting_for(self, now: int) -> frozenset[str]:
        """Those of them that a purge waits for. It cannot be held up by a Lot that is changed all the time."""
        changes = Counter(name for when, name, _ in self._arrivals if abs(now - when) < MINUTE)
        return frozenset(name for name in self.unsettled() if changes[name] <= _MOST_CHANGES_IN_A_MINUTE)

    def in_grace(self, now: int) -> Iterator[tuple[Lot, int]]:
        """The lots whose paths are left alone, each with the time at which that ends."""
        grace = self.spec.purge.grace if self.spec else 0
        if self.spec:
            self._departed = [each for each in self._departed if now < each.at + grace]
        yield from ((each.lot, each.at + grace) for each in self._departed)
        for entry in map(self.lots.__getitem__, sorted(self.waiting)):
            if entry.desired and (until := self.grace_until(entry)) > now:
                yield entry.desired, until

    def grace_until(self, entry: LotEntry) -> int:
        # Otherwise anyone could shield the whole cache with a Lot that claims it.
        trespassing = any(violation.reason == Reason.NOT_OWNER for violation in entry.verdict)
        if not self.spec or entry.accepted_text or trespassing:
            return 0
        return entry.resource.created + self.spec.purge.grace


def _version_of(parsed: ParsedResource[PolicySpec] | ParsedResource[PinSpec] | None) -> object:
    return parsed and (parsed.resource.uid, parsed.resource.spec_text, parsed.resource.deleting)


def lot_from(name: str, spec_text: str) -> tuple[Lot | None, list[Violation]]:
    try:
        return parse(LotSpec, json.loads(spec_text), "spec").to_lot(name), []
    except Rejected as rejected:
        return None, rejected.violations
