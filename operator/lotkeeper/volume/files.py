"""An object in a cache, and the plain layout, in which each file is one."""

import os
import stat
from typing import Final, NamedTuple

from lotkeeper.lots.paths import join
from lotkeeper.volume.walk import Listing, stat_if_there

BLOCK = 512
NANOSECONDS = 10**6  # in a millisecond


class File(NamedTuple):
    """Sorts the least recently used first. Times are in nanoseconds."""

    used: int
    inode: int
    size: int  # allocated bytes; 0 for a further hard link
    objects: int  # 1, or 0 for a further hard link
    inodes: int
    folder: str
    name: str
    written: int
    changed: int
    length: int
    links: int  # deleting it frees its bytes once no more than this many links are left
    orphan: bool

    @property
    def path(self) -> str:
        return join(self.folder, self.name)


# A File as a bare tuple, which is several times cheaper to make and to spool.
Row = tuple[int, int, int, int, int, str, str, int, int, int, int, bool]
INODE: Final = 1
SIZE: Final = 2
INODES: Final = 4
FOLDER: Final = 5
NAME: Final = 6
WRITTEN: Final = 7
CHANGED: Final = 8
LINKS: Final = 10
ORPHAN: Final = 11


class Removed(NamedTuple):
    size: int
    inodes: int
    links: int  # that the file had just before


class Changed(Exception):
    """The file is no longer the one that was picked, or it was used since."""


class Files:
    def rows(self, listing: Listing) -> list[Row]:
        """Sockets, pipes and devices are no objects. A symlink is one itself, whatever it points to."""
        folder, is_file, is_link = listing.folder, stat.S_ISREG, stat.S_ISLNK
        return [
            (
                s.st_atime_ns if s.st_atime_ns > s.st_mtime_ns else s.st_mtime_ns,
                s.st_ino,
                s.st_blocks * BLOCK,
                1,
                1,
                folder,
                name,
                s.st_mtime_ns,
                s.st_ctime_ns,
                s.st_size,
                s.st_nlink,
                False,
            )
            for name, s in zip(listing.names, listing.stats, strict=True)
            if is_file(s.st_mode) or is_link(s.st_mode)
        ]

    def take_targets(self) -> list[int]:
        """The inodes, seen since the last call, of files in the cache that are only the storage of other objects."""
        return []

    def look(self, descriptor: int, folder: str, name: str) -> File | None:
        found = stat_if_there(name, descriptor)
        rows = self.rows(Listing(folder, descriptor, [name], [found])) if found else []
        return File._make(rows[0]) if rows else None

    def open(self, descriptor: int, name: str) -> int:
        return open_quietly(descriptor, name)

    def remove(self, descriptor: int, file: File, *, even_if_read: bool) -> Removed:
        now = os.lstat(file.name, dir_fd=descriptor)
        if (now.st_ino, now.st_mtime_ns) != (file.inode, file.written):
            raise Changed
        if now.st_atime_ns > file.used and not even_if_read:
            raise Changed
        os.unlink(file.name, dir_fd=descriptor)
        return Removed(now.st_blocks * BLOCK, 1, now.st_nlink)


def open_quietly(descriptor: int, name: str) -> int:
    """Opens a regular file to read, if possible without counting as a use of it."""
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_CLOEXEC
    try:
        opened = os.open(name, flags | getattr(os, "O_NOATIME", 0), dir_fd=descriptor)
    except PermissionError:
        opened = os.open(name, flags, dir_fd=descriptor)
    if not stat.S_ISREG(os.fstat(opened).st_mode):
        os.close(opened)
        raise OSError(0, "Not a regular file", name)
    return opened
