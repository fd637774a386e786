"""Runs kopf, and starts it anew when it ends, as it does on any error of a watch but 410."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from typing import Any

import kopf

from lotkeeper.kube.kubeconfig import Access

Registrar = Callable[[kopf.OperatorRegistry, kopf.OperatorSettings], None]

_PAUSE_SECONDS = 1

log = logging.getLogger(__name__)


class KopfRunner:
    def __init__(self, identity: str, namespaces: Sequence[str]) -> None:
        self._identity = identity
        self._namespaces = namespaces
        self._restart = asyncio.Event()

    def restart(self) -> None:
        """The watches then begin with a new list."""
        self._restart.set()

    async def run(self, registrars: Sequence[Registrar], on_start: Callable[[], None]) -> None:
        """Until it is cancelled. kopf has taken over SIGTERM and SIGINT each time that it calls `on_start`."""
        while True:
            self._restart.clear()
            # Not kopf.operator, which would cancel our own tasks as it ends.
            tasks = [*await self._spawn(registrars), asyncio.create_task(self._restart.wait())]
            on_start()
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                # When one watch fails, kopf leaves the others running.
                await _end([task for task in asyncio.all_tasks() if task.get_name().startswith("watcher for ")])
                results = await _end(tasks)
            for error in (result for result in results if isinstance(result, Exception)):
                log.warning("the watches have ended, and start anew: %s", error)
            await asyncio.sleep(_PAUSE_SECONDS)

    async def _spawn(self, registrars: Sequence[Registrar]) -> list[asyncio.Task[Any]]:
        registry = kopf.OperatorRegistry()
        settings = kopf.OperatorSettings()
        settings.process.ultimate_exiting_timeout = None  # else it kills the process ten minutes after its end
        kopf.on.login(registry=registry)(_log_in)
        for register in registrars:
            register(registry, settings)
        # Standalone, because a replica that kopf's peering pauses would answer admission from frozen state.
        tasks = await kopf.spawn_tasks(
            registry=registry,
            settings=settings,
            identity=self._identity,  # type: ignore[arg-type]
            standalone=True,
            clusterwide=not self._namespaces,
            namespaces=self._namespaces,
        )
        return list(tasks)


async def _end(tasks: list[asyncio.Task[Any]]) -> list[object]:
    for task in tasks:
        task.cancel()
    return list(await asyncio.gather(*tasks, return_exceptions=True))


def _log_in(**_: Any) -> kopf.ConnectionInfo:
    """kopf's own login merges kubeconfigs differently, and could watch one cluster while we write to another."""
    access = Access()
    scheme, _space, token = access.headers().get("Authorization", "").partition(" ")
    return kopf.ConnectionInfo(
        server=access.server,
        ca_path=access.configuration.ssl_ca_cert,
        insecure=not access.configuration.verify_ssl,
        scheme=scheme or None,
        token=token or None,
        certificate_path=access.configuration.cert_file,
        private_key_path=access.configuration.key_file,
    )
