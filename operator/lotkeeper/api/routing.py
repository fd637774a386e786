"""What a route is. One table serves the requests, checks the rights, and writes the OpenAPI document."""

import asyncio
import inspect
import re
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar, cast
from urllib.parse import unquote

from lotkeeper.answers.base import Answer, Redirect
from lotkeeper.controller.rights import READ
from lotkeeper.errors import NotFound
from lotkeeper.jsontypes import Json
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage, UsageCache
from lotkeeper.kube.rbac import Right
from lotkeeper.lots.ownership import Caller
from lotkeeper.manifests.fields import Model
from lotkeeper.store.database import Database, Session

POLICY_PREFIX = "/v1/namespaces/{namespace}/policies/{policy}"

Result = TypeVar("Result")
Extra = ParamSpec("Extra")
Given = TypeVar("Given", bound=Model)
Answered = TypeVar("Answered", bound=Answer)


class NoInput(Model):
    pass


@dataclass
class Call:
    """One request, once its caller is known and allowed. Its blocking methods belong in a thread."""

    database: Database
    usage_cache: UsageCache
    snapshot: Snapshot
    caller: Caller
    names: dict[str, str]  # from the route's path

    def usage(self) -> PolicyUsage:
        _, usage = self.usage_cache.read(self.database, self.snapshot)
        return usage

    def ask(
        self,
        question: Callable[Concatenate[Session, Snapshot, Extra], Result],
        *args: Extra.args,
        **kwargs: Extra.kwargs,
    ) -> Result:
        with self.database.read() as session:
            return question(session, self.snapshot, *args, **kwargs)


@dataclass(frozen=True)
class Route:
    name: str  # the operationId, and the client's method
    method: str
    path: str
    right: Right
    summary: str
    input: type[Model]  # the query of a GET or DELETE, otherwise the body
    answer: type[Answer]
    handle: Callable[[Call, Any], Coroutine[None, None, Json]]

    @property
    def takes_body(self) -> bool:
        return self.method in ("POST", "PUT")

    @property
    def redirects(self) -> bool:
        return issubclass(self.answer, Redirect)


ROUTES: list[Route] = []

Handler = Callable[[Call, Given], Answered | Awaitable[Answered]]


def route(
    method: str, path: str, takes: type[Given], gives: type[Answered], right: Right = READ
) -> Callable[[Handler[Given, Answered]], Handler[Given, Answered]]:
    """The handler's docstring is the summary. A handler that is no coroutine runs in a thread."""

    def register(handler: Handler[Given, Answered]) -> Handler[Given, Answered]:
        def in_thread(call: Call, given: Given) -> Json:
            return cast(Answered, handler(call, given)).to_json()

        async def handle(call: Call, given: Given) -> Json:
            if inspect.iscoroutinefunction(handler):
                answer: Answered = await handler(call, given)
                return answer.to_json()
            return await asyncio.to_thread(in_thread, call, given)

        summary = " ".join((handler.__doc__ or "").split())
        ROUTES.append(Route(handler.__name__, method, POLICY_PREFIX + path, right, summary, takes, gives, handle))
        return handler

    return register


def find_route(method: str, path: str) -> tuple[Route, dict[str, str]]:
    """The route, and the names in `path`, which starts below the policy. The CLI on files has no server to do it."""
    for each in ROUTES:
        pattern = re.sub(r"{(\w+)}", r"(?P<\1>[^/]+)", each.path.removeprefix(POLICY_PREFIX))
        if each.method == method and (match := re.fullmatch(pattern, path)):
            return each, {key: unquote(name, errors="surrogateescape") for key, name in match.groupdict().items()}
    raise NotFound(f"there is no route {method} {path}")
