"""Serves the routes: who is calling, may they, and what went wrong."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from urllib.parse import parse_qsl
from weakref import WeakKeyDictionary

from aiohttp import web
from pydantic import ValidationError

from lotkeeper.api import openapi
from lotkeeper.api.routes import ROUTES
from lotkeeper.api.routing import Call, Route
from lotkeeper.client.api import TOKEN_HEADER
from lotkeeper.controller import metrics
from lotkeeper.controller.callers import caller_of
from lotkeeper.controller.job_identity import audience
from lotkeeper.controller.rights import LOCK, READ, REPORT
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.errors import ApiError, NotAllowed, NotFound, Refused, UserError
from lotkeeper.keeper.coordinator import RunCoordinator
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import UsageCache
from lotkeeper.kube.client import KubeError
from lotkeeper.kube.objects import UserInfo
from lotkeeper.kube.reviews import AccessReviewer
from lotkeeper.lots.ownership import Caller
from lotkeeper.lots.violations import UnknownLot
from lotkeeper.manifests.fields import GROUP
from lotkeeper.manifests.parsing import parse
from lotkeeper.protocol import REQUESTS, OrderVoid, adapter, reply_shape, to_wire
from lotkeeper.store import runs
from lotkeeper.store.database import Database, DatabaseUnavailable
from lotkeeper.store.models import PolicyRow, RunRow

LARGEST_REQUEST = 16 * 2**20

_STATUS: dict[type[Exception], int] = {
    NotAllowed: 403,
    NotFound: 404,
    UnknownLot: 404,
    Refused: 409,
    OrderVoid: 410,
    DatabaseUnavailable: 503,
    KubeError: 503,
    UserError: 400,
}

log = logging.getLogger(__name__)


class Api:
    def __init__(self, cluster: ClusterState, reviewer: AccessReviewer, database: Database) -> None:
        self._cluster = cluster
        self._reviewer = reviewer
        self._database = database
        self._usage_cache: WeakKeyDictionary[WatchedPolicy, UsageCache] = WeakKeyDictionary()

    def application(self) -> web.Application:
        application = web.Application(client_max_size=LARGEST_REQUEST, middlewares=[_answer_errors])
        for route in ROUTES:
            application.router.add_route(route.method, route.path, partial(self._serve, route))
        application.router.add_get("/v1/openapi.json", self._serve_openapi)
        application.router.add_post("/v1/jobs/{run:[0-9]{1,18}}/{step}", self._serve_job)
        return application

    async def _user(self, request: web.Request) -> UserInfo:
        token = _token(request)
        if user := await self._reviewer.identify(token) or await self._reviewer.identify(token, GROUP):
            return user
        raise ApiError(401, "Kubernetes does not accept the token; send a current one of a user or service account")

    async def _serve_openapi(self, request: web.Request) -> web.Response:
        await self._user(request)
        return web.json_response(openapi.document())

    async def _serve(self, route: Route, request: web.Request) -> web.Response:
        user = await self._user(request)
        names = dict(request.match_info)
        namespace = names["namespace"]
        policy = names["policy"]
        if not await self._reviewer.allows(user, namespace, route.right, "" if route.right == READ else policy):
            raise NotAllowed(f"{user.username} may not {route.right} in {namespace}; ask for a role binding")
        caller = Caller(user.username)
        if route.right not in (READ, REPORT):
            caller = await caller_of(self._reviewer, user, namespace, remembers_denial=route.right == LOCK)
        body = await request.read()
        watched, snapshot = self._snapshot(namespace, policy)
        query = dict(parse_qsl(request.rel_url.raw_query_string, errors="surrogateescape"))
        given = parse(route.input, _decoded(body) if route.takes_body else query)
        call = Call(self._database, self._usage_cache.setdefault(watched, UsageCache()), snapshot, caller, names)
        answer = await route.handle(call, given)
        if route.redirects:
            return web.json_response(answer, status=302, headers={"Location": answer["url"]})
        return web.json_response(answer)

    def _snapshot(self, namespace: str, policy: str) -> tuple[WatchedPolicy, Snapshot]:
        if not self._cluster.loaded:
            raise ApiError(503, "the operator is still loading the lots")
        watched = self._cluster.policies.get((namespace, policy))
        if not watched or not (snapshot := self._cluster.snapshot(watched)):
            raise NotFound(f"there is no valid LotPolicy named {policy!r} in {namespace!r}")
        return watched, snapshot

    async def _serve_job(self, request: web.Request) -> web.Response:
        token = _token(request)
        run, policy = await asyncio.to_thread(self._find_run, int(request.match_info["run"]))
        user = await self._reviewer.identify(token, audience(run.job_name)) or UserInfo()
        pod = "".join(user.extra.get("authentication.kubernetes.io/pod-name", ()))
        is_of_the_namespace = user.username.startswith(f"system:serviceaccount:{policy.namespace}:")
        if not (is_of_the_namespace and run.job_name and pod.startswith(f"{run.job_name}-")):
            raise _not_this_run()
        if not (shape := REQUESTS.get(request.match_info["step"])):
            raise NotFound("the operator does not know this step; the Job and the operator are of different releases")
        body = await request.read()
        if not self._cluster.is_current:
            raise ApiError(503, "the operator is not sure that it has seen every change yet")
        _, snapshot = self._snapshot(policy.namespace, policy.name)
        coordinator = RunCoordinator(self._database, snapshot, run.id)

        def answer() -> bytes:
            try:
                asked = adapter(shape).validate_python(_decoded(body))
            except ValidationError as error:
                raise UserError(f"the request is malformed: {error.errors(include_input=False)[0]}") from None
            return to_wire(reply_shape(asked), coordinator.ask(asked))

        return web.Response(body=await asyncio.to_thread(answer), content_type="application/json")

    def _find_run(self, run_id: int) -> tuple[RunRow, PolicyRow]:
        with self._database.read() as session:
            if not (found := runs.find(session, run_id)):
                raise _not_this_run()
            return found.run, found.policy


def _not_this_run() -> ApiError:
    return ApiError(401, "the token is not that of this run's Job")


def _token(request: web.Request) -> str:
    scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
    token = request.headers.get(TOKEN_HEADER) or (bearer.strip() if scheme.lower() == "bearer" else "")
    if not token:
        raise ApiError(401, "the request has no token; send a Kubernetes token as `Authorization: Bearer TOKEN`")
    return token


def _decoded(body: bytes) -> object:
    try:
        return json.loads(body or b"{}")
    except (ValueError, RecursionError) as error:
        raise UserError(f"the body is not JSON ({error}); send one JSON object") from None


@web.middleware
async def _answer_errors(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        if (request.content_length or 0) > LARGEST_REQUEST:
            raise web.HTTPRequestEntityTooLarge(LARGEST_REQUEST, request.content_length or 0)
        response = await handler(request)
    except web.HTTPRequestEntityTooLarge:
        response = _error(413, "the body is larger than 16 MiB; send it in several requests")
    except web.HTTPException as error:
        response = _error(error.status, f"{error.reason}; /v1/openapi.json lists the routes")
    except ApiError as error:
        response = _error(error.status, str(error))
    except (UserError, KubeError) as error:
        response = _error(next(status for kind, status in _STATUS.items() if isinstance(error, kind)), str(error))
    except Exception:
        log.exception("a request failed")
        response = _error(500, "the operator failed; its log has the cause")
    resource = request.match_info.route.resource
    metrics.API_REQUESTS.labels(resource.canonical if resource else "unknown", response.status).inc()
    return response


def _error(status: int, message: str) -> web.Response:
    response = web.json_response({"error": message}, status=status)
    if status >= 500:  # a Service chooses the replica for each connection, and another may be able to answer
        response.force_close()
    return response
