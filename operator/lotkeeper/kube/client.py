"""Requests to the API server.

The kubernetes package has a client too, but its models of whole objects would cost more memory than all the lots.
"""

import json
import ssl
from collections.abc import AsyncIterator, Mapping
from typing import NamedTuple, TypeVar

import aiohttp

from lotkeeper.jsontypes import Json
from lotkeeper.kube.clock_check import ClockCheck
from lotkeeper.kube.kubeconfig import Access
from lotkeeper.kube.objects import KubeModel, KubeObject, ListPage, ObjectMeta

_METADATA_ONLY = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"
_METADATA_OF_ONE = "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1"
_PAGE = 500
_WATCH_SECONDS = 300
_LONGEST_EVENT = 2**21

Listed = TypeVar("Listed", bound=KubeModel)


class KubeError(Exception):
    """`status` is 0 where the API server could not be reached."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class MetadataEvent(NamedTuple):
    type: str
    metadata: ObjectMeta


class KubeClient:
    def __init__(self, access: Access) -> None:
        self._access = access
        self.clock_check = ClockCheck()
        configuration = access.configuration
        tls = ssl.create_default_context(cafile=configuration.ssl_ca_cert)
        if configuration.cert_file:
            tls.load_cert_chain(configuration.cert_file, configuration.key_file)
        connector = aiohttp.TCPConnector(ssl=tls if configuration.verify_ssl else False)
        self._session = aiohttp.ClientSession(connector=connector, headers={"User-Agent": "lotkeeper"})

    async def close(self) -> None:
        await self._session.close()

    async def request(
        self,
        method: str,
        url: str,
        body: object = None,
        *,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        seconds: float = 20,
    ) -> Json:
        try:
            async with self._session.request(
                method,
                self._access.server + url,
                params=query,
                data=None if body is None else json.dumps(body),
                headers={"Content-Type": "application/json", **self._access.headers(), **(headers or {})},
                timeout=aiohttp.ClientTimeout(total=seconds),
            ) as response:
                self.clock_check.note_server_date(response.headers.get("Date", ""))
                data = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise KubeError(0, f"cannot reach the API server: {error!r}") from error
        answer: Json = json.loads(data) if data.startswith(b"{") else {"message": data.decode(errors="replace")}
        if response.status >= 400:
            raise KubeError(response.status, answer.get("message", ""))
        return answer

    async def unless_gone(self, method: str, url: str, body: object = None) -> Json | None:
        try:
            return await self.request(method, url, body)
        except KubeError as error:
            if error.status != 404:
                raise
            return None

    async def patch(self, url: str, operations: list[Json]) -> Json:
        return await self.request("PATCH", url, operations, headers={"Content-Type": "application/json-patch+json"})

    async def items(self, url: str, accept: str = "application/json", **query: str) -> AsyncIterator[Json]:
        """All of a list, a page at a time."""
        query["limit"] = str(_PAGE)
        while True:
            answer = await self.request("GET", url, query=query, headers={"Accept": accept}, seconds=60)
            page = ListPage.model_validate(answer)
            for item in page.items:
                yield item
            if not page.metadata.continue_token:
                return
            query["continue"] = page.metadata.continue_token

    async def list_as(self, model: type[Listed], url: str, **query: str) -> list[Listed]:
        return [model.model_validate(item) async for item in self.items(url, **query)]

    async def list_metadata(self, url: str, **query: str) -> AsyncIterator[ObjectMeta]:
        async for item in self.items(url, _METADATA_ONLY, **query):
            yield KubeObject.model_validate(item).metadata

    async def watch_metadata(self, url: str, version: str, **query: str) -> AsyncIterator[MetadataEvent]:
        """For some minutes. kopf can watch only whole objects."""
        query |= {"watch": "true", "resourceVersion": version, "timeoutSeconds": str(_WATCH_SECONDS)}
        try:
            async with self._session.get(
                self._access.server + url,
                params=query | {"allowWatchBookmarks": "true"},
                headers={"Accept": _METADATA_OF_ONE, **self._access.headers()},
                timeout=aiohttp.ClientTimeout(total=_WATCH_SECONDS + 30),
                read_bufsize=_LONGEST_EVENT,
            ) as response:
                async for line in response.content:
                    event = json.loads(line)
                    if response.status >= 400 or event["type"] == "ERROR":
                        failure = event.get("object", event)
                        raise KubeError(failure.get("code", response.status), failure.get("message", ""))
                    yield MetadataEvent(event["type"], KubeObject.model_validate(event["object"]).metadata)
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            raise KubeError(0, f"the watch has broken off: {error!r}") from error
