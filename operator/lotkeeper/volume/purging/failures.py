"""The files that could not be deleted, and what to do about it."""

import errno
import os
import stat
from collections import Counter
from functools import lru_cache

from lotkeeper.lots.paths import is_leftover, parent_of, printable
from lotkeeper.lots.violations import Cause
from lotkeeper.volume.storage.base import Storage

_FOLDERS_REMEMBERED = 1024

# Each is a condition's reason, with the advice for it.
_NOT_THE_OWNER = Cause(
    "PermissionDenied",
    "run as the owner of the files. If they have several owners, only root will do, or a group that may write to all "
    "of their folders (on a cluster, spec.job sets the user and the group). Until then, other lots give up more of "
    "their overage",
)
_READ_ONLY_FOLDER = Cause(
    "PermissionDenied", "its folder is read-only: make that writable, or make it an entry (spec.entries)"
)
_IMMUTABLE = Cause(
    "DeleteFailed", "it or its folder is probably immutable or append-only: see lsattr, and clear that with chattr"
)
_VOLUME_FAULT = Cause("DeleteFailed", "check the volume")
_BUCKET_FAULT = Cause("DeleteFailed", "check the server, and that the bucket's key may delete there")
_IN_ORDER = (_NOT_THE_OWNER, _READ_ONLY_FOLDER, _IMMUTABLE, _VOLUME_FAULT, _BUCKET_FAULT)


class Failures:
    """The failed deletions of one run, grouped by their remedy."""

    def __init__(self, cache: Storage) -> None:
        self._cache = cache
        self._counts = Counter[Cause]()
        self._examples: dict[Cause, tuple[str, OSError]] = {}
        self._in_batch: dict[str, tuple[Cause, OSError]] = {}
        self._remedy_in = lru_cache(_FOLDERS_REMEMBERED)(self._examine_folder)

    def begin_batch(self) -> None:
        self._in_batch.clear()

    def note(self, path: str, error: OSError) -> None:
        remedy = self._remedy(path, error)
        self._counts[remedy] += 1
        self._examples[remedy] = path, error
        self._in_batch[path] = remedy, error

    def message_for(self, path: str) -> str:
        """Return why the file could not be deleted, or an empty string if it has not failed in this batch."""
        if path not in self._in_batch:
            return ""
        remedy, error = self._in_batch[path]
        return f"{self._user} could not delete {_describe(remedy, path, error, 0)}"

    def fault(self) -> Cause:
        """Return an example, a count and the advice for each kind of failure. The cause is empty if there was none."""
        if not (remedies := [remedy for remedy in _IN_ORDER if remedy in self._counts]):
            return Cause("", "")
        parts = [_describe(remedy, *self._examples[remedy], self._counts[remedy] - 1) for remedy in remedies]
        return Cause(remedies[0].reason, f"{self._user} could not delete {'. It also could not delete '.join(parts)}")

    @property
    def _user(self) -> str:
        return "the bucket's key" if self._cache.is_bucket else f"user {os.getuid()}"

    def _remedy(self, path: str, error: OSError) -> Cause:
        if self._cache.is_bucket:
            return _BUCKET_FAULT
        if not isinstance(error, PermissionError):
            return _VOLUME_FAULT
        # The error of an entry may come from any folder inside it, so its parent cannot rule out another owner.
        is_entry = path.endswith("/") or is_leftover(path)
        return self._remedy_in(parent_of(path.removesuffix("/")), error.errno == errno.EPERM and not is_entry)

    def _examine_folder(self, path: str, may_be_immutable: bool) -> Cause:
        """Choose the remedy for a denied deletion. Unlink gives EPERM for a file attribute or for a sticky folder."""
        try:
            folder = self._cache.open_as_it_is_now(path)
            if may_be_immutable and (folder.is_own() or not folder.stat().st_mode & stat.S_ISVTX):
                return _IMMUTABLE
            return _READ_ONLY_FOLDER if folder.is_own() and not folder.is_writable() else _NOT_THE_OWNER
        except OSError:
            return _NOT_THE_OWNER


def _describe(remedy: Cause, path: str, error: OSError, others: int) -> str:
    more = f" and {others} more" if others else ""
    return f"{printable(path[:200])} ({error.strerror}){more}; {remedy.message}"
