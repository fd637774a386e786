"""A lock as a context manager."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from lotkeeper.errors import ApiError


class HeldLock:
    def __init__(self, request: Callable[..., Any], body: dict[str, object], lease: float) -> None:
        self._request, self._body, self._lease = request, body, lease
        self._terms = {"lease": f"{int(lease * 1000)}ms"}
        self._released = threading.Event()
        self._good_until = 0.0
        self.id = ""

    @property
    def held(self) -> bool:
        """False once the lease has run out without a renewal: from then on a purge may take the file."""
        return time.monotonic() < self._good_until

    def __enter__(self) -> Self:
        asked = time.monotonic()
        lock = self._request("POST", "/locks", body=self._body | self._terms)
        self.id, self._good_until = lock["id"], asked + self._lease
        self._released.clear()
        threading.Thread(target=self._keep_renewing, daemon=True).start()
        try:
            self._await_fetch(lock["transfer"])
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._good_until = 0
        with suppress(ApiError):  # it lapses by itself
            self._request("DELETE", f"/locks/{self.id}")

    def _await_fetch(self, transfer: dict[str, Any] | None) -> None:
        while transfer and transfer["state"] != "Done":
            if transfer["state"] == "Failed":
                raise ApiError(502, f"{transfer['path']} could not be fetched: {transfer['message']}")
            time.sleep(0.5)
            transfer = self._request("GET", f"/locks/{self.id}")["transfer"]

    def _keep_renewing(self) -> None:
        while not self._released.wait(self._lease / 4):
            asked = time.monotonic()
            with suppress(ApiError):
                self._request("PUT", f"/locks/{self.id}", body=self._terms)
                if not self._released.is_set():
                    self._good_until = asked + self._lease
