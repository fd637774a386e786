"""Works on several files at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from lotkeeper.volume.storage.pool import RequestPool

Work = TypeVar("Work")


class CopyThreads:
    """With a width of 1 it has no threads."""

    def __init__(self, width: int) -> None:
        self._threads = ThreadPoolExecutor(width) if width > 1 else None
        self._pool = RequestPool(width)

    def work_on(self, do: Callable[[Work], None], items: Sequence[Work]) -> None:
        for _ in self._threads.map(do, items) if self._threads else map(do, items):
            pass

    def work_on_small(self, do: Callable[[Work], None], items: Sequence[Work]) -> None:
        """Threads help with small files only where each has to wait, and otherwise slow each other down."""
        self._pool.map(do, items)

    def close(self) -> None:
        self._pool.close()
        if self._threads:
            self._threads.shutdown(cancel_futures=True)
