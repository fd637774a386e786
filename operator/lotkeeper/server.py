"""The operator process: puts the parts together, serves them, and shuts down without dropping a request."""

import asyncio
import logging
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from ssl import SSLContext

import kopf
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from lotkeeper.api.app import Api
from lotkeeper.controller import metrics
from lotkeeper.controller.admission.bookings import Bookings
from lotkeeper.controller.admission.webhooks import Webhooks
from lotkeeper.controller.reconcile.loops import Reconciler
from lotkeeper.controller.reconcile.services import Services
from lotkeeper.controller.reconcile.state_metrics import StateCollector
from lotkeeper.controller.settings import Settings
from lotkeeper.controller.state.cluster import WATCHED, ClusterState
from lotkeeper.errors import UserError
from lotkeeper.kube.certificates import Certificates
from lotkeeper.kube.client import KubeClient
from lotkeeper.kube.kopf_runner import KopfRunner
from lotkeeper.kube.kubeconfig import Access
from lotkeeper.kube.leadership import Election
from lotkeeper.kube.reviews import AccessReviewer
from lotkeeper.kube.watches import Watcher
from lotkeeper.store.database import Database, DatabaseUnavailable
from lotkeeper.store.schema import migrate

_DRAIN_SECONDS = 5  # for the Service to stop sending requests here
_SCHEMA_SECONDS = 5

log = logging.getLogger(__name__)


def run(settings: Settings, *, json_logs: bool) -> None:
    kopf.configure(log_format=kopf.LogFormat.JSON if json_logs else kopf.LogFormat.FULL)
    for chatty in ("kopf.objects", "kopf.activities", "alembic"):  # a line for every object and event
        logging.getLogger(chatty).setLevel(logging.WARNING if chatty != "kopf.objects" else logging.CRITICAL)
    # A thread that works on a report would keep a webhook waiting for 5 ms at each of its steps.
    sys.setswitchinterval(0.0005)
    try:
        asyncio.run(_serve(settings))
    except* UserError as errors:
        raise errors.exceptions[0] from None


async def _serve(settings: Settings) -> None:
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(12))
    access = Access()
    if access.impersonation:
        raise UserError("the operator's watches cannot act `as` another user; give it a kubeconfig of its own")
    kube = KubeClient(access)
    database = Database(settings.database_url)
    try:
        await _Operator(
            Services(
                settings, kube, ClusterState(kube.clock_check), database, Certificates(kube, settings.certificate())
            )
        ).run()
    finally:
        await kube.close()


class _Operator:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._settings = services.settings
        kube = services.kube
        cluster = services.cluster
        database = services.database
        reviewer = AccessReviewer(kube)
        self._kopf = KopfRunner(self._settings.identity, self._settings.namespaces)
        self._watcher = Watcher(kube, cluster, WATCHED, self._settings.namespaces, self._kopf.restart)
        self._webhooks = Webhooks(kube, cluster, reviewer, Bookings(database if self._settings.has_peers else None))
        self._api = Api(cluster, reviewer, database)
        self._reconciler = Reconciler(services)
        self._election = Election(
            kube,
            cluster,
            namespace=self._settings.namespace,
            name=self._settings.name,
            identity=self._settings.identity,
        )
        self._stopping = asyncio.Event()
        metrics.CERTIFICATE_START.set_function(lambda: services.certificates.starts_at)
        metrics.CERTIFICATE_EXPIRY.set_function(lambda: services.certificates.expires_at)
        metrics.REGISTRY.register(StateCollector(self._reconciler.state))

    async def run(self) -> None:
        services = self._services
        settings = self._settings
        async with AsyncExitStack() as listeners, asyncio.TaskGroup() as tasks:
            await self._listen(listeners, self._health(), settings.health_port, None)
            await self._migrate()
            await self._listen(
                listeners, self._webhooks.application(), settings.webhook_port, services.certificates.tls
            )
            await self._listen(listeners, self._api.application(), settings.api_port, services.certificates.tls)
            await self._watcher.await_resources()
            registrars = (self._watcher.register, self._webhooks.register)
            watching = tasks.create_task(self._kopf.run(registrars, self._stop_on_signals))
            election = tasks.create_task(self._election.run(self._reconciler.lead))
            background = (self._watcher.keep_checking(), services.certificates.keep_fresh(), self._keep_schema())
            others = [tasks.create_task(loop) for loop in background]
            await self._stopping.wait()
            log.info("shutting down")
            election.cancel()
            await asyncio.sleep(_DRAIN_SECONDS)
            await listeners.aclose()
            for task in (*others, watching):
                task.cancel()

    def _stop_on_signals(self) -> None:
        """In place of kopf's handlers, which would stop the watches at once."""
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stopping.set)

    async def _migrate(self) -> None:
        try:
            await asyncio.to_thread(migrate, self._services.database)
        except DatabaseUnavailable as error:
            log.warning("admission goes on, and purges wait: %s", error)

    async def _keep_schema(self) -> None:
        """A database may come back empty."""
        while True:
            await asyncio.sleep(_SCHEMA_SECONDS)
            await self._migrate()

    async def _listen(
        self, stack: AsyncExitStack, application: web.Application, port: int, tls: SSLContext | None
    ) -> None:
        async def hang_up_when_stopping(_: web.Request, response: web.StreamResponse) -> None:
            if self._stopping.is_set():  # so that the caller's next request goes to another replica
                response.force_close()
                response.headers["Connection"] = "close"

        application.on_response_prepare.append(hang_up_when_stopping)
        # A path may be long, and so may the token of a user with many groups.
        runner = web.AppRunner(
            application, access_log=None, shutdown_timeout=5, max_line_size=2**16, max_field_size=2**16
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        try:
            await web.TCPSite(runner, self._settings.bind_address or None, port, ssl_context=tls).start()
        except OSError as error:
            raise UserError(f"cannot listen on port {port} ({error.strerror}); choose another") from None

    def _health(self) -> web.Application:
        async def alive(_: web.Request) -> web.Response:
            return web.Response(text="ok")

        async def ready(_: web.Request) -> web.Response:
            # Not the database: admission needs none.
            if not self._webhooks.is_serving or not self._services.certificates.authority:
                raise web.HTTPServiceUnavailable(text="loading the lots, or waiting for the certificate")
            return web.Response(text="ok")

        async def scrape(_: web.Request) -> web.Response:
            return web.Response(body=generate_latest(metrics.REGISTRY), headers={"Content-Type": CONTENT_TYPE_LATEST})

        application = web.Application()
        application.add_routes([web.get("/healthz", alive), web.get("/readyz", ready), web.get("/metrics", scrape)])
        return application
