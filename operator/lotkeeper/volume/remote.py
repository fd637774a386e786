"""A Job's line to the operator.

It does not use urllib3's retries: each attempt must read the token anew, and they end at a time, not after a count.
"""

import http.client
import json
import logging
import ssl
import threading
import time
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlsplit

from lotkeeper.protocol import OrderVoid, Reply, Request, adapter, reply_shape, to_wire

_PATIENCE_SECONDS = 180

log = logging.getLogger(__name__)


class RemoteCoordinator:
    """Waits out an operator that is restarting. Meanwhile the run is blocked, and deletes nothing."""

    def __init__(self, run_url: str, authority_pem: str, token_file: Path) -> None:
        url = urlsplit(run_url)
        context = ssl.create_default_context(cadata=authority_pem)
        self._connection = http.client.HTTPSConnection(url.netloc, context=context, timeout=300)
        self._path = url.path
        self._token_file = token_file
        self._asking = threading.Lock()

    def ask(self, request: Request[Reply]) -> Reply:
        with self._asking:
            return self._ask_until_answered(request)

    def _ask_until_answered(self, request: Request[Reply]) -> Reply:
        body = to_wire(type(request), request)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        pause = 0.1
        while True:
            try:
                status, answer = self._post(type(request).__name__, body)
            except (OSError, ValueError, http.client.HTTPException) as error:
                self._connection.close()
                status = 503
                answer = {"error": str(error)}
            if status == 200:
                return cast(Reply, adapter(reply_shape(request)).validate_python(answer))
            if status < 500:
                raise OrderVoid(answer["error"])
            if time.monotonic() > deadline:
                raise OrderVoid(f"no word from the operator for {_PATIENCE_SECONDS}s: {answer['error']}")
            log.warning("the operator cannot answer yet: %s", answer["error"])
            time.sleep(pause)
            pause = min(2 * pause, 3)

    def _post(self, step: str, body: bytes) -> tuple[int, Any]:
        # The kubelet renews the token, so it is read each time.
        headers = {
            "Authorization": f"Bearer {self._token_file.read_text().strip()}",
            "Content-Type": "application/json",
        }
        self._connection.request("POST", f"{self._path}/{step}", body, headers)
        response = self._connection.getresponse()
        return response.status, json.loads(response.read())
