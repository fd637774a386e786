"""Locks on files. If a locked file were deleted, a second process could get the same lock."""

import errno
import fcntl
import os
import stat
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_FLAGS = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_CLOEXEC
_FLOCK_STRUCT = struct.Struct("hhqqi")  # as Linux has it: type, whence, start, length, process
_WHOLE_FILE = _FLOCK_STRUCT.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)


def is_locked(folder: int, name: str, found: os.stat_result) -> bool:
    if not stat.S_ISREG(found.st_mode):
        return False
    try:
        descriptor = os.open(name, os.O_RDONLY | _FLAGS, dir_fd=folder)
    except BlockingIOError:  # another process has a lease on it
        return True
    except PermissionError:  # there is no telling, but an empty file may well be a lock, and frees nothing
        return found.st_size == 0
    try:
        return _has_flock(descriptor) or _has_record_lock(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def holding_lock(folder: int, name: str, *, as_record: bool) -> Iterator[None]:
    """Where the filesystem or the file's mode allows no lock, it still fails on one that it can see."""
    if not stat.S_ISREG(os.lstat(name, dir_fd=folder).st_mode):
        raise FileNotFoundError(errno.ENOENT, "Not a regular file", name)
    try:
        descriptor = os.open(name, os.O_RDWR | _FLAGS, dir_fd=folder)  # which NFS needs for an exclusive lock
    except OSError:
        descriptor = os.open(name, os.O_RDONLY | _FLAGS, dir_fd=folder)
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
    except OSError as error:  # NFS refuses this on a file that is open to read, and keeps flocks as record locks
        return isinstance(error, BlockingIOError)
    fcntl.flock(descriptor, fcntl.LOCK_UN)  # or on some filesystems it would show as a record lock itself
    return False


def _has_record_lock(descriptor: int) -> bool:
    with suppress(OSError):  # a filesystem without locks
        if sys.platform == "linux":
            kind, *_ = _FLOCK_STRUCT.unpack(fcntl.fcntl(descriptor, fcntl.F_GETLK, _WHOLE_FILE))
            return bool(kind != fcntl.F_UNLCK)
    return False
