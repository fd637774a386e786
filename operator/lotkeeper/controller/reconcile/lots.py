"""Accepts the changes to a policy's lots that wait, and publishes them in status.

The guarantee: a spec is in force only once it has been judged here, whatever the webhooks let through, and while it is
refused the last accepted spec stays in force. It holds because:

- Only the leader runs this, and it judges on the event loop without awaiting, so nothing changes the tree meanwhile.
- The accepted spec is written to the Lot's own status. Every replica builds its tree from there, and so does the next
  leader. A leader that steps down forgets what it accepted and never published.
- Statuses are written one Lot at a time, so their order matters: lots that shrank go first, and then parents before
  their children. Room is thus given back before it is given out.
- A deleted parent is one more waiting change, since its successor may need its paths and its room. It goes last, when
  its children's statuses name their new parents. So the next leader never finds a lot without its owners above it.
"""

import asyncio
import heapq
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from lotkeeper.clock import clock
from lotkeeper.controller.reconcile.lot_status import lot_status, next_change
from lotkeeper.controller.reconcile.lot_warnings import LotFigures
from lotkeeper.controller.reconcile.publisher import Publisher
from lotkeeper.controller.resource_types import LOTS
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.keeper.review.reviewer import CopyReview
from lotkeeper.kube.client import KubeError
from lotkeeper.lots.changes import Change, settle
from lotkeeper.lots.model import Lot
from lotkeeper.lots.quantities import exceeds
from lotkeeper.lots.times import NEVER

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
        self._figures: dict[str, LotFigures] = {}
        self._timers: list[_Timer] = []  # a heap
        self._next_change: dict[str, int] = {}
        self._shrunk: set[str] = set()
        self._unpublished: dict[str, set[str]] = {}  # lots that were accepted, with the parents that status still names
        self._former_parents: Counter[str] = Counter()  # of those
        watched.replication = {}
        watched.touched.update(watched.lots)
        watched.needs_judging = True

    def show_figures(self, figures: dict[str, LotFigures]) -> None:
        self._watched.touched.update(name for name, new in figures.items() if self._figures.get(name) != new)
        self._figures = figures
        self._watched.lots_are_due.set()

    def show_copies(self, review: CopyReview) -> None:
        watched = self._watched
        news = {name: (review.lots[name], report) for name, report in review.reports.items()}
        if changed := [name for name in news if news[name] != watched.replication.get(name)]:
            watched.touched.update(changed)
            watched.lots_are_due.set()
        watched.replication = news

    def mark_reclaimed(self, lot: Lot) -> bool:
        """False if the lot has changed since its volumes were found empty."""
        unchanged = self._watched.tree.applied(lot.name) == lot and lot.name not in self._watched.unsettled()
        if unchanged:
            self._watched.put(lot.name, replace(lot, reclaimed=True))
        return unchanged

    async def reconcile(self) -> int:
        """Returns when it is next due, unless it is woken."""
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
        if watched.touched or watched.needs_judging:
            return now
        return self._timers[0].due if self._timers else NEVER

    def _judge(self) -> None:
        watched = self._watched
        changes = watched.waiting_changes() if watched.spec else []
        deletions = watched.waiting_deletions() if watched.spec else []
        self._settle([*deletions, *(change for change in changes if change.name not in watched.leaving)])
        watched.needs_judging = False
        watched.pass_is_due.set()  # a verdict may end a lot's grace
        # A deleted lot that has to stay can still be changed. If it is, its deletion is judged again.
        if any(change.name in watched.leaving for change in changes):
            self._settle([change for change in changes if change.name in watched.waiting])
        for entry in map(watched.lots.__getitem__, watched.waiting):
            entry.judged_generation = entry.resource.generation

    def _settle(self, changes: list[Change]) -> None:
        watched = self._watched
        before = {change.name: watched.tree.applied(change.name) for change in changes}
        verdicts = settle(watched.tree, changes)
        for change in changes:
            entry = watched.lots[change.name]
            if change.name not in verdicts:
                self._accept(change, before[change.name])
            elif change.lot and entry.verdict != verdicts[change.name]:
                entry.verdict = verdicts[change.name]
                watched.touched.add(change.name)

    def _accept(self, change: Change, old: Lot | None) -> None:
        watched = self._watched
        name = change.name
        watched.note_change(name, old)
        if name not in self._unpublished:
            self._unpublished[name] = set(old.shares if old else ())
            self._former_parents.update(self._unpublished[name])
        if change.lot is None:
            watched.release(name, old)
            return
        entry = watched.lots[name]
        entry.accepted_text = entry.resource.spec_text
        entry.accepted_generation = entry.judged_generation = entry.resource.generation
        entry.verdict = []
        watched.waiting.remove(name)
        if old and change.lot.shares.keys() <= old.shares.keys() and not any(map(exceeds, change.lot.quota, old.quota)):
            self._shrunk.add(name)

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
            self._note_published(name)
            return
        has_policy = watched.policy is not None and not watched.policy.resource.deleting
        is_a_parent = bool(watched.tree.children(name) or self._former_parents[name])
        await self._publisher.finalizer(
            LOTS, entry.resource, wanted=self._uses_finalizers and has_policy and is_a_parent
        )
        if watched.lots.get(name) is not entry or (entry.resource.deleting and not entry.resource.finalizers):
            self._note_published(name)
            return
        if entry.is_released:
            return
        if self._waits_for_a_new_parent(name):
            watched.touched.add(name)
            return
        if entry.is_waiting and watched.spec and not entry.verdict:  # it changed since the judging
            watched.touched.add(name)
            return
        now = clock()
        if (change_at := next_change(watched, entry, now)) < self._next_change.get(name, NEVER):
            self._next_change[name] = change_at
            heapq.heappush(self._timers, _Timer(change_at, name))
        await self._publisher.status(LOTS, entry.resource, lot_status(watched, entry, self._figures.get(name), now))
        self._note_published(name)

    def _waits_for_a_new_parent(self, name: str) -> bool:
        lot = self._watched.tree.applied(name)
        new_parents = lot.shares.keys() - self._unpublished[name] if lot and name in self._unpublished else ()
        return any(parent in self._unpublished for parent in new_parents)

    def _note_published(self, name: str) -> None:
        former_parents = self._unpublished.pop(name, set())
        for parent in former_parents:
            self._former_parents[parent] -= 1
            if not self._former_parents[parent]:
                del self._former_parents[parent]
        self._watched.touched.update(former_parents)
