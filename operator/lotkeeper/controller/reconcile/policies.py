"""Looks after one policy's volumes: has the scheduler make a pass, runs the Jobs, and publishes what came of it."""

import asyncio
import logging
import time
from dataclasses import replace

from lotkeeper.clock import clock
from lotkeeper.controller import metrics
from lotkeeper.controller.reconcile.job_manifest import owner_reference
from lotkeeper.controller.reconcile.jobs import JobRunner
from lotkeeper.controller.reconcile.lot_warnings import figures_by_lot
from lotkeeper.controller.reconcile.lots import LotReconciler
from lotkeeper.controller.reconcile.pin_status import pin_status, why_not_kept
from lotkeeper.controller.reconcile.policy_status import PolicyReporter, halted_status, invalid_status
from lotkeeper.controller.reconcile.publisher import Publisher, is_published
from lotkeeper.controller.reconcile.purge_events import lot_events, policy_event
from lotkeeper.controller.reconcile.services import Services
from lotkeeper.controller.reconcile.sessions import Sessions
from lotkeeper.controller.reconcile.unmatched import unmatched_by_owner
from lotkeeper.controller.reconcile.watch_places import WatchPlaces
from lotkeeper.controller.resource_types import LOTS, PINS, POLICIES
from lotkeeper.controller.state.parsed import ParsedResource
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.controller.state.sessions import Session
from lotkeeper.keeper.runs.outcomes import outcome_of
from lotkeeper.keeper.scheduler import PassResult, Scheduler
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage, UsageCache
from lotkeeper.kube.cache import CachedResource
from lotkeeper.kube.resource_types import CONFIG_MAPS
from lotkeeper.lots.times import MINUTE, NEVER, SECOND, is_in_future
from lotkeeper.lots.violations import Cause
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.status import PolicyStatus
from lotkeeper.protocol import Outcome
from lotkeeper.store.database import DatabaseUnavailable
from lotkeeper.store.models import RunRow

AUTHORITY_CONFIG_MAP = "lotkeeper-ca"

_FIGURES_SECONDS = 2
_LIST_PODS_AGAIN_AFTER = MINUTE
_CHECK_CLOCK_AGAIN_AFTER = 10 * SECOND
_RELEASE_AGAIN_AFTER = 2 * SECOND

log = logging.getLogger(__name__)


class PolicyReconciler:
    def __init__(
        self,
        services: Services,
        watched: WatchedPolicy,
        publisher: Publisher,
        lots: LotReconciler,
        places: WatchPlaces,
        sessions: Sessions,
    ) -> None:
        self._services = services
        self._watched = watched
        self._publisher = publisher
        self._lots = lots
        self._places = places
        self._sessions = sessions
        self._scheduler = Scheduler(services.database, UsageCache())
        self._jobs = JobRunner(services, places)
        self._api = f"{services.settings.namespace}/{services.settings.name}"
        self._shown_usage: PolicyUsage | None = None
        self._shown_scans: list[int] = []
        self._shown_at = 0.0
        self._published_news: object = None
        self._published_at = 0.0
        self._has_figures_waiting = False
        self._announced_through = clock()
        self._announced: set[int] = set()
        self._shared_authority: object = None
        self.last_pass: PassResult | None = None

    async def reconcile(self) -> int:
        """Returns when it is next due, unless it is woken."""
        began = clock()
        watched = self._watched
        cluster = self._services.cluster
        snapshot = await self._snapshot()
        policy = watched.policy and watched.policy.resource
        pins = [(pin, cluster.session(watched, pin)) for pin in watched.pins.values()]
        if not snapshot or not policy:
            self.last_pass = None
            if policy and not policy.deleting:
                await self._publisher.status(POLICIES, policy, invalid_status(watched, policy, self._api, clock()))
            for pin, session in pins:
                await self._update_pin(pin, session, None)
            return NEVER
        if not self.last_pass:
            metrics.start_counting_purges(watched.namespace, watched.name)
        pinned = [session.pin for _, session in pins if session.pin]
        try:
            done = await asyncio.to_thread(self._scheduler.run_pass, snapshot, pinned, self._jobs.failures, clock())
            await self._jobs.reconcile(snapshot, done)
        except DatabaseUnavailable as error:
            status = halted_status(
                policy, "DatabaseUnavailable", f"nothing is purged, since {error}", self._api, clock()
            )
            await self._publisher.status(POLICIES, policy, status)
            for _, session in pins:
                await self._sessions.hold_back(session, Cause("DatabaseUnavailable", str(error)))
            raise
        self.last_pass = done
        watched.review_is_due.set()
        self._has_figures_waiting = False
        await self._update_lots(snapshot, done)
        reporter = PolicyReporter(
            cluster, watched, policy, snapshot, done, self._jobs.obstacles, self._jobs.watch_troubles, clock()
        )
        await self._publish(policy, reporter.status(self._api))
        unmatched = unmatched_by_owner(done.unmatched, "LotPin")
        are_settled = [
            await self._update_pin(pin, session, done, unmatched.get(pin.resource.name)) for pin, session in pins
        ]
        await self._announce_purges(policy, done)
        await self._share_authority(snapshot)
        if self._has_figures_waiting or self._jobs.failures:
            return began
        deadlines = [until for _, until in watched.in_grace(began)]
        if (way_given_until := self._places.giving_way_until(watched.namespace)) > began:
            deadlines.append(way_given_until)
        if snapshot.clock_problem:
            deadlines.append(began + _CHECK_CLOCK_AGAIN_AFTER)
        if not all(are_settled):
            deadlines.append(began + _RELEASE_AGAIN_AFTER)
        if snapshot.watch_nodes is None or snapshot.served is None:
            deadlines.append(began + _LIST_PODS_AGAIN_AFTER)
        return min([done.next_at, *deadlines])

    async def _snapshot(self) -> Snapshot | None:
        cluster = self._services.cluster
        watched = self._watched
        nodes: dict[str, frozenset[str]] | None = {}
        if watched.spec and watched.spec.scan.watches:
            claims = [claim.name for claim in cluster.claims_of(watched.namespace, watched.spec)]
            nodes = await self._places.nodes(watched.namespace, claims)
        has_url = watched.spec and watched.spec.volumes.url
        served = await self._places.served_claims(watched.namespace) if has_url else frozenset()
        snapshot = cluster.snapshot(watched)
        return snapshot and replace(snapshot, watch_nodes=nodes, served=served)

    async def _update_pin(
        self, pin: ParsedResource[PinSpec], session: Session, done: PassResult | None, unmatched: Cause | None = None
    ) -> bool:
        """False if one of its pods has to be tried again."""
        state = done.pins.get(pin.resource.uid) if done else None
        if state or not pin.resource.deleting:
            status = pin_status(self._watched, pin, state, len(session.pods), clock(), unmatched)
            await self._publisher.status(PINS, pin.resource, status)
        if done and state:
            return await self._sessions.advance(session, state, done.records)
        await self._sessions.hold_back(session, why_not_kept(self._watched, pin))
        return True

    async def _publish(self, policy: CachedResource, status: PolicyStatus) -> None:
        """News goes out at once. Figures alone, which a stream of reports changes all the time, wait a little."""
        if is_published(policy, status):
            return
        news = (status.conditions, status.last_purge)
        when = time.monotonic()
        if news != self._published_news or when > self._published_at + _FIGURES_SECONDS:
            await self._publisher.status(POLICIES, policy, status)
            self._published_news = news
            self._published_at = when
        else:
            self._has_figures_waiting = True

    async def _update_lots(self, snapshot: Snapshot, done: PassResult) -> None:
        usage = done.usage
        scans = [row.scanned_at for row in done.records.volumes.values()]
        due = scans != self._shown_scans or time.monotonic() > self._shown_at + _FIGURES_SECONDS
        # Before every volume is counted, the figures in status are better than a part of the sum.
        is_new = usage is not self._shown_usage and bool(scans) and all(scans)
        self._has_figures_waiting |= is_new and not due
        if is_new and due:
            self._lots.show_figures(await asyncio.to_thread(figures_by_lot, usage, clock(), done.unmatched))
            self._shown_usage = usage
            self._shown_scans = scans
            self._shown_at = time.monotonic()
        for name in done.emptied:
            if self._lots.mark_reclaimed(snapshot.tree[name]):
                message = "it is past its deletionTime, and its files are deleted"
                await self._publisher.event(LOTS, self._watched.lots[name].resource, "Reclaimed", message)

    async def _announce_purges(self, policy: CachedResource, done: PassResult) -> None:
        names = {row.id: name for name, row in done.records.volumes.items()}
        if is_in_future(self._announced_through, clock()):
            self._announced_through = clock()
        ended = [run for run in done.purges if (run.finished_at or 0) > self._announced_through]
        new = [run for run in ended if run.id not in self._announced]
        self._announced = {run.id for run in ended}
        for run in reversed(new):
            outcome = outcome_of(run)
            _count_purge(policy, run, outcome)
            volume = names.get(run.volume_id, "a former volume")
            if event := policy_event(run, outcome, volume):
                await self._publisher.event(POLICIES, policy, event.reason, event.message, warning=event.is_warning)
            for name, event in lot_events(run, outcome, volume).items():
                if entry := self._watched.lots.get(name):
                    await self._publisher.event(
                        LOTS, entry.resource, event.reason, event.message, warning=event.is_warning
                    )

    async def _share_authority(self, snapshot: Snapshot) -> None:
        """Puts the API's CA where the cache's pods can mount it. It goes with the namespace's last policy."""
        authority = self._services.certificates.authority
        if authority and self._shared_authority != (snapshot.uid, authority):
            metadata = {"name": AUTHORITY_CONFIG_MAP, "ownerReferences": [owner_reference(snapshot)]}
            await self._services.kube.request(
                "PATCH",
                CONFIG_MAPS.url(snapshot.namespace, AUTHORITY_CONFIG_MAP),
                {"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": {"ca.crt": authority}},
                query={"fieldManager": f"lotkeeper-{snapshot.uid}", "force": "true"},
                headers={"Content-Type": "application/apply-patch+yaml"},
            )
            self._shared_authority = (snapshot.uid, authority)


def _count_purge(policy: CachedResource, run: RunRow, outcome: Outcome) -> None:
    metrics.PURGES.labels(policy.namespace, policy.name, "DryRun" if run.task.dry_run else run.state).inc()
    if run.task.dry_run:
        return
    for stages in outcome.taken.values():
        for stage, freed in stages.items():
            metrics.PURGED_BYTES.labels(policy.namespace, policy.name, stage).inc(freed.bytes)
            metrics.PURGED_OBJECTS.labels(policy.namespace, policy.name, stage).inc(freed.objects)
