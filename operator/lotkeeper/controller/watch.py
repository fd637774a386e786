"""Feeds the picture of the cluster from kopf's watches, and checks it against full lists."""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import kopf

from lotkeeper.controller.job_identity import JOB_SELECTOR
from lotkeeper.controller.kube import JOBS, METADATA_ONLY, KubeClient, KubeError, ResourceType
from lotkeeper.controller.state.cluster import WATCHED, ClusterState
from lotkeeper.jsontypes import Json

_CHECK_SECONDS = 60
_STALL_SECONDS = 3

log = logging.getLogger(__name__)


class Watcher:
    def __init__(self, kube: KubeClient, cluster: ClusterState, namespaces: Sequence[str]) -> None:
        self._kube, self._cluster = kube, cluster
        self._namespaces = list(namespaces) or [""]
        self._last_event = time.monotonic()
        self._relisted_at = 0.0

    def register(self, registry: kopf.OperatorRegistry, settings: kopf.OperatorSettings) -> None:
        """Only `on.event`: kopf's other handlers write to every object, and its indices load in quadratic time."""
        settings.watching.label_selectors["batch", "v1", JOBS.plural] = JOB_SELECTOR
        settings.watching.server_timeout, settings.watching.client_timeout = 300, 330
        settings.watching.connect_timeout, settings.watching.chunk_size = 10, 500
        settings.queueing.idle_timeout = 0.1  # each object's worker holds on to its last event until then
        settings.networking.error_backoffs = _EverySecond()
        settings.posting.enabled, settings.scanning.disabled = False, True
        for kind in WATCHED:
            kopf.on.event(kind.api_version, kind.plural, id=kind.plural, param=kind, registry=registry)(self._on_event)

    async def _on_event(self, *, event: kopf.RawEvent, param: Any = None, **_: Any) -> None:
        body: Json = dict(event["object"])
        metadata, self._last_event = body["metadata"], time.monotonic()
        if event["type"] == "DELETED":
            self._cluster.forget(param, metadata["namespace"], metadata["name"], metadata["uid"])
            return
        if event["type"] is None:  # kopf lists anew after a gap, and never tells what was deleted in it
            self._relisted_at = self._last_event
            self._cluster.may_be_stale.set()
        self._cluster.see(param, body)

    async def await_resources(self) -> None:
        """kopf looks for the resources only once, and Helm may still be creating their definitions."""
        while True:
            try:
                for kind in WATCHED:
                    await self._kube.request("GET", kind.url(self._namespaces[0]), query={"limit": "1"})
                return
            except KubeError as error:
                log.warning("waiting for the resources to be served: %s", error)
                await asyncio.sleep(1)

    async def keep_checking(self) -> None:
        cluster = self._cluster
        while True:
            began = time.monotonic()
            try:
                for kind in WATCHED:
                    for namespace in self._namespaces:
                        await self._check(kind, namespace)
            except KubeError as error:
                log.warning("cannot list the resources: %s", error)
                cluster.may_be_stale.set()
                await asyncio.sleep(1)
                continue
            if cluster.loaded and self._relisted_at > began:
                continue
            cluster.loaded = True
            cluster.may_be_stale.clear()
            cluster.changed.set()
            cluster.drop_old_tombstones()
            with suppress(TimeoutError):
                await asyncio.wait_for(cluster.may_be_stale.wait(), _CHECK_SECONDS)

    async def _check(self, kind: ResourceType, namespace: str) -> None:
        cluster, url = self._cluster, kind.url(namespace)
        query = {"labelSelector": JOB_SELECTOR} if kind == JOBS else {}
        vanished = {known.uid: known for known in cluster.all(kind) if namespace in ("", known.namespace)}
        unseen = []
        async for item in self._kube.items(url, METADATA_ONLY, **query):
            vanished.pop(item["metadata"]["uid"], None)
            if not cluster.has_seen(kind, item["metadata"]):
                unseen.append({key: item["metadata"][key] for key in ("namespace", "name", "uid", "resourceVersion")})
        for known in vanished.values():
            cluster.forget(kind, known.namespace, known.name, known.uid)
        waiting_since = time.monotonic()
        while unseen := [metadata for metadata in unseen if not cluster.has_seen(kind, metadata)]:
            if time.monotonic() > max(self._last_event, waiting_since) + _STALL_SECONDS or (
                time.monotonic() > waiting_since + _CHECK_SECONDS
            ):
                log.warning("the watch on %s is behind; listing them", kind.plural)
                async for item in self._kube.items(url, **query):
                    cluster.see(kind, item)
                return
            await asyncio.sleep(0.2)


class _EverySecond:
    """kopf ends when its retries do, but admission should be back the moment that the API server is."""

    def __iter__(self) -> "_EverySecond":
        return self

    def __next__(self) -> float:
        return 1
