"""The files that could not be deleted, and what to do about it."""

import os

from lotkeeper.lots.paths import parent_of, printable
from lotkeeper.lots.violations import Cause
from lotkeeper.volume.storage.base import Storage


class Failures:
    def __init__(self, cache: Storage) -> None:
        self.count = 0
        self._cache = cache
        self._last: tuple[str, OSError] | None = None

    def note(self, path: str, error: OSError) -> None:
        self.count += 1
        self._last = path, error

    def fault(self) -> Cause:
        """Empty if there are none."""
        if not self._last:
            return Cause("", "")
        path, error = self._last
        user = "the bucket's key" if self._cache.is_bucket else f"user {os.getuid()}"
        cause = f"{user} could not delete {printable(path[:200])} ({error.strerror})"
        cause += f" and {self.count - 1} more" if self.count > 1 else ""
        if self._cache.is_bucket:
            return Cause("DeleteFailed", f"{cause}; check the server, and that the bucket's key may delete there")
        if not isinstance(error, PermissionError):
            return Cause("DeleteFailed", f"{cause}; check the volume")
        if self._is_own_and_read_only(parent_of(path.removesuffix("/"))):
            fix = "its folder is read-only: make that writable, or make it an entry (spec.entries)"
            return Cause("PermissionDenied", f"{cause}; {fix}")
        return Cause("PermissionDenied", f"{cause}; run as the owner of the files (spec.job.runAsUser)")

    def _is_own_and_read_only(self, path: str) -> bool:
        try:
            folder = self._cache.open_as_it_is_now(path)
            return folder.is_own() and not folder.is_writable()
        except OSError:
            return False
