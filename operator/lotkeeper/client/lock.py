"""A lock as a context manager."""

import threading
import time
from contextlib import suppress
from typing import Self

from lotkeeper.answers.holds import TransferInfo
from lotkeeper.client.routes import PolicyApi
from lotkeeper.errors import ApiError


class HeldLock:
    def __init__(self, api: PolicyApi, path: str, holder: str, lease: float, size: int) -> None:
        self._api = api
        self._path = path
        self._holder = holder
        self._lease = lease
        self._size = size
        self._released = threading.Event()
        self._good_until = 0.0
        self.id = ""

    @property
    def held(self) -> bool:
        """False once the lease has run out without a renewal: from then on a purge may take the file."""
        return time.monotonic() < self._good_until

    def __enter__(self) -> Self:
        asked = time.monotonic()
        lock = self._api.add_lock(self._path, holder=self._holder, lease=self._lease, size=self._size)
        self.id = lock.id
        self._good_until = asked + self._lease
        self._released.clear()
        threading.Thread(target=self._keep_renewing, daemon=True).start()
        try:
            self._await_fetch(lock.transfer)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._good_until = 0
        with suppress(ApiError):  # it lapses by itself
            self._api.release_lock(self.id)

    def _await_fetch(self, transfer: TransferInfo | None) -> None:
        while transfer and transfer.state != "Done":
            if transfer.state == "Failed":
                raise ApiError(502, f"{transfer.path} could not be fetched: {transfer.message}")
            time.sleep(0.5)
            transfer = self._api.get_lock(self.id).transfer

    def _keep_renewing(self) -> None:
        while not self._released.wait(self._lease / 4):
            asked = time.monotonic()
            with suppress(ApiError):
                self._api.renew_lock(self.id, self._lease)
                if not self._released.is_set():
                    self._good_until = asked + self._lease
