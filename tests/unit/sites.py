"""Stages that are each other's peers. Each has the operator's API on loopback, and a web server on its volumes."""

import asyncio
import json
import secrets
import ssl
import threading
from datetime import UTC, datetime, timedelta

from aiohttp import web

from lotkeeper import Client
from lotkeeper.api.app import Api
from lotkeeper.keeper.queries.peers import peers_of
from lotkeeper.keeper.runs.outcomes import outcome_of
from lotkeeper.keeper.runs.requests import HarvestRequest, enqueue_harvests
from lotkeeper.kube import x509
from lotkeeper.kube.objects import UserInfo
from lotkeeper.store import listings, peers
from tests.builders import manifest
from tests.unit.copying import copying
from tests.unit.stage import ADMINISTRATOR, Stage


class _OnePolicy:
    """Stands for the cluster: its one policy, and its one token."""

    loaded = True

    def __init__(self, site):
        self._site, self.policies = site, {("space", "cache"): self}

    def snapshot(self, _):
        return self._site.snapshot

    async def identify(self, token, audience=None):
        return UserInfo(username="peer") if token == self._site.token else None

    async def allows(self, *_, **__):
        return self._site.is_readable


class Site(Stage):
    def __init__(self, name, database, parent, volumes=("cache-0",)):
        (parent := parent / name).mkdir()
        self.name, self.token, self.is_readable = name, secrets.token_hex(8), True
        self.meddle = None  # takes a request and the JSON of its answer, and may change that or give another response
        self.requests = []
        self._peers = []
        tls = x509.renewed({}, ["127.0.0.1"], timedelta(days=1), datetime.now(UTC))
        self.ca = tls["ca.crt"].decode()
        (parent / "ca.crt").write_text(self.ca), (parent / "pair").write_bytes(tls["tls.key"] + tls["tls.crt"])
        self._loop = asyncio.new_event_loop()
        self._serving = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._serving.start()
        port = self._wait_for(self._serve(database, parent, volumes))
        self.url = f"https://127.0.0.1:{port}"
        self.api = Client(self.url, "space", "cache", token=self.token, ca_file=parent / "ca.crt")
        self._volumes = volumes
        super().__init__(database, parent, self.policy() if volumes else copying(), volumes=volumes, uid=name)

    def _wait_for(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    async def _serve(self, database, parent, volumes):
        @web.middleware
        async def meddled_with(request, handler):
            self.requests.append(request)
            response = await handler(request)
            if not self.meddle:
                return response
            answer = json.loads(response.body) if getattr(response, "body", None) else None
            if (other := self.meddle(request, answer)) is not None:
                return other
            return response if answer is None else web.json_response(answer, status=response.status)

        async def serve_file(request):
            return web.FileResponse(parent / request.match_info["path"])

        cluster = _OnePolicy(self)
        application = Api(cluster, cluster, database).application()
        application.middlewares.insert(0, meddled_with)
        application.router.add_get("/served/{path:(?s:.*)}", serve_file)
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls.load_cert_chain(parent / "pair")
        self._runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, ssl_context=tls).start()
        return self._runner.addresses[0][1]

    def stop(self):
        if self._runner.sites:
            self._wait_for(self._runner.cleanup())

    def close(self):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._serving.join()
        self._loop.close()

    @property
    def served_at(self):
        return f"{self.url}/served"

    def policy(self, **spec):
        """With its peers so far."""
        spec = {"peers": self._peers, **spec}
        if not self._volumes:
            return manifest("LotPolicy", "cache", spec)
        policy = copying(**spec)
        policy["spec"]["volumes"] |= {"claimNames": list(self._volumes), "url": f"{self.served_at}/{{volume}}"}
        return policy

    def peer_with(self, *others, **fields):
        """In the place of its peers so far."""
        place = {"namespace": "space", "policy": "cache"}
        self._peers = [
            {"name": each.name, "url": each.url, **place, "secretName": each.name} | fields for each in others
        ]
        self.secrets |= {each.name: {"token": each.token, "ca.crt": each.ca} for each in others}
        self.govern(self.policy(), *self.manifests[1:])

    def harvest(self, peer=None, *, compare=False, **hooks):
        """Returns the last run's outcome."""
        request = HarvestRequest(peer=peer, compare=compare)
        asked = enqueue_harvests(self.database, self.snapshot, ADMINISTRATOR, request)
        self.run_jobs(**hooks)
        return outcome_of(self.run_row(asked[-1].id))

    def peer(self, name="west"):
        with self.database.read() as session:
            return next(peer for peer in peers_of(session, self.snapshot).peers if peer.name == name)

    def known(self):
        """All that is stored of its peers: each file by the name of its volume, and then by its path."""
        with self.database.read() as session:
            rows = peers.volumes(session, [row.id for row in self.records().peers.values()])
            return {row.name: _by_path(listings.of_peer_volume(session, row.id, range(2**16))) for row in rows}

    def listed(self):
        """The same of its own volumes."""
        with self.database.read() as session:
            rows = self.records().volumes
            return {name: _by_path(listings.of_volume(session, row.id, range(2**16))) for name, row in rows.items()}


def _by_path(listing):
    return {file.path: file for _, files in listing for file in files}
