"""What the leader does: three loops for each policy, so that lots are accepted even while the database is away,
and no purge waits for a review of copies.

Each sleeps until something wakes it or its next deadline comes, so an idle policy costs nothing.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress

from lotkeeper.clock import clock
from lotkeeper.controller import metrics
from lotkeeper.controller.reconcile.copies import CopyReconciler
from lotkeeper.controller.reconcile.lots import LotReconciler
from lotkeeper.controller.reconcile.policies import PolicyReconciler
from lotkeeper.controller.reconcile.publisher import Publisher
from lotkeeper.controller.reconcile.services import Services
from lotkeeper.controller.reconcile.sessions import Sessions
from lotkeeper.controller.reconcile.watch_places import WatchPlaces
from lotkeeper.controller.state.cluster import Key
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.keeper.records import retire_policies
from lotkeeper.keeper.scheduler import PassResult
from lotkeeper.kube.client import KubeError
from lotkeeper.lots.times import SECOND
from lotkeeper.store import clock_repair, wakeups
from lotkeeper.store.database import DatabaseUnavailable
from lotkeeper.store.retention import prune
from lotkeeper.store.wakeups import KnownPolicies

# The shortest pauses.
_LOTS_SECONDS = 0.05
_PASS_SECONDS = 0.5
_WAKEUPS_SECONDS = 0.25
_LONGEST_SLEEP_SECONDS = 600  # in case a wakeup was lost
_PRUNE_SECONDS = 600
_LONGEST_BACKOFF_SECONDS = 5

log = logging.getLogger(__name__)


class Reconciler:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._publisher = Publisher(services.kube, services.cluster)
        self._sessions = Sessions(services, self._publisher)
        self._policies: dict[Key, PolicyReconciler] = {}
        self._known: KnownPolicies | None = KnownPolicies()  # None while the database is away
        self._authority = ""
        self._handled_jump = 0

    def state(self) -> Iterator[tuple[WatchedPolicy, PassResult | None]]:
        """Empty on a replica that does not lead."""
        for key, policy in self._policies.items():
            if (watched := self._services.cluster.policies.get(key)) and watched.policy:
                yield watched, policy.last_pass

    async def lead(self) -> None:
        cluster = self._services.cluster
        running: dict[WatchedPolicy, asyncio.Task[None]] = {}
        places = WatchPlaces(self._services.kube, cluster, self._services.settings.namespaces)
        metrics.LEADER.set(1)
        cluster.may_be_stale.set()  # the last leader's last writes must be seen first
        self._handled_jump = cluster.clock_check.total_jump()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._repeat(self._follow_clock, _WAKEUPS_SECONDS))
                tasks.create_task(self._repeat(self._prune, _PRUNE_SECONDS))
                tasks.create_task(self._repeat(self._pass_on_wakeups, _WAKEUPS_SECONDS))
                tasks.create_task(places.follow())
                tell_pods = self._sessions.tell_of_missing_pins
                tasks.create_task(self._repeat(tell_pods, _PASS_SECONDS, cluster.pods_may_lack_pins))
                while True:
                    cluster.changed.clear()
                    for watched in running.keys() - set(cluster.policies.values()):
                        running.pop(watched).cancel()
                        self._policies.pop((watched.namespace, watched.name), None)
                        metrics.stop_counting_purges(watched.namespace, watched.name)
                    for watched in set(cluster.policies.values()) - running.keys():
                        running[watched] = tasks.create_task(self._reconcile_policy(watched, places))
                    await asyncio.sleep(_LOTS_SECONDS)
                    await cluster.changed.wait()
        finally:
            metrics.LEADER.set(0)
            self._policies.clear()
            for watched in cluster.policies.values():
                watched.revert_to_status()

    async def _reconcile_policy(self, watched: WatchedPolicy, places: WatchPlaces) -> None:
        uses_finalizers = self._services.settings.uses_finalizers_in(watched.namespace)
        lots = LotReconciler(watched, self._publisher, uses_finalizers=uses_finalizers)
        policy = PolicyReconciler(self._services, watched, self._publisher, lots, places, self._sessions)
        self._policies[watched.namespace, watched.name] = policy
        copies = CopyReconciler(self._services, watched, lots)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._repeat(copies.reconcile, _PASS_SECONDS, watched.review_is_due))
            tasks.create_task(self._repeat(lots.reconcile, _LOTS_SECONDS, watched.lots_are_due))
            tasks.create_task(self._repeat(policy.reconcile, _PASS_SECONDS, watched.pass_is_due, rests=True))

    async def _repeat(
        self,
        step: Callable[[], Awaitable[int]],
        seconds: float,
        is_due: asyncio.Event | None = None,
        *,
        rests: bool = False,
    ) -> None:
        """Each step returns when the next is due. One that `rests` pauses for at least twice as long as it worked."""
        is_due = is_due or asyncio.Event()
        backoff = 0.0
        while True:
            if not self._services.cluster.is_current:
                await asyncio.sleep(_LOTS_SECONDS)
                continue
            is_due.clear()
            began = time.monotonic()
            try:
                next_at = await step()
                backoff = 0
            except Exception as error:  # one policy's trouble must not stop the others
                expected = isinstance(error, KubeError | DatabaseUnavailable)
                log.warning("%s; trying again", error, exc_info=not expected)
                next_at = 0
                backoff = min(2 * backoff or _PASS_SECONDS, _LONGEST_BACKOFF_SECONDS)
            worked = min(time.monotonic() - began, 1) if rests else 0
            await asyncio.sleep(backoff or max(seconds, 2 * worked))
            if (left := (next_at - clock()) / SECOND) > 0:
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(left, _LONGEST_SLEEP_SECONDS)):
                        await is_due.wait()

    async def _pass_on_wakeups(self) -> int:
        """Every policy is woken by a database that has gone, come back or lost its rows, and by a new CA."""
        services = self._services
        before = self._known
        try:
            keys, self._known = await asyncio.to_thread(wakeups.take, services.database)
        except DatabaseUnavailable:  # each policy's status tells of that
            keys, self._known = set(), None
        has_changed = self._known.has_lost_rows_of(before) if self._known and before else self._known != before
        if has_changed or self._authority != services.certificates.authority:
            keys = set(services.cluster.policies)
        self._authority = services.certificates.authority
        for watched in filter(None, map(services.cluster.policies.get, keys)):
            watched.pass_is_due.set()
        return 0

    async def _follow_clock(self) -> int:
        """Wake every policy after a jump of the clock, and keep a forward jump from ending locks early."""
        cluster = self._services.cluster
        if jump := cluster.clock_check.total_jump() - self._handled_jump:
            log.warning("the clock has jumped by %+d s", jump // SECOND)
            if jump > 0:
                await asyncio.to_thread(clock_repair.extend_leases, self._services.database, jump, clock())
            self._handled_jump += jump
            for watched in cluster.policies.values():
                watched.reconsider_lots()
        return 0

    async def _prune(self) -> int:
        if self._services.cluster.clock_check.problem():  # A clock that is ahead would prune all history.
            return 0
        database = self._services.database
        settings = self._services.settings
        present = {key for key, watched in self._services.cluster.policies.items() if watched.policy}
        with suppress(DatabaseUnavailable):  # each policy's status tells of that
            await asyncio.to_thread(retire_policies, database, present, clock())
            await asyncio.to_thread(prune, database, settings.retention, clock())
        return 0
