"""A client of the HTTP API.

It keeps one connection for each thread, which http.client does without loading urllib3 into every cache's process.
"""

import http.client
import json
import ssl
import threading
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from lotkeeper.client.lock import HeldLock
from lotkeeper.client.routes import PolicyApi
from lotkeeper.clock import clock
from lotkeeper.errors import ApiError
from lotkeeper.keepalive import KeepaliveConnection
from lotkeeper.lots.usage import Room

# The API server's proxy drops the Authorization header, so the kubectl plugin sends this one.
TOKEN_HEADER = "X-Lotkeeper-Token"
SERVICE_ACCOUNT_TOKEN = Path("/var/run/secrets/kubernetes.io/serviceaccount/token")


def policy_route(namespace: str, policy: str) -> str:
    return f"/v1/namespaces/{quote(namespace, safe='')}/policies/{quote(policy, safe='')}"


def with_query(route: str, query: Mapping[str, object] | None) -> str:
    given = {key: value for key, value in (query or {}).items() if value is not None}
    return f"{route}?{urlencode(given, errors='surrogateescape')}" if given else route


class Client(PolicyApi):
    """The API of one policy. `token` is a Kubernetes token, or the file that holds one."""

    def __init__(
        self,
        url: str,
        namespace: str,
        policy: str,
        *,
        token: str | Path = SERVICE_ACCOUNT_TOKEN,
        ca_file: str | Path | None = None,
    ) -> None:
        address = urlsplit(url)
        if address.scheme != "https" or not address.hostname:
            raise ValueError(f"{url!r} is not the API's address; write https://SERVICE.NAMESPACE.svc:8443")
        self._host = address.netloc
        self._route = address.path.rstrip("/") + policy_route(namespace, policy)
        self._token = token
        self._tls = ssl.create_default_context(cafile=ca_file)
        self._local = threading.local()

    def request(self, method: str, route: str, query: Mapping[str, object] | None = None, body: object = None) -> Any:
        """`route` starts below the policy, as in `/room`. Raises ApiError."""
        token = self._token.read_text().strip() if isinstance(self._token, Path) else self._token
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        target = with_query(self._route + route, query)
        data = None if body is None else json.dumps(body)
        while True:
            reused: KeepaliveConnection | None = getattr(self._local, "connection", None)
            connection = reused or KeepaliveConnection(self._host, self._tls, answer_seconds=60)
            self._local.connection = None
            try:
                connection.request(method, target, data, headers)
                response = connection.getresponse()
                answer = json.loads(response.read())
            except (OSError, ValueError, http.client.HTTPException) as error:
                connection.close()
                if reused:  # the server had closed it while it was idle, or its pod has gone
                    continue
                raise ApiError(503, f"cannot reach https://{self._host}: {error}") from error
            self._local.connection = connection
            if response.status >= 400:
                raise ApiError(response.status, answer["error"])
            return answer

    def room(self, path: str) -> Room:
        """The bytes and objects that may still be written there. None is unlimited."""
        answer = self.get_room(path)
        return Room(answer.bytes, answer.objects)

    def report(self, volume: str, **report: object) -> None:
        """Takes the fields of a report, such as `usedBytes`, `usage` and `files`."""
        self.add_report(volume, {"id": uuid.uuid4().hex, "time": clock()} | report)

    def lock(self, path: str, *, holder: str = "", lease: float = 60, size: int = 0) -> HeldLock:
        """A context manager. It renews the lease, given in seconds, until the block ends."""
        return HeldLock(self, path, holder, lease, size)
