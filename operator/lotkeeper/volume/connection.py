"""A Job's connection to the operator. It imports little, for the sake of a watch's memory.

It does not use urllib3's retries: each attempt must read the token anew, and they end at a time, not after a count.
"""

import http.client
import json
import logging
import ssl
import time
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from lotkeeper.errors import ApiError
from lotkeeper.keepalive import KeepaliveConnection

log = logging.getLogger(__name__)


class OperatorConnection:
    def __init__(self, run_url: str, authority_pem: str, token_file: Path, *, timeout: int, patience: int) -> None:
        """`timeout` is the seconds for one attempt, and `patience` those after which no other begins."""
        url = urlsplit(run_url)
        context = ssl.create_default_context(cadata=authority_pem)
        self._connection = KeepaliveConnection(url.netloc, context, timeout)
        self._path = url.path
        self._token_file = token_file
        self._patience = patience

    def ask(self, step: str, body: bytes) -> Any:
        """Raises ApiError if the operator refuses, or stays out of reach."""
        deadline = time.monotonic() + self._patience
        pause = 0.1
        while True:
            try:
                status, answer = self._post(step, body)
            except (OSError, ValueError, http.client.HTTPException) as error:
                self.close()
                status = 503
                answer = {"error": str(error)}
            if status == 200:
                return answer
            if status < 500:
                raise ApiError(status, answer["error"])
            if time.monotonic() > deadline:
                raise ApiError(status, f"no word from the operator for {self._patience}s: {answer['error']}")
            log.warning("the operator cannot answer yet: %s", answer["error"])
            time.sleep(pause)
            pause = min(2 * pause, 3)

    def close(self) -> None:
        """The next request connects anew."""
        self._connection.close()

    def _post(self, step: str, body: bytes) -> tuple[int, Any]:
        # The kubelet renews the token, so it is read each time.
        headers = {
            "Authorization": f"Bearer {self._token_file.read_text().strip()}",
            "Content-Type": "application/json",
        }
        self._connection.request("POST", f"{self._path}/{step}", body, headers)
        response = self._connection.getresponse()
        return response.status, json.loads(response.read())
