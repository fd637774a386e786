"""Leadership by a Lease. Every replica watches and admits; only the leader writes."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from datetime import UTC, datetime

from lotkeeper.controller import metrics
from lotkeeper.controller.kube import LEASES, KubeClient, KubeError
from lotkeeper.controller.settings import Settings
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.jsontypes import Json

_LEASE_SECONDS = 12
_GIVE_UP_SECONDS = 8  # a leader that cannot renew stops well before another may start
_POLL_SECONDS = 1.5

log = logging.getLogger(__name__)


class Election:
    def __init__(self, kube: KubeClient, cluster: ClusterState, settings: Settings) -> None:
        self._kube, self._cluster, self._settings = kube, cluster, settings
        self._url = LEASES.url(settings.namespace, settings.name)
        # Replicas' clocks may differ, so a lease has run out once it was seen unchanged for its duration.
        self._seen: tuple[str, float] = ("", 0)
        self._renewed = 0.0

    async def run(self, lead: Callable[[], Coroutine[None, None, None]]) -> None:
        """Runs `lead` whenever this replica holds the lease."""
        try:
            while True:
                while not await self._try():  # noqa: ASYNC110 (it polls the API server)
                    await asyncio.sleep(_POLL_SECONDS)
                log.info("leading as %s", self._settings.identity)
                await self._lead_while_held(lead)
                log.warning("no longer leading")
        finally:
            await self._release()

    async def _lead_while_held(self, lead: Callable[[], Coroutine[None, None, None]]) -> None:
        with metrics.LEADER.track_inprogress():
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
                self._cluster.may_be_stale.set()
            return False
        self._cluster.last_contact, self._renewed = asked, asked if held else 0
        return held

    async def _take_or_renew(self, now: float) -> bool:
        settings = self._settings
        lease = await self._kube.unless_gone("GET", self._url)
        stamp = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        ours: Json = {"holderIdentity": settings.identity, "leaseDurationSeconds": _LEASE_SECONDS, "renewTime": stamp}
        if lease is None:
            await self._kube.request(
                "POST", LEASES.url(settings.namespace), {"metadata": {"name": settings.name}, "spec": ours}
            )
            return True
        if self._seen[0] != lease["metadata"]["resourceVersion"]:
            self._seen = lease["metadata"]["resourceVersion"], now
        holder = lease.get("spec", {}).get("holderIdentity")
        if holder and holder != settings.identity and now < self._seen[1] + _LEASE_SECONDS:
            return False
        await self._kube.request("PUT", self._url, lease | {"spec": ours})
        return True

    async def _release(self) -> None:
        holder = "/spec/holderIdentity"
        with suppress(KubeError, TimeoutError):
            async with asyncio.timeout(2):
                test = {"op": "test", "path": holder, "value": self._settings.identity}
                await self._kube.patch(self._url, [test, {"op": "remove", "path": holder}])
