"""What the leader does: two loops for each policy, so that lots are accepted even while the database is away."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress

from lotkeeper.clock import clock
from lotkeeper.controller import metrics
from lotkeeper.controller.reconcile.lots import LotReconciler
from lotkeeper.controller.reconcile.policies import PolicyReconciler
from lotkeeper.controller.reconcile.publisher import Publisher
from lotkeeper.controller.reconcile.services import Services
from lotkeeper.controller.state.cluster import Key
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.keeper.records import retire_policies
from lotkeeper.keeper.scheduler import PassResult
from lotkeeper.kube.client import KubeError
from lotkeeper.store.database import DatabaseUnavailable
from lotkeeper.store.retention import prune

_LOTS_SECONDS = 0.05
_PASS_SECONDS = 0.5
_PRUNE_SECONDS = 600
_LONGEST_BACKOFF_SECONDS = 5

log = logging.getLogger(__name__)


class Reconciler:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._publisher = Publisher(services.kube, services.cluster)
        self._policies: dict[Key, PolicyReconciler] = {}

    def state(self) -> Iterator[tuple[WatchedPolicy, PassResult | None]]:
        """Empty on a replica that does not lead."""
        for key, policy in self._policies.items():
            if (watched := self._services.cluster.policies.get(key)) and watched.policy:
                yield watched, policy.last_pass

    async def lead(self) -> None:
        cluster = self._services.cluster
        running: dict[WatchedPolicy, asyncio.Task[None]] = {}
        metrics.LEADER.set(1)
        cluster.may_be_stale.set()  # the last leader's last writes must be seen first
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._repeat(self._prune, _PRUNE_SECONDS))
                while True:
                    cluster.changed.clear()
                    for watched in running.keys() - set(cluster.policies.values()):
                        running.pop(watched).cancel()
                        self._policies.pop((watched.namespace, watched.name), None)
                        metrics.stop_counting_purges(watched.namespace, watched.name)
                    for watched in set(cluster.policies.values()) - running.keys():
                        running[watched] = tasks.create_task(self._reconcile_policy(watched))
                    await asyncio.sleep(_LOTS_SECONDS)
                    await cluster.changed.wait()
        finally:
            metrics.LEADER.set(0)
            self._policies.clear()
            for watched in cluster.policies.values():
                watched.revert_to_status()

    async def _reconcile_policy(self, watched: WatchedPolicy) -> None:
        # The operator goes with its own namespace, and could not take finalizers off the lots in there.
        uses_finalizers = watched.namespace != self._services.settings.namespace
        lots = LotReconciler(watched, self._publisher, uses_finalizers=uses_finalizers)
        policy = PolicyReconciler(self._services, watched, self._publisher, lots)
        self._policies[watched.namespace, watched.name] = policy
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._repeat(lots.reconcile, _LOTS_SECONDS))
            tasks.create_task(self._repeat(policy.reconcile, _PASS_SECONDS, rests=True))

    async def _repeat(self, step: Callable[[], Awaitable[None]], seconds: float, *, rests: bool = False) -> None:
        """One that `rests` pauses for at least twice as long as it worked."""
        backoff = 0.0
        while True:
            if not self._services.cluster.is_current:
                await asyncio.sleep(_LOTS_SECONDS)
                continue
            began = time.monotonic()
            try:
                await step()
                backoff = 0
            except Exception as error:  # one policy's trouble must not stop the others
                expected = isinstance(error, KubeError | DatabaseUnavailable)
                log.warning("%s; trying again", error, exc_info=not expected)
                backoff = min(2 * backoff or _PASS_SECONDS, _LONGEST_BACKOFF_SECONDS)
            worked = min(time.monotonic() - began, 1) if rests else 0
            await asyncio.sleep(backoff or max(seconds, 2 * worked))

    async def _prune(self) -> None:
        database = self._services.database
        settings = self._services.settings
        present = {key for key, watched in self._services.cluster.policies.items() if watched.policy}
        with suppress(DatabaseUnavailable):  # each policy's status tells of that
            await asyncio.to_thread(retire_policies, database, present, clock())
            await asyncio.to_thread(prune, database, settings.retention, clock())
