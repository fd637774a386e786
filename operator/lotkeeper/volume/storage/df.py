"""A filesystem's figures."""

import os
from contextlib import suppress

from lotkeeper.lots.fill import Disk
from lotkeeper.lots.paths import upwards


def disk_of(folder: int | str) -> Disk:
    figures = os.statvfs(folder)
    used = (figures.f_blocks - figures.f_bfree) * figures.f_frsize
    free = figures.f_bavail * figures.f_frsize
    if not 0 <= figures.f_ffree <= figures.f_files:  # CephFS gives -1, since only a quota limits its files.
        return Disk(used, free, *_ceph_file_quota(folder))
    return Disk(used, free, figures.f_files - figures.f_ffree, figures.f_favail)


def _ceph_file_quota(folder: int | str) -> tuple[int, int]:
    """Return the used and free inodes under the nearest quota at or above a folder, or zeros if there is none."""
    path = os.path.realpath(folder if isinstance(folder, str) else f"/proc/self/fd/{folder}")
    for above in upwards(path):
        with suppress(OSError, ValueError):
            if limit := int(os.getxattr(above, "ceph.quota.max_files")):
                used = int(os.getxattr(above, "ceph.dir.rentries"))
                return used, max(limit - used, 0)
        if os.path.ismount(above):
            break
    return 0, 0
