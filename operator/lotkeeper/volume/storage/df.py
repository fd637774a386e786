"""A filesystem's figures."""

import os

from lotkeeper.lots.fill import Disk


def disk_of(folder: int | str) -> Disk:
    figures = os.statvfs(folder)
    used = (figures.f_blocks - figures.f_bfree) * figures.f_frsize
    free = figures.f_bavail * figures.f_frsize
    if not 0 <= figures.f_ffree <= figures.f_files:  # such as the -1 of CephFS, which has no limit
        return Disk(used, free, 0, 0)
    return Disk(used, free, figures.f_files - figures.f_ffree, figures.f_favail)
