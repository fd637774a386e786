"""An object in a cache, whatever its layout."""

import os
import stat
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from lotkeeper.lots.paths import join, split

BLOCK = 512
NANOSECONDS = 10**6  # in a millisecond

# What may be odd about an object. They are plain text, since rows are spooled with marshal.
SOUND: Final = ""
HALF: Final = "half"  # of an XRootD object
UNRESOLVED: Final = "unresolved"  # its content lies where the run cannot reach it
ONE_NAME: Final = "one name"  # of a file with several, of which the others may stay


class File(NamedTuple):
    """Sorts the least recently used first. Times are in nanoseconds."""

    used: int
    inode: int  # with its device
    size: int  # allocated bytes; 0 for a further hard link
    objects: int  # 1, or 0 for a further hard link
    inodes: int
    folder: str
    name: str
    written: int
    changed: int
    length: int
    links: int
    oddity: str
    other_names: tuple[str, ...]  # hard links that go or stay with it

    @property
    def path(self) -> str:
        return join(self.folder, self.name)

    @property
    def times(self) -> tuple[int, int]:
        """When it was written and changed, in milliseconds."""
        return self.written // NANOSECONDS, self.changed // NANOSECONDS

    def named(self, path: str) -> "File":
        folder, name = split(path)
        return self._replace(folder=folder, name=name, other_names=())


# A File as a bare tuple, which is several times cheaper to make and to spool.
Row = tuple[int, int, int, int, int, str, str, int, int, int, int, str, tuple[str, ...]]
INODE: Final = 1
SIZE: Final = 2
INODES: Final = 4
NAME: Final = 6
WRITTEN: Final = 7
CHANGED: Final = 8
LINKS: Final = 10
ODDITY: Final = 11


class Changed(Exception):
    """The file is no longer the one that was picked, or it was used since."""


class InUse(Exception):
    """A process holds a lock on the file."""


@dataclass
class SeenLinks:
    """What a layout has found of links that are an object's own."""

    targets: list[int] = field(default_factory=list)  # inodes in the cache that are only the storage of other objects
    unresolved: int = 0
    unresolved_example: str = ""


def identity(found: os.stat_result) -> int:
    """Each btrfs subvolume numbers its inodes anew."""
    return found.st_dev << 64 | found.st_ino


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
