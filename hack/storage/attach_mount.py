"""Attaches a mount of one process's mount namespace to that of another, which a bind mount cannot do.

Usage: attach_mount.py SOURCE_PID SOURCE_PATH TARGET_PID TARGET_PATH
"""

import ctypes
import os
import sys

# The numbers of these system calls are the same on amd64 and arm64.
OPEN_TREE, MOVE_MOUNT = 428, 429
OPEN_TREE_CLONE, MOVE_MOUNT_F_EMPTY_PATH, AT_FDCWD, CLONE_NEWNS = 1, 4, -100, 0x20000

libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def main(source_pid, source_path, target_pid, target_path):
    source, target = (os.open(f"/proc/{pid}/ns/mnt", os.O_RDONLY) for pid in (source_pid, target_pid))
    checked(libc.setns(source, CLONE_NEWNS))
    mount = checked(libc.syscall(OPEN_TREE, AT_FDCWD, os.fsencode(source_path), OPEN_TREE_CLONE))
    checked(libc.setns(target, CLONE_NEWNS))
    checked(libc.syscall(MOVE_MOUNT, mount, b"", AT_FDCWD, os.fsencode(target_path), MOVE_MOUNT_F_EMPTY_PATH))


if __name__ == "__main__":
    main(*sys.argv[1:])
