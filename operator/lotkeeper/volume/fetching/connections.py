"""Limits how many files one run reads from their sources at a time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Connections:
    def __init__(self, count: int) -> None:
        self.count = count
        self._free = threading.Semaphore(count)
        self._waiting: set[int] = set()  # threads

    @contextmanager
    def taken(self) -> Iterator[None]:
        self._waiting.add(threading.get_ident())
        with self._free:
            self._waiting.remove(threading.get_ident())
            yield

    @contextmanager
    def borrowed(self) -> Iterator[bool]:
        """Whether one was to spare. A large folder must not keep other transfers waiting."""
        is_borrowed = not self._waiting and self._free.acquire(blocking=False)
        try:
            yield is_borrowed
        finally:
            if is_borrowed:
                self._free.release()
