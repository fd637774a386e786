"""Knows where watches may run: beside a running pod that writes to the claim, unless another Job needs their place.

The same pods tell which claims are being served. A cluster has many more pods than caches. So only the metadata of
running pods is watched, only while some policy watches or has a URL, and a pod is read only when it starts in such a
policy's namespace.
"""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lotkeeper.clock import clock
from lotkeeper.controller.job_identity import POLICY_LABEL
from lotkeeper.controller.reconcile.cache_pod import claims_served_by, claims_written_by
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.kube.client import KubeClient, KubeError, MetadataEvent
from lotkeeper.kube.objects import ListPage
from lotkeeper.kube.pods import Pod
from lotkeeper.kube.resource_types import PODS
from lotkeeper.lots.times import MINUTE

_RUNNING = "status.phase=Running"
_NOT_OURS = f"!{POLICY_LABEL}"
_GIVE_WAY_FOR = MINUTE
_RETRY_SECONDS = 5

log = logging.getLogger(__name__)


class _PodOnClaims(NamedTuple):
    node: str
    written: frozenset[str]
    served: frozenset[str]


class WatchPlaces:
    def __init__(self, kube: KubeClient, cluster: ClusterState, namespaces: Sequence[str]) -> None:
        """`namespaces` is empty for all."""
        self._kube = kube
        self._cluster = cluster
        self._is_wanted = {scope: asyncio.Event() for scope in namespaces or [""]}
        self._pods: dict[str, dict[str, _PodOnClaims]] = {}  # by namespace, and then by the pod's uid
        self._giving_way_until: dict[str, int] = {}  # by namespace
        self._reading = asyncio.Lock()  # so that a list never undoes a later event

    async def nodes(self, namespace: str, claims: Iterable[str]) -> dict[str, frozenset[str]] | None:
        """By claim. None if the pods cannot be listed."""
        if self.giving_way_until(namespace) > clock():
            return {}
        if (pods := await self._pods_in(namespace)) is None:
            return None
        return {claim: frozenset(each.node for each in pods if claim in each.written) for claim in claims}

    async def served_claims(self, namespace: str) -> frozenset[str] | None:
        """None if the pods cannot be listed."""
        pods = await self._pods_in(namespace)
        return None if pods is None else frozenset(claim for each in pods for claim in each.served)

    async def _pods_in(self, namespace: str) -> list[_PodOnClaims] | None:
        if namespace not in self._pods:
            try:
                await self._list(namespace)
            except KubeError as error:
                log.warning("cannot list the pods of %s: %s", namespace, error)
                return None
        self._is_wanted[namespace if namespace in self._is_wanted else ""].set()
        return list(self._pods[namespace].values())

    def give_way(self, namespace: str) -> None:
        """Ends the namespace's watches for a while, since they all count against its ResourceQuotas."""
        is_news = self.giving_way_until(namespace) <= clock()
        self._giving_way_until[namespace] = clock() + _GIVE_WAY_FOR
        for watched in self._cluster.policies_in(namespace) if is_news else ():
            watched.pass_is_due.set()

    def giving_way_until(self, namespace: str) -> int:
        if self._giving_way_until.get(namespace, 0) > clock() + _GIVE_WAY_FOR:  # The clock was set back.
            del self._giving_way_until[namespace]
        return self._giving_way_until.get(namespace, 0)

    async def follow(self) -> None:
        await asyncio.gather(*map(self._follow, self._is_wanted))

    async def _follow(self, scope: str) -> None:
        while True:
            await self._is_wanted[scope].wait()
            try:
                await self._watch_while_wanted(scope)
                self._is_wanted[scope].clear()
            except Exception as error:  # scans and purges must go on without it
                log.warning("cannot watch the pods: %s", error, exc_info=not isinstance(error, KubeError))
                await asyncio.sleep(_RETRY_SECONDS)

    async def _watch_while_wanted(self, scope: str) -> None:
        url = PODS.url(scope)
        page = ListPage.model_validate(await self._kube.request("GET", url, query={"limit": "1"}))
        version = page.metadata.resource_version
        for namespace in self._still_wanted(scope):
            await self._list(namespace)
        while self._still_wanted(scope):
            async for event in self._kube.watch_metadata(url, version, fieldSelector=_RUNNING, labelSelector=_NOT_OURS):
                version = event.metadata.resource_version
                await self._take_in(event)
            await asyncio.sleep(1)  # in case a proxy ends each watch at once

    def _still_wanted(self, scope: str) -> list[str]:
        """Forgets the namespaces in which no policy needs them any more."""
        for namespace in list(self._pods):
            specs = filter(None, (each.spec for each in self._cluster.policies_in(namespace)))
            if not any(spec.scan.watches or spec.volumes.url for spec in specs):
                del self._pods[namespace]
        return [namespace for namespace in self._pods if scope in ("", namespace)]

    async def _list(self, namespace: str) -> None:
        async with self._reading:
            self._replace(namespace, await self._read(namespace, _RUNNING))

    async def _take_in(self, event: MetadataEvent) -> None:
        pod = event.metadata
        async with self._reading:
            if (pods := self._pods.get(pod.namespace)) is None:
                return
            if event.type == "DELETED" or pod.deleting:
                self._replace(pod.namespace, {uid: each for uid, each in pods.items() if uid != pod.uid})
            elif event.type == "ADDED":
                started = await self._read(pod.namespace, f"{_RUNNING},metadata.name={pod.name}")
                self._replace(pod.namespace, pods | started)

    async def _read(self, namespace: str, fields: str) -> dict[str, _PodOnClaims]:
        pods = {}
        async for item in self._kube.items(PODS.url(namespace), fieldSelector=fields, labelSelector=_NOT_OURS):
            pod = Pod.model_validate(item)
            written, served = claims_written_by(pod), claims_served_by(pod)
            if pod.spec.node_name and not pod.metadata.deleting and (written or served):
                pods[pod.metadata.uid] = _PodOnClaims(pod.spec.node_name, written, served)
        return pods

    def _replace(self, namespace: str, pods: dict[str, _PodOnClaims]) -> None:
        before = self._pods.get(namespace, {})
        self._pods[namespace] = pods
        changed = {*before.values()} ^ {*pods.values()}
        for claim in {claim for each in changed for claim in each.written | each.served}:
            self._cluster.wake_for_claim(namespace, claim)
