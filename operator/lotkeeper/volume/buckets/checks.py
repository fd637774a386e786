"""Whether a bucket is one in which it is safe, and of use, to delete."""

import errno
import secrets
from collections.abc import Callable
from contextlib import suppress

from lotkeeper.lots.paths import OWN_FOLDER
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.buckets.objects import ObjectStore
from lotkeeper.volume.storage.base import Changed

_OTHER_ETAG = f'"{"0" * 32}"'


def check_is_unversioned(store: ObjectStore) -> None:
    if store.is_versioned():
        fix = "use a bucket that has never had it"
        raise VolumeFault("BucketVersioned", f"{store.url} has versioning, so deleting there frees nothing; {fix}")


def check_heeds_conditions(store: ObjectStore) -> None:
    """Tries them on an object of its own. Without them, an object that was just overwritten could be lost."""
    key = f"{OWN_FOLDER[1:]}/probe-{secrets.token_hex(8)}"
    attempts: dict[str, Callable[[], object]] = {
        "If-None-Match on writes": lambda: store.put(key, b"", "", {}),
        "If-Match on writes": lambda: store.put(key, b"", _OTHER_ETAG, {}),
        "If-Match on deletes": lambda: store.delete(key, _OTHER_ETAG),
    }
    try:
        etag = store.put(key, b"", "", {})
        try:
            ignored = [condition for condition, attempt in attempts.items() if not _is_refused(attempt)]
        finally:
            with suppress(FileNotFoundError):
                store.delete(key, etag)
    except OSError as error:
        if error.errno != errno.ENOSYS:
            fix = f"let the bucket's key write and delete there, in {OWN_FOLDER[1:]}/ too"
            raise VolumeFault("DeleteFailed", f"{store.url} cannot be changed: {error.strerror}; {fix}") from None
        ignored = ["conditional requests"]
    if ignored:
        cause = f"the server of {store.url} does not honour {', '.join(ignored)}"
        risk = "so a file that was just overwritten could be lost, and nothing is changed there"
        raise VolumeFault("ConditionsIgnored", f"{cause}, {risk}; upgrade the server")


def _is_refused(attempt: Callable[[], object]) -> bool:
    try:
        attempt()
    except Changed:
        return True
    return False
