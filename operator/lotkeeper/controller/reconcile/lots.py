"""Accepts the changes to a policy's lots that wait, and publishes them in status.

The guarantee: a spec is in force only once it has been judged here, whatever the webhooks let through, and while it is
refused the last accepted spec stays in force. It holds because:

- Only the leader runs this, and it judges on the event loop without awaiting, so nothing changes the tree meanwhile.
- The accepted spec is written to the Lot's own status. Every replica builds its tree from there, and so does the next
  leader. A leader that steps down forgets what it accepted and never published.
- Statuses are written one Lot at a time, so their order matters: lots that shrank go first, and then parents before
  their children. Room is thus given back before it is given out.
"""

import asyncio
import heapq
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from lotkeeper.clock import clock
from lotkeeper.controller.reconcile.lot_status import lot_status, next_change
from lotkeeper.controller.reconcile.publisher import Publisher
from lotkeeper.controller.resource_types import LOTS
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.kube.client import KubeError
from lotkeeper.lots.changes import settle
from lotkeeper.lots.model import Lot
from lotkeeper.lots.quantities import exceeds
from lotkeeper.lots.times import NEVER
from lotkeeper.lots.usage import Usage

_WRITERS = 8
_MOST_IN_A_PASS = 400  # then what arrived meanwhile is judged, so that a flood does not hold it up

log = logging.getLogger(__name__)


class _Timer(NamedTuple):
    due: int
    lot: str


class LotReconciler:
    def __init__(self, watched: WatchedPolicy, publisher: Publisher, *, uses_finalizers: bool) -> None:
        self._watched = watched
        self._publisher = publisher
        self._uses_finalizers = uses_finalizers
        self._usage: dict[str, Usage] = {}
        self._timers: list[_Timer] = []  # a heap
        self._next_change: dict[str, int] = {}
        self._shrunk: set[str] = set()
        watched.touched.update(watched.lots)
        watched.needs_judging = True

    def show_usage(self, usage: dict[str, Usage]) -> None:
        self._watched.touched.update(name for name, figures in usage.items() if self._usage.get(name) != figures)
        self._usage = usage

    def mark_reclaimed(self, lot: Lot) -> bool:
        """False if the lot has changed since its volumes were found empty."""
        unchanged = self._watched.tree.applied(lot.name) == lot and lot.name not in self._watched.unsettled()
        if unchanged:
            self._watched.put(lot.name, replace(lot, reclaimed=True))
        return unchanged

    async def reconcile(self) -> None:
        watched = self._watched
        now = clock()
        while self._timers and self._timers[0].due <= now:
            name = heapq.heappop(self._timers).lot
            self._next_change.pop(name, None)
            watched.touched.update((name, *(watched.tree[name].shares if name in watched.tree.lots else ())))
        if watched.needs_judging:
            self._judge()
        names = heapq.nsmallest(_MOST_IN_A_PASS, watched.touched, key=self._publishing_order)
        watched.touched.difference_update(names)
        self._shrunk.difference_update(names)
        queue = iter(names)
        failures = await asyncio.gather(*(self._publish_from(queue) for _ in range(_WRITERS)))
        if any(failures):
            await asyncio.sleep(1)

    def _judge(self) -> None:
        watched = self._watched
        changes = watched.waiting_changes() if watched.spec else []
        before = {change.name: watched.tree.applied(change.name) for change in changes}
        verdicts = settle(watched.tree, changes) if changes else {}
        for name in list(watched.waiting):
            entry = watched.lots[name]
            entry.judged_generation = entry.resource.generation
            if name in verdicts:
                if entry.verdict != verdicts[name]:
                    watched.touched.add(name)
                entry.verdict = verdicts[name]
            elif name in before:
                entry.accepted_text = entry.resource.spec_text
                entry.accepted_generation = entry.resource.generation
                entry.verdict = []
                watched.waiting.remove(name)
                old = before[name]
                watched.note_change(name, old)
                if old and not any(map(exceeds, watched.tree[name].quota, old.quota)):
                    self._shrunk.add(name)
        watched.needs_judging = False

    def _publishing_order(self, name: str) -> tuple[int, int]:
        """Room is given back before it is given out, and parents grow before children. So statuses never overbook."""
        depth = len(self._watched.tree.ancestors(name)) if name in self._watched.tree.lots else 0
        return (0, -depth) if name in self._shrunk else (1, depth)

    async def _publish_from(self, queue: Iterator[str]) -> bool:
        failed = False
        for name in queue:
            try:
                await self._publish(name)
            except KubeError as error:
                self._watched.touched.add(name)
                if error.status != 409:
                    log.warning("cannot write to the Lot %s/%s: %s", self._watched.namespace, name, error)
                    failed = True
            await asyncio.sleep(0)  # most lots need no write, and admission must not wait for all of them
        return failed

    async def _publish(self, name: str) -> None:
        watched = self._watched
        if not (entry := watched.lots.get(name)):
            return
        has_policy = watched.policy is not None and not watched.policy.resource.deleting
        holds = self._uses_finalizers and has_policy and bool(watched.tree.children(name))
        await self._publisher.finalizer(entry.resource, wanted=holds)
        if watched.lots.get(name) is not entry or (entry.resource.deleting and not entry.resource.finalizers):
            return
        if entry.is_waiting and watched.spec and not entry.verdict:  # it changed since the judging
            watched.touched.add(name)
            return
        now = clock()
        if (change_at := next_change(watched, entry, now)) < self._next_change.get(name, NEVER):
            self._next_change[name] = change_at
            heapq.heappush(self._timers, _Timer(change_at, name))
        await self._publisher.status(LOTS, entry.resource, lot_status(watched, entry, self._usage.get(name), now))
