"""The last word on a family's lots: accepts what waits, and publishes it."""

import asyncio
import heapq
import logging
from collections.abc import Iterator
from dataclasses import replace

from lotkeeper.clock import clock
from lotkeeper.controller.kube import LOTS, KubeError
from lotkeeper.controller.reconcile.lot_status import lot_status, next_turn
from lotkeeper.controller.reconcile.publisher import Publisher
from lotkeeper.controller.state.policy import Family
from lotkeeper.lots.changes import settle
from lotkeeper.lots.model import Lot
from lotkeeper.lots.quantities import exceeds
from lotkeeper.lots.times import NEVER
from lotkeeper.lots.usage import Usage

_WRITERS = 8
_MOST_IN_A_PASS = 400  # then what arrived meanwhile is judged, so that a flood does not hold it up

log = logging.getLogger(__name__)


class LotReconciler:
    def __init__(self, family: Family, publisher: Publisher, *, uses_finalizers: bool) -> None:
        self._family, self._publisher, self._uses_finalizers = family, publisher, uses_finalizers
        self._usage: dict[str, Usage] = {}
        self._turns: list[tuple[int, str]] = []
        self._next_turn: dict[str, int] = {}
        self._shrunk: set[str] = set()
        family.touched.update(family.lots)
        family.needs_judging = True

    def show_usage(self, usage: dict[str, Usage]) -> None:
        self._family.touched.update(name for name, figures in usage.items() if self._usage.get(name) != figures)
        self._usage = usage

    def mark_reclaimed(self, lot: Lot) -> bool:
        """False if the lot has changed since its volumes were found empty."""
        unchanged = self._family.tree.applied(lot.name) == lot and lot.name not in self._family.unsettled()
        if unchanged:
            self._family.put(lot.name, replace(lot, reclaimed=True))
        return unchanged

    async def reconcile(self) -> None:
        family, now = self._family, clock()
        while self._turns and self._turns[0][0] <= now:
            _, name = heapq.heappop(self._turns)
            self._next_turn.pop(name, None)
            family.touched.update((name, *(family.tree[name].shares if name in family.tree.lots else ())))
        if family.needs_judging:
            self._judge()
        names = heapq.nsmallest(_MOST_IN_A_PASS, family.touched, key=self._publishing_order)
        family.touched.difference_update(names)
        self._shrunk.difference_update(names)
        queue = iter(names)
        failures = await asyncio.gather(*(self._publish_from(queue) for _ in range(_WRITERS)))
        if any(failures):
            await asyncio.sleep(1)

    def _judge(self) -> None:
        family = self._family
        changes = family.waiting_changes() if family.spec else []
        before = {change.name: family.tree.applied(change.name) for change in changes}
        verdicts = settle(family.tree, changes) if changes else {}
        for name in list(family.waiting):
            entry = family.lots[name]
            entry.judged_generation = entry.resource.generation
            if name in verdicts:
                family.touched.update([name] * (entry.verdict != verdicts[name]))
                entry.verdict = verdicts[name]
            elif name in before:
                entry.accepted_text, entry.accepted_generation = entry.resource.spec_text, entry.resource.generation
                entry.verdict = []
                family.waiting.remove(name)
                family.note_change(name, old := before[name])
                if old and not any(map(exceeds, family.tree[name].quota, old.quota)):
                    self._shrunk.add(name)
        family.needs_judging = False

    def _publishing_order(self, name: str) -> tuple[int, int]:
        """Room is given back before it is given out, and parents grow before children. So statuses never overbook."""
        depth = len(self._family.tree.ancestors(name)) if name in self._family.tree.lots else 0
        return (0, -depth) if name in self._shrunk else (1, depth)

    async def _publish_from(self, queue: Iterator[str]) -> bool:
        failed = False
        for name in queue:
            try:
                await self._publish(name)
            except KubeError as error:
                self._family.touched.add(name)
                if error.status != 409:
                    log.warning("cannot write to the Lot %s/%s: %s", self._family.namespace, name, error)
                    failed = True
            await asyncio.sleep(0)  # most lots need no write, and admission must not wait for all of them
        return failed

    async def _publish(self, name: str) -> None:
        family = self._family
        if not (entry := family.lots.get(name)):
            return
        has_policy = family.policy is not None and not family.policy.resource.deleting
        holds = self._uses_finalizers and has_policy and bool(family.tree.children(name))
        await self._publisher.finalizer(entry.resource, wanted=holds)
        if family.lots.get(name) is not entry or (entry.resource.deleting and not entry.resource.finalizers):
            return
        if entry.is_waiting and family.spec and not entry.verdict:  # it changed since the judging
            family.touched.add(name)
            return
        now = clock()
        if (turn := next_turn(family, entry, now)) < self._next_turn.get(name, NEVER):
            self._next_turn[name] = turn
            heapq.heappush(self._turns, (turn, name))
        await self._publisher.status(LOTS, entry.resource, lot_status(family, entry, self._usage.get(name), now))
