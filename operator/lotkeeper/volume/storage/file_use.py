"""Whether a process has a file open or locked.

Deleting an open file frees no space, and loses what is still being written to it. Deleting a locked one lets a second
process get the same lock.
"""

import errno
import fcntl
import os
import re
import signal
import stat
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lotkeeper.lots.capabilities import Attributes, Scope
from lotkeeper.volume.storage.base import Inspection
from lotkeeper.volume.storage.filesystems import Filesystem
from lotkeeper.volume.storage.syscalls import refresh_attributes

_FLAGS = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY | os.O_CLOEXEC
_FLOCK_STRUCT = struct.Struct("hhqqi")  # as Linux has it: type, whence, start, length, process
_WHOLE_FILE = _FLOCK_STRUCT.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
_DELETED_WHILE_OPEN = re.compile(r"\.nfs[0-9a-f]{16,}|\.fuse_hidden[0-9a-f]{16}")
_ABANDONED_AFTER_SECONDS = 7 * 86400
_NOT_OPENABLE = (errno.EAGAIN, errno.ELOOP, errno.ENXIO, errno.EISDIR, errno.EACCES, errno.EPERM)


def inspect_file(folder: int, name: str, filesystem: Filesystem) -> Inspection:
    """Return a file's fresh attributes and whether it is in use, with as few requests as the filesystem allows."""
    is_cached = filesystem.capabilities.attributes is Attributes.CACHED
    try:
        descriptor = _open(folder, name, for_writing=filesystem.delegates_locks)
    except OSError as error:
        if error.errno not in _NOT_OPENABLE:
            raise
        if is_cached:
            refresh_attributes(folder, name)
        found = os.lstat(name, dir_fd=folder)
        # Locks on an unreadable file cannot be seen, but an empty file may well be a lock, and frees nothing.
        may_be_a_lock = stat.S_ISREG(found.st_mode) and found.st_size == 0
        is_leased = error.errno == errno.EAGAIN
        return Inspection(found, is_leased or may_be_a_lock or _is_deleted_but_open(name, found))
    try:
        if is_cached and not filesystem.open_refreshes_attributes:
            refresh_attributes(descriptor)
        found = os.fstat(descriptor)
        is_in_use = stat.S_ISREG(found.st_mode) and _is_in_use(descriptor, filesystem)
        return Inspection(found, is_in_use or _is_deleted_but_open(name, found))
    finally:
        os.close(descriptor)


def _is_deleted_but_open(name: str, found: os.stat_result) -> bool:
    """Recognize the name that NFS or FUSE gives a deleted file until it is closed. A crash can leave one behind."""
    return bool(_DELETED_WHILE_OPEN.fullmatch(name)) and found.st_ctime > time.time() - _ABANDONED_AFTER_SECONDS


def _open(folder: int, name: str, *, for_writing: bool) -> int:
    if for_writing:
        try:
            return os.open(name, os.O_RDWR | _FLAGS, dir_fd=folder)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ETXTBSY):
                raise
    return os.open(name, os.O_RDONLY | _FLAGS, dir_fd=folder)


def _is_in_use(descriptor: int, filesystem: Filesystem) -> bool:
    capabilities = filesystem.capabilities
    is_open = _is_open_elsewhere(descriptor) if capabilities.open_files is not Scope.NONE else None
    if is_open or (is_open is False and filesystem.is_local):  # A lock needs an open file.
        return is_open
    return _has_record_lock(descriptor) or (not filesystem.flocks_are_record_locks and _has_flock(descriptor))


def _is_open_elsewhere(descriptor: int) -> bool | None:
    """Try a write lease, which is refused while the file is open or mapped. Only the file's owner gets an answer."""
    if sys.platform != "linux":
        return None
    try:
        # Whoever opens the file during the lease has a signal sent to this process. The default, SIGIO, would end it.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    except OSError as error:
        return True if error.errno == errno.EAGAIN else None
    return False  # Closing the descriptor ends the lease.


@contextmanager
def holding_lock(folder: int, name: str, *, as_record: bool) -> Iterator[None]:
    """Where the filesystem or the file's mode allows no lock, it still fails on one that it can see."""
    if not stat.S_ISREG(os.lstat(name, dir_fd=folder).st_mode):
        raise FileNotFoundError(errno.ENOENT, "Not a regular file", name)
    descriptor = _open(folder, name, for_writing=True)  # NFS needs that for an exclusive lock.
    try:
        try:
            (fcntl.lockf if as_record else fcntl.flock)(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if isinstance(error, BlockingIOError) or _has_record_lock(descriptor):
                raise BlockingIOError(errno.EAGAIN, "it is locked", name) from None
        yield
    finally:
        os.close(descriptor)


def _has_flock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # NFS 4 refuses this on a file that is open only for reading.
        return isinstance(error, BlockingIOError)
    fcntl.flock(descriptor, fcntl.LOCK_UN)  # FUSE releases a closed file's lock only later.
    return False


def _has_record_lock(descriptor: int) -> bool:
    with suppress(OSError):  # a filesystem without locks
        if sys.platform == "linux":
            kind, *_ = _FLOCK_STRUCT.unpack(fcntl.fcntl(descriptor, fcntl.F_GETLK, _WHOLE_FILE))
            return bool(kind != fcntl.F_UNLCK)
    return False
