"""The system calls that Python does not wrap: statx, and faccessat with its error code."""

import ctypes
import errno
import os
import re
import struct
from collections.abc import Iterable
from functools import cache
from pathlib import Path

CAP_FOWNER = 3
CAP_LEASE = 28

_LIBC = ctypes.CDLL(None, use_errno=True)
_STATX = getattr(_LIBC, "statx", None)
_NO_FOLLOW = 0x100  # AT_SYMLINK_NOFOLLOW
_EMPTY_PATH = 0x1000  # AT_EMPTY_PATH
_FORCE_SYNC = 0x2000  # AT_STATX_FORCE_SYNC
_DONT_SYNC = 0x4000  # AT_STATX_DONT_SYNC
_BASIC_STATS = 0x7FF  # STATX_BASIC_STATS
_BIRTH_TIME = 0x800  # STATX_BTIME
_RESULT = struct.Struct("=I76xqI164x")  # The mask of valid fields and the birth time, out of a struct statx.


def birth_times(folder: int, names: Iterable[str]) -> list[int]:
    """Return when each file was created, in nanoseconds, or 0 where that is not known."""
    result = ctypes.create_string_buffer(_RESULT.size)
    times = []
    for name in names:
        failed = _STATX is None or _STATX(folder, os.fsencode(name), _NO_FOLLOW | _DONT_SYNC, _BIRTH_TIME, result)
        mask, seconds, nanoseconds = _RESULT.unpack(result)
        times.append(seconds * 10**9 + nanoseconds if mask & _BIRTH_TIME and not failed else 0)
    return times


def refresh_attributes(descriptor: int, name: str = "") -> None:
    """Have the kernel ask the server for the attributes of an open file, or of a name in an open folder.

    The next stat is answered from the refreshed cache. It also reports any error, so none is raised here.
    """
    if _STATX is not None:
        result = ctypes.create_string_buffer(_RESULT.size)
        _STATX(descriptor, os.fsencode(name), _NO_FOLLOW | _EMPTY_PATH | _FORCE_SYNC, _BASIC_STATS, result)


def may_write_in(folder: int) -> bool:
    """Return whether the permissions let this process change an open folder.

    A plan sees the volume through a read-only mount, so that alone is no refusal. The kernel reports it only after the
    permissions have passed.
    """
    return not _LIBC.faccessat(folder, b".", os.W_OK | os.X_OK, 0) or ctypes.get_errno() == errno.EROFS


@cache
def has_capability(capability: int) -> bool:
    """Return whether this process has a Linux capability. A Job has none, even as root, as Pod Security demands."""
    (effective,) = re.findall(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    return bool(int(effective, 16) & 1 << capability)
