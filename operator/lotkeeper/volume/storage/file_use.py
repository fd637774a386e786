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
import threading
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
_FILES_TO_LEARN_FROM = 16
# Two threads that inspected hard links of one file at once would each find it open.
_INSPECTING = [threading.Lock() for _ in range(1021)]
_ABANDONED_AFTER_SECONDS = 7 * 86400
_NOT_OPENABLE = (errno.EAGAIN, errno.ELOOP, errno.ENXIO, errno.EISDIR, errno.EACCES, errno.EPERM)


class Inspector:
    """Takes the last look at the files of one filesystem, with as few requests as that allows."""

    def __init__(self, filesystem: Filesystem, *, may_write: bool) -> None:
        """Unless it `may_write`, it opens no file for writing, which a watcher could take for a write."""
        self.filesystem = filesystem
        self._recalls_delegations = filesystem.delegates_locks and may_write
        self._free_without_delegation = 0
        self._has_seen_a_write_delegation = False

    def inspect(self, folder: int, name: str, inode: int) -> Inspection:
        """Return a file's fresh attributes, and whether it is in use."""
        with _INSPECTING[inode % len(_INSPECTING)]:
            try:
                descriptor, is_for_writing = _open(
                    folder, name, os.O_WRONLY if self._recalls_delegations else os.O_RDONLY
                )
            except OSError as error:
                if error.errno not in _NOT_OPENABLE:
                    raise
                return self._inspect_unopened(folder, name, is_leased=error.errno == errno.EAGAIN)
            try:
                if self.filesystem.has_own_cache:
                    os.fdatasync(descriptor)
                if self._caches_attributes and not self.filesystem.open_refreshes_attributes:
                    refresh_attributes(descriptor)
                found = os.fstat(descriptor)
                is_in_use = stat.S_ISREG(found.st_mode) and self._is_in_use(descriptor, is_for_writing=is_for_writing)
                return Inspection(found, is_in_use or _is_deleted_but_open(name, found))
            finally:
                os.close(descriptor)

    @property
    def _caches_attributes(self) -> bool:
        return self.filesystem.capabilities.attributes is Attributes.CACHED

    def _inspect_unopened(self, folder: int, name: str, *, is_leased: bool) -> Inspection:
        if self._caches_attributes:
            refresh_attributes(folder, name)
        found = os.lstat(name, dir_fd=folder)
        # Locks on an unreadable file cannot be seen, but an empty file may well be a lock, and frees nothing.
        may_be_a_lock = stat.S_ISREG(found.st_mode) and found.st_size == 0
        return Inspection(found, is_leased or may_be_a_lock or _is_deleted_but_open(name, found))

    def _is_in_use(self, descriptor: int, *, is_for_writing: bool) -> bool:
        filesystem = self.filesystem
        if is_for_writing and filesystem.flocks_are_record_locks:
            return self._is_locked_on_nfs_4(descriptor)
        is_open = None if filesystem.capabilities.open_files is Scope.NONE else _is_open_elsewhere(descriptor)
        if is_open or (is_open is False and filesystem.is_local):  # A lock needs an open file.
            return is_open
        has_flock = _has_flock(descriptor)
        if has_flock is False and filesystem.flocks_are_record_locks and not filesystem.delegates_locks:
            return False
        return has_flock or _has_record_lock(descriptor)

    def _is_locked_on_nfs_4(self, descriptor: int) -> bool:
        """Opening the file only for writing has ended all read delegations, so one query to the server sees any lock.

        A write delegation of this node can still hide a local flock. Looking for that takes three more requests where
        there is no delegation, so it stops once the server has shown that it grants none.
        """
        if _is_open_elsewhere(descriptor) is False:  # NFS grants the lease only under a write delegation.
            self._has_seen_a_write_delegation = True
            return False
        may_be_delegated = self._has_seen_a_write_delegation or self._free_without_delegation < _FILES_TO_LEARN_FROM
        if _has_record_lock(descriptor) or (may_be_delegated and _has_flock(descriptor)):
            return True
        self._free_without_delegation += 1
        return False


def _is_deleted_but_open(name: str, found: os.stat_result) -> bool:
    """Recognize the name that NFS or FUSE gives a deleted file until it is closed. A crash can leave one behind."""
    return bool(_DELETED_WHILE_OPEN.fullmatch(name)) and found.st_ctime > time.time() - _ABANDONED_AFTER_SECONDS


def _open(folder: int, name: str, access: int) -> tuple[int, bool]:
    """Return a descriptor, and whether it is open for writing. Where writing is refused, it is open for reading."""
    if access != os.O_RDONLY:
        try:
            return os.open(name, access | _FLAGS, dir_fd=folder), True
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ETXTBSY):
                raise
    return os.open(name, os.O_RDONLY | _FLAGS, dir_fd=folder), False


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
    descriptor, _ = _open(folder, name, os.O_RDWR)  # NFS needs that for an exclusive lock.
    try:
        try:
            (fcntl.lockf if as_record else fcntl.flock)(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if isinstance(error, BlockingIOError) or _has_record_lock(descriptor):
                raise BlockingIOError(errno.EAGAIN, "it is locked", name) from None
        yield
    finally:
        os.close(descriptor)


def _has_flock(descriptor: int) -> bool | None:
    """Return None where there is no telling."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # NFS 4 refuses this on a file that is open only for reading.
        return True if isinstance(error, BlockingIOError) else None
    fcntl.flock(descriptor, fcntl.LOCK_UN)  # FUSE releases a closed file's lock only later.
    return False


def _has_record_lock(descriptor: int) -> bool:
    with suppress(OSError):  # a filesystem without locks
        if sys.platform == "linux":
            kind, *_ = _FLOCK_STRUCT.unpack(fcntl.fcntl(descriptor, fcntl.F_GETLK, _WHOLE_FILE))
            return bool(kind != fcntl.F_UNLCK)
    return False
