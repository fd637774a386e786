"""The Kubernetes API as plain JSON. The generated client's models would cost more memory than all the lots."""

import json
import ssl
from collections.abc import AsyncIterator, Mapping
from typing import NamedTuple

import aiohttp

from lotkeeper.client.kubeconfig import Access
from lotkeeper.jsontypes import Json
from lotkeeper.manifests.crds import LOT, PIN, POLICY
from lotkeeper.manifests.fields import API_VERSION

METADATA_ONLY = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"
_PAGE = 500


class ResourceType(NamedTuple):
    api_version: str
    plural: str
    name: str = ""

    def url(self, namespace: str | None = None, name: str | None = None) -> str:
        root = "/api/v1" if self.api_version == "v1" else f"/apis/{self.api_version}"
        return (
            root + (f"/namespaces/{namespace}" if namespace else "") + f"/{self.plural}" + (f"/{name}" if name else "")
        )


LOTS, POLICIES, PINS = (ResourceType(API_VERSION, resource.plural, resource.kind) for resource in (LOT, POLICY, PIN))
CLAIMS = ResourceType("v1", "persistentvolumeclaims")
CONFIG_MAPS = ResourceType("v1", "configmaps")
EVENTS = ResourceType("v1", "events")
JOBS = ResourceType("batch/v1", "jobs")
LEASES = ResourceType("coordination.k8s.io/v1", "leases")
NAMESPACES = ResourceType("v1", "namespaces")
PODS = ResourceType("v1", "pods")
SECRETS = ResourceType("v1", "secrets")


class KubeError(Exception):
    """`status` is 0 where the API server could not be reached."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class KubeClient:
    def __init__(self, access: Access) -> None:
        self._access = access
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

    async def pages(self, url: str, accept: str = "application/json", **query: str) -> AsyncIterator[Json]:
        query["limit"] = str(_PAGE)
        while True:
            page = await self.request("GET", url, query=query, headers={"Accept": accept}, seconds=60)
            yield page
            if not (token := page["metadata"].get("continue")):
                return
            query["continue"] = token

    async def items(self, url: str, accept: str = "application/json", **query: str) -> AsyncIterator[Json]:
        async for page in self.pages(url, accept, **query):
            for item in page["items"] or ():
                yield item
