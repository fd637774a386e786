"""Gives each run its Job, notices the Jobs that will never report, and clears away the rest."""

import asyncio
import logging
import time
from dataclasses import replace

from lotkeeper.clock import clock
from lotkeeper.controller.job_identity import JOB_NAME_LABEL, KIND_LABEL, POLICY_LABEL
from lotkeeper.controller.reconcile.cache_pod import find_cache_pod
from lotkeeper.controller.reconcile.job_manifest import job_manifest
from lotkeeper.controller.reconcile.job_pod import EPHEMERAL_STORAGE
from lotkeeper.controller.reconcile.services import Services
from lotkeeper.controller.reconcile.watch_places import WatchPlaces
from lotkeeper.controller.state.claims import is_on_one_node
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.runs.lifecycle import RunState
from lotkeeper.keeper.scheduler import PassResult
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.kube.client import KubeError
from lotkeeper.kube.objects import Event, JobStatus, KubeObject
from lotkeeper.kube.pods import Pod
from lotkeeper.kube.resource_types import CLAIMS, EVENTS, JOBS, PODS
from lotkeeper.lots.times import MINUTE, SECOND
from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import Outcome, RunKind
from lotkeeper.store.models import RunRow, VolumeRow

_LOOK_INTO_AFTER = 5 * SECOND
_LONGEST_START = 5 * MINUTE
_LONGEST_SILENCE = 10 * MINUTE
_NODES_ANSWER_WITHIN = 30 * SECOND
_SECONDS_WITHOUT_SCRATCH_REQUEST = 3600
_NO_PLACE = ("exceeded quota", "Too many pods")  # as the API server and the scheduler say it

log = logging.getLogger(__name__)


class JobRunner:
    def __init__(self, services: Services, places: WatchPlaces) -> None:
        self._kube = services.kube
        self._cluster = services.cluster
        self._database = services.database
        self._settings = services.settings
        self._certificates = services.certificates
        self._places = places
        self.failures: dict[int, Outcome] = {}  # by run, for the next pass to record
        self.obstacles: dict[int, Cause] = {}  # why a run's pod has not started
        self.watch_troubles: dict[int, str] = {}  # by volume id: why its watch has not started, or has failed
        self._looked_into: dict[int, int] = {}
        self._requests_scratch_from = 0.0  # By the monotonic clock.
        self._without_scratch_request: set[int] = set()  # The runs whose Jobs were created without one.

    async def reconcile(self, snapshot: Snapshot, last_pass: PassResult) -> None:
        started = {run.id: run for run in last_pass.running if run.state != RunState.QUEUED}
        self.failures = {}
        self.obstacles = {n: why for n, why in self.obstacles.items() if n in started and not started[n].ordered_at}
        self._looked_into = {number: when for number, when in self._looked_into.items() if number in started}
        self._without_scratch_request &= started.keys()
        found = last_pass.records
        volumes = {row.id: row for row in (*found.volumes.values(), *found.peers.values())}
        for run in started.values():
            if run.job_uid:
                failure = await self._check(snapshot, run)
            else:
                failure = await self._create(snapshot, volumes[run.volume_id], run)
            if failure:
                self.failures[run.id] = failure
            if run.kind == RunKind.WATCH:
                self._note_watch(run, failure)
        wanted_on = {volume.id for volume in volumes.values() if (snapshot.watch_nodes or {}).get(volume.name)}
        self.watch_troubles = {volume: why for volume, why in self.watch_troubles.items() if volume in wanted_on}
        wanted = {run.job_name for run in started.values()}
        for job in list(self._cluster.within(JOBS, snapshot.namespace).values()):
            if job.labels.get(POLICY_LABEL) == snapshot.uid and job.name not in wanted and not job.deleting:
                await self._kube.unless_gone(
                    "DELETE", JOBS.url(snapshot.namespace, job.name), {"propagationPolicy": "Background"}
                )
                self._cluster.forget(JOBS, job.namespace, job.name, job.uid)

    def _note_watch(self, run: RunRow, failure: Outcome | None) -> None:
        """Its troubles do not make the policy unready."""
        if obstacle := self.obstacles.pop(run.id, None):
            self.watch_troubles[run.volume_id] = obstacle.message
        elif failure and failure.fault:
            self.watch_troubles[run.volume_id] = failure.message
        elif run.ordered_at:
            self.watch_troubles.pop(run.volume_id, None)

    def _make_way_for(self, namespace: str, run: RunRow, cause: str) -> bool:
        """True if its Job or pod finds no place, and there are watches that will now give up theirs."""
        if run.kind == RunKind.WATCH or not any(words in cause for words in _NO_PLACE):
            return False
        has_watches = any(
            job.labels.get(KIND_LABEL) == RunKind.WATCH for job in self._cluster.within(JOBS, namespace).values()
        )
        if has_watches or self._places.giving_way_until(namespace) > clock():
            self._places.give_way(namespace)
        return has_watches

    async def _create(self, snapshot: Snapshot, volume: VolumeRow, run: RunRow) -> Outcome | None:
        is_on_a_claim = volume.name in snapshot.claims
        claim = self._cluster.find(CLAIMS, snapshot.namespace, volume.name) if is_on_a_claim else None
        if (is_on_a_claim and not claim) or not self._certificates.authority:
            return None
        pods = await self._kube.list_as(Pod, PODS.url(snapshot.namespace)) if claim else []
        cache = find_cache_pod(pods, volume.name, volume.cache_pod)
        mounts = dict(cache.pod.sub_mounts)
        running_pod, cache_node = (cache.pod, cache.node) if cache.is_running else (None, None)
        task = replace(run.task, mount_path=cache.pod.mount_path, sub_mounts=mounts, cache_node=cache_node)
        if run.kind != RunKind.WATCH:  # which has its node already
            volume = await asyncio.to_thread(lifecycle.note_cache, self._database, run, task, running_pod)
        if time.monotonic() < self._requests_scratch_from:
            self._without_scratch_request.add(run.id)
        manifest = job_manifest(
            self._settings,
            self._certificates.authority,
            snapshot,
            volume,
            run,
            cache,
            one_node=claim is not None and is_on_one_node(claim),
            requests_scratch=run.id not in self._without_scratch_request,
        )
        try:
            job = await self._kube.request("POST", JOBS.url(snapshot.namespace), manifest)
        except KubeError as error:
            if self._make_way_for(snapshot.namespace, run, str(error)):
                return None
            if error.status in (400, 403, 422):
                return Outcome(fault="JobRefused", message=f"Kubernetes refused the Job: {error}")
            if error.status != 409:
                raise
            job = await self._kube.request("GET", JOBS.url(snapshot.namespace, run.job_name))
        self._cluster.see(JOBS, job)
        await asyncio.to_thread(lifecycle.note_job, self._database, run.id, KubeObject.model_validate(job).metadata.uid)
        log.info("started the Job %s/%s (%s)", snapshot.namespace, run.job_name, run.trigger)
        return None

    async def _check(self, snapshot: Snapshot, run: RunRow) -> Outcome | None:
        job = self._cluster.find(JOBS, snapshot.namespace, run.job_name)
        now = clock()
        if job is None:
            gone = await self._kube.unless_gone("GET", JOBS.url(snapshot.namespace, run.job_name)) is None
            return Outcome(interrupted=True, message="its Job was deleted") if gone else None
        ended = {condition.type for condition in job.status_as(JobStatus).conditions if condition.status == "True"}
        if ended & {"Failed", "FailureTarget", "Complete"}:
            return await self._end_without_result(snapshot.namespace, run)
        silence = _LONGEST_SILENCE if run.kind == RunKind.WATCH and run.ordered_at else _LOOK_INTO_AFTER
        # The distance is absolute, since the last look lies in the future once the clock has been set back.
        if now > run.heard_at + silence and abs(now - self._looked_into.get(run.id, 0)) > silence:
            self._looked_into[run.id] = now
            return await self._look_into(snapshot, run, now)
        return None

    async def _end_without_result(self, namespace: str, run: RunRow) -> Outcome:
        pods = await self._pods_of(namespace, run)
        for pod in pods:
            if pod.was_lost:
                return Outcome(fault="NodeLost", message=f"the node {pod.spec.node_name} has lost the Job's pod")
        cause = await self._diagnose(namespace, run, pods) or "its pod was stopped"
        return Outcome(fault="JobFailed", message=f"the Job ended without a result: {cause}")

    async def _look_into(self, snapshot: Snapshot, run: RunRow, now: int) -> Outcome | None:
        """For a Job that has not been heard from for a while."""
        namespace = snapshot.namespace
        pods = await self._pods_of(namespace, run)
        lost = [pod.spec.node_name for pod in pods if pod.is_unattended and now > run.heard_at + _NODES_ANSWER_WITHIN]
        node_lost = Cause("NodeLost", f"the node {lost[0]} does not answer") if lost else None
        if run.ordered_at:
            if node_lost:
                return Outcome(fault=node_lost.reason, message=node_lost.message)
            if now > run.heard_at + _LONGEST_SILENCE:
                return Outcome(fault="JobFailed", message="the Job has been silent for 10 minutes; check the volume")
            return None
        # It is left to wait for a while, so that it starts as soon as it can.
        reason, cause = node_lost or Cause("JobCannotStart", await self._diagnose(namespace, run, pods))
        if await self._drop_scratch_request(snapshot, run, cause):
            return None
        if cause and not self._make_way_for(namespace, run, cause):
            self.obstacles[run.id] = Cause(reason, f"the Job {run.job_name} cannot start: {cause}")
        if any(pod.unschedulable for pod in pods) and run.activity != lifecycle.WAITING_FOR_A_NODE:
            await asyncio.to_thread(lifecycle.note_unschedulable, self._database, run.id)
        if now > run.started_at + _LONGEST_START:
            return Outcome(fault=reason, message=cause or "its pod did not ask for its order in 5 minutes")
        return None

    async def _drop_scratch_request(self, snapshot: Snapshot, run: RunRow, cause: str) -> bool:
        """Replace a Job that cannot start because of the default request for ephemeral storage, and return whether so.

        A ResourceQuota, a LimitRange or the node may refuse it, and a purge without the request is better than none.
        """
        is_requested = not (snapshot.policy.job.resources or run.kind == RunKind.WATCH)
        if not is_requested or run.id in self._without_scratch_request or EPHEMERAL_STORAGE not in cause:
            return False
        log.warning("replacing the Job %s/%s without its request: %s", snapshot.namespace, run.job_name, cause)
        self._requests_scratch_from = time.monotonic() + _SECONDS_WITHOUT_SCRATCH_REQUEST
        await asyncio.to_thread(lifecycle.replace_job, self._database, snapshot.mutex, run.id)
        return True

    async def _pods_of(self, namespace: str, run: RunRow) -> list[Pod]:
        selector = f"{JOB_NAME_LABEL}={run.job_name}"
        return await self._kube.list_as(Pod, PODS.url(namespace), labelSelector=selector)

    async def _diagnose(self, namespace: str, run: RunRow, pods: list[Pod]) -> str:
        for cause in (pod.trouble for pod in pods if pod.trouble):
            return cause
        for name in [pod.metadata.name for pod in pods[:3]] or [run.job_name]:
            about_it = f"involvedObject.name={name},type=Warning"
            warnings = await self._kube.list_as(Event, EVENTS.url(namespace), fieldSelector=about_it)
            if warnings:
                return f"{warnings[-1].reason}: {warnings[-1].message}"
        return ""
