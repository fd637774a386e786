"""Chooses and creates the folder in which a run spools."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager

from lotkeeper.lots.paths import is_within
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.spool import Spool

_MIN_FREE_BYTES = 64 * 2**20
_MIN_FREE_INODES = 16
_SPARE_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm")

log = logging.getLogger(__name__)


def free_bytes(folder: str) -> int:
    """Return how many bytes this process can write to new files on a folder's filesystem."""
    try:
        found = os.statvfs(folder)
    except OSError:
        return 0
    if found.f_files and found.f_ffree < _MIN_FREE_INODES:
        return 0
    return found.f_frsize * (found.f_bavail if os.geteuid() else found.f_bfree)


def roomier_folder(usual: str, cache_root: str | None) -> str | None:
    """Return a temporary folder with more room if the usual folder's filesystem is nearly full, and otherwise None."""
    if (room := free_bytes(usual)) >= _MIN_FREE_BYTES:
        return None
    named = filter(None, (os.environ.get("TMPDIR"), os.environ.get("XDG_RUNTIME_DIR"), *_SPARE_FOLDERS))
    usable = [
        folder
        for folder in map(os.path.realpath, named)
        if os.access(folder, os.W_OK | os.X_OK) and not (cache_root and is_within(folder, cache_root))
    ]
    # The margin keeps another folder on the same filesystem from winning because a few blocks were just freed.
    return max((folder for folder in usable if free_bytes(folder) > room + 2**20), key=free_bytes, default=None)


@contextmanager
def scratch_spool(run: VolumeRun) -> Iterator[Spool]:
    """Yield a spool in a new temporary folder, which is removed afterwards."""
    parent = _scratch_parent(run)
    try:
        with tempfile.TemporaryDirectory(prefix="lotkeeper-", dir=parent) as folder, closing(Spool(folder)) as spool:
            yield spool
    except OSError as error:
        fix = "" if run.mounted else ", or set TMPDIR to a folder with more room"
        raise VolumeFault("RunFailed", f"{error}; check the volume, and the scratch space in {parent}{fix}") from None


def _scratch_parent(run: VolumeRun) -> str:
    # tempfile.gettempdir() would fall back on the working directory when the disk is full, and that may be the cache.
    parent = os.path.realpath(os.environ.get("TMPDIR") or "/tmp")
    if is_within(parent, run.cache.location):
        raise VolumeFault("ScratchOnCache", f"the scratch folder {parent} is inside the cache; set TMPDIR to another")
    # A Job has a scratch volume of its own, and /dev/shm would count against its memory limit.
    if not run.mounted and (spare := roomier_folder(parent, run.cache.location)):
        log.warning("note: the scratch folder %s has too little room, so %s is used", parent, spare)
        return spare
    return parent
