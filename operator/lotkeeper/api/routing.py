"""What a route is. One table serves the requests, checks the rights, and writes the OpenAPI document."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

from lotkeeper.controller.rights import READ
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
    method: str
    path: str
    right: Right
    summary: str
    input: type[Model]  # the query of a GET or DELETE, otherwise the body
    handle: Callable[[Call, Any], Awaitable[Json]]

    @property
    def takes_body(self) -> bool:
        return self.method in ("POST", "PUT")


ROUTES: list[Route] = []
Handler = TypeVar("Handler", bound=Callable[[Call, Any], Any])


def route(method: str, path: str, right: Right = READ) -> Callable[[Handler], Handler]:
    """The handler's second parameter gives the input's model, and its docstring the summary."""

    def register(handler: Handler) -> Handler:
        async def in_thread(call: Call, given: Any) -> Json:
            answer: Json = await asyncio.to_thread(handler, call, given)
            return answer

        model = list(handler.__annotations__.values())[1]
        handle = handler if asyncio.iscoroutinefunction(handler) else in_thread
        ROUTES.append(
            Route(method, POLICY_PREFIX + path, right, " ".join((handler.__doc__ or "").split()), model, handle)
        )
        return handler

    return register
