"""Leadership by a Lease. Every replica watches and admits; only the leader writes.

The guarantee: a replica stops leading before another starts, unless it is frozen or very slow. It holds because:

- The Lease is replaced under its resourceVersion, so of two replicas that try at once, one fails.
- No two clocks are compared. A replica takes over once it has itself seen the Lease unchanged for 12 s, and a leader
  gives up at its first poll that ends 8 s or more after it asked for its last renewal.

A frozen leader may wake and act before it notices, so nothing that deletes files relies on there being one leader: runs
and batches are kept apart in SQL.

The kubernetes package has an election too. It times the Lease by the wall clock, goes on leading for as long as a
renewal hangs, and never releases the Lease, so that each restart would leave the cluster without a leader for 12 s.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from datetime import UTC, datetime

from lotkeeper.kube.cache import ObjectCache
from lotkeeper.kube.client import KubeClient, KubeError
from lotkeeper.kube.objects import Lease
from lotkeeper.kube.resource_types import LEASES

_LEASE_SECONDS = 12
_GIVE_UP_SECONDS = 8  # a leader that cannot renew stops well before another may start
_POLL_SECONDS = 1.5

log = logging.getLogger(__name__)


class Election:
    def __init__(self, kube: KubeClient, cache: ObjectCache, *, namespace: str, name: str, identity: str) -> None:
        """Each poll of the Lease also tells the cache whether the API server is within reach."""
        self._kube = kube
        self._cache = cache
        self._namespace = namespace
        self._name = name
        self._identity = identity
        self._url = LEASES.url(namespace, name)
        self._seen_version = ""
        self._seen_at = 0.0
        self._renewed = 0.0

    async def run(self, lead: Callable[[], Coroutine[None, None, None]]) -> None:
        """Runs `lead` whenever this replica holds the lease."""
        try:
            while True:
                while not await self._try():  # noqa: ASYNC110 (it polls the API server)
                    await asyncio.sleep(_POLL_SECONDS)
                log.info("leading as %s", self._identity)
                await self._lead_while_held(lead)
                log.warning("no longer leading")
        finally:
            await self._release()

    async def _lead_while_held(self, lead: Callable[[], Coroutine[None, None, None]]) -> None:
        async with asyncio.TaskGroup() as tasks:
            leading = tasks.create_task(lead())
            while time.monotonic() < self._renewed + _GIVE_UP_SECONDS:
                await asyncio.sleep(_POLL_SECONDS)
                await self._try()
            leading.cancel()

    async def _try(self) -> bool:
        asked = time.monotonic()
        try:
            async with asyncio.timeout(2):
                held = await self._take_or_renew(asked)
        except (KubeError, TimeoutError) as error:
            if getattr(error, "status", 0) != 409:
                log.warning("cannot reach the lease: %s", error or "it timed out")
                self._cache.may_be_stale.set()
            return False
        self._cache.last_contact = asked
        self._renewed = asked if held else 0
        return held

    async def _take_or_renew(self, now: float) -> bool:
        body = await self._kube.unless_gone("GET", self._url)
        renew_time = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        ours = {"holderIdentity": self._identity, "leaseDurationSeconds": _LEASE_SECONDS, "renewTime": renew_time}
        if body is None:
            await self._kube.request(
                "POST", LEASES.url(self._namespace), {"metadata": {"name": self._name}, "spec": ours}
            )
            return True
        lease = Lease.model_validate(body)
        if lease.metadata.resource_version != self._seen_version:
            self._seen_version = lease.metadata.resource_version
            self._seen_at = now
        if lease.spec.holder_identity not in ("", self._identity) and now < self._seen_at + _LEASE_SECONDS:
            return False
        await self._kube.request("PUT", self._url, body | {"spec": ours})
        return True

    async def _release(self) -> None:
        holder = "/spec/holderIdentity"
        with suppress(KubeError, TimeoutError):
            async with asyncio.timeout(2):
                test = {"op": "test", "path": holder, "value": self._identity}
                await self._kube.patch(self._url, [test, {"op": "remove", "path": holder}])
