"""Works on several files at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Work = TypeVar("Work")


class CopyThreads:
    """With a width of 1 it has no threads."""

    def __init__(self, width: int) -> None:
        self._threads = ThreadPoolExecutor(width) if width > 1 else None

    def work_on(self, do: Callable[[Work], None], items: Sequence[Work]) -> None:
        for _ in self._threads.map(do, items) if self._threads else map(do, items):
            pass

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(cancel_futures=True)
