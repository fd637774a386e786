"""The files that could not be deleted, and what to do about it."""

import os

from lotkeeper.lots.paths import parent_of, printable
from lotkeeper.lots.violations import Cause
from lotkeeper.volume.storage.base import Storage


class Failures:
    def __init__(self, cache: Storage) -> None:
        self._cache = cache
        self._count = 0
        self._last: tuple[str, OSError] | None = None
        self._in_batch: dict[str, OSError] = {}

    def begin_batch(self) -> None:
        self._in_batch.clear()

    def note(self, path: str, error: OSError) -> None:
        self._count += 1
        self._last = path, error
        self._in_batch[path] = error

    def message_for(self, path: str) -> str:
        """Empty if that file has not failed in this batch."""
        return self._cause(path, self._in_batch[path], 0).message if path in self._in_batch else ""

    def fault(self) -> Cause:
        """Empty if there are none."""
        return self._cause(*self._last, self._count - 1) if self._last else Cause("", "")

    def _cause(self, path: str, error: OSError, others: int) -> Cause:
        user = "the bucket's key" if self._cache.is_bucket else f"user {os.getuid()}"
        cause = f"{user} could not delete {printable(path[:200])} ({error.strerror})"
        cause += f" and {others} more" if others else ""
        if self._cache.is_bucket:
            return Cause("DeleteFailed", f"{cause}; check the server, and that the bucket's key may delete there")
        if not isinstance(error, PermissionError):
            return Cause("DeleteFailed", f"{cause}; check the volume")
        if self._is_own_and_read_only(parent_of(path.removesuffix("/"))):
            fix = "its folder is read-only: make that writable, or make it an entry (spec.entries)"
            return Cause("PermissionDenied", f"{cause}; {fix}")
        fix = (
            "run as the owner of the files (spec.job.runAsUser). If they have several owners, only root (0) will do, "
            "or a group that may write to all of their folders (spec.job.runAsGroup). Until then, other lots give up "
            "more of their overage"
        )
        return Cause("PermissionDenied", f"{cause}; {fix}")

    def _is_own_and_read_only(self, path: str) -> bool:
        try:
            folder = self._cache.open_as_it_is_now(path)
            return folder.is_own() and not folder.is_writable()
        except OSError:
            return False
