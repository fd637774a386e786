"""Feeds the cache from kopf's watches, and checks it against full lists."""

import asyncio
import itertools
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import kopf

from lotkeeper.jsontypes import Json
from lotkeeper.kube.cache import ObjectCache, ObjectVersion
from lotkeeper.kube.client import KubeClient, KubeError
from lotkeeper.kube.objects import KubeObject, ListPage
from lotkeeper.kube.resource_types import ResourceType

_CHECK_SECONDS = 60
_STALL_SECONDS = 3

log = logging.getLogger(__name__)


class _WentBack(Exception):
    """The API server has an older state than it has shown before, as after a restore of etcd."""


class Watcher:
    def __init__(
        self,
        kube: KubeClient,
        cache: ObjectCache,
        watched: Mapping[ResourceType, str],
        namespaces: Sequence[str],
        restart_watches: Callable[[], None],
    ) -> None:
        """`watched` has a label selector for each type, which may be empty."""
        self._watched = watched
        self._kube = kube
        self._cache = cache
        self._namespaces = list(namespaces) or [""]
        self._last_event = time.monotonic()
        self._relisted_at = 0.0
        self._restart_watches = restart_watches
        self._revision = 0

    def register(self, registry: kopf.OperatorRegistry, settings: kopf.OperatorSettings) -> None:
        """Only `on.event`: kopf's other handlers write to every object, and its indices load in quadratic time."""
        self._relisted_at = time.monotonic()
        self._cache.may_be_stale.set()  # if kopf has ended before, nothing was watched meanwhile
        settings.watching.server_timeout = 300
        settings.watching.client_timeout = 330
        settings.watching.connect_timeout = 10
        settings.watching.chunk_size = 500
        settings.queueing.idle_timeout = 0.1  # each object's worker holds on to its last event until then
        # kopf ends when its retries do, but admission should be back the moment that the API server is.
        settings.networking.error_backoffs = itertools.repeat(1)
        settings.posting.enabled = False
        settings.scanning.disabled = True
        for kind, selector in self._watched.items():
            if selector:
                group, _, version = kind.api_version.rpartition("/")
                settings.watching.label_selectors[group, version, kind.plural] = selector
            kopf.on.event(kind.api_version, kind.plural, id=kind.plural, param=kind, registry=registry)(self._on_event)

    async def _on_event(self, *, event: kopf.RawEvent, param: Any = None, **_: Any) -> None:
        body: Json = dict(event["object"])
        self._last_event = time.monotonic()
        if event["type"] == "DELETED":
            metadata = KubeObject.model_validate(body).metadata
            self._cache.forget(param, metadata.namespace, metadata.name, metadata.uid)
            return
        if event["type"] is None:  # kopf lists anew after a gap, and never tells what was deleted in it
            self._relisted_at = self._last_event
            self._cache.may_be_stale.set()
        self._cache.see(param, body)

    async def await_resources(self) -> None:
        """kopf looks for the resources only once, and Helm may still be creating their definitions."""
        while True:
            try:
                for kind in self._watched:
                    await self._kube.request("GET", kind.url(self._namespaces[0]), query={"limit": "1"})
                return
            except KubeError as error:
                log.warning("waiting for the resources to be served: %s", error)
                await asyncio.sleep(1)

    async def keep_checking(self) -> None:
        cache = self._cache
        while True:
            began = time.monotonic()
            try:
                await self._check_revision()
                for kind in self._watched:
                    for namespace in self._namespaces:
                        await self._check(kind, namespace)
            except _WentBack:
                log.warning("the cluster's state has gone back in time; loading it anew")
                self._revision = 0
                cache.clear()
                self._restart_watches()
                continue
            except KubeError as error:
                log.warning("cannot list the resources: %s", error)
                cache.may_be_stale.set()
                await asyncio.sleep(1)
                continue
            if cache.loaded and self._relisted_at > began:
                continue
            cache.loaded = True
            cache.may_be_stale.clear()
            cache.changed.set()
            cache.drop_old_tombstones()
            with suppress(TimeoutError):
                async with asyncio.timeout(_CHECK_SECONDS):
                    await cache.may_be_stale.wait()

    async def _check_revision(self) -> None:
        """A watch that asks for a revision which is yet to come again stays open, and tells nothing."""
        url = next(iter(self._watched)).url(self._namespaces[0])
        page = ListPage.model_validate(await self._kube.request("GET", url, query={"limit": "1"}))
        if int(page.metadata.resource_version) < self._revision:
            raise _WentBack
        self._revision = int(page.metadata.resource_version)

    async def _check(self, kind: ResourceType, namespace: str) -> None:
        cache = self._cache
        url = kind.url(namespace)
        selector = self._watched[kind]
        query = {"labelSelector": selector} if selector else {}
        vanished = {known.uid: known for known in cache.all(kind) if namespace in ("", known.namespace)}
        unseen = []
        async for metadata in self._kube.list_metadata(url, **query):
            listed = ObjectVersion.of(metadata)
            if (known := vanished.pop(metadata.uid, None)) and listed.version < known.version:
                raise _WentBack
            if not cache.has_seen(kind, listed):
                unseen.append(listed)
        for known in vanished.values():
            cache.forget(kind, known.namespace, known.name, known.uid)
        waiting_since = time.monotonic()
        while unseen := [listed for listed in unseen if not cache.has_seen(kind, listed)]:
            has_stalled = time.monotonic() > max(self._last_event, waiting_since) + _STALL_SECONDS
            if has_stalled or time.monotonic() > waiting_since + _CHECK_SECONDS:
                log.warning("the watch on %s is behind; listing them", kind.plural)
                async for item in self._kube.items(url, **query):
                    cache.see(kind, item)
                return
            await asyncio.sleep(0.2)
