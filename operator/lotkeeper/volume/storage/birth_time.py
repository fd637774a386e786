"""When a file was made. Linux tells that only through statx, which Python does not offer."""

import ctypes
import os
import struct

_STATX = getattr(ctypes.CDLL(None), "statx", None)
_NO_FOLLOW = 0x100  # AT_SYMLINK_NOFOLLOW
_BIRTH_TIME = 0x800  # STATX_BTIME
_RESULT = struct.Struct("=I76xqI164x")  # of a struct statx: the mask of what it holds, and the birth time


def birth_time(folder: int, name: str) -> int | None:
    result = ctypes.create_string_buffer(_RESULT.size)
    if _STATX is None or _STATX(folder, os.fsencode(name), _NO_FOLLOW, _BIRTH_TIME, result):
        return None
    mask, seconds, nanoseconds = _RESULT.unpack(result)
    return int(seconds * 10**9 + nanoseconds) if mask & _BIRTH_TIME else None
