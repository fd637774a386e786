"""An object in a cache, whatever its layout."""

from typing import Final, NamedTuple

from lotkeeper.lots.paths import join, split
from lotkeeper.volume.storage.base import NANOSECONDS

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

    @property
    def row(self) -> "Row":
        return self[:]

    def named(self, path: str) -> "File":
        folder, name = split(path)
        return self._replace(folder=folder, name=name, other_names=())


# A File as a bare tuple, which is several times cheaper to make and to spool. Only the loops that see every file of
# a scan read one, by these positions. All else takes a File.
Row = tuple[int, int, int, int, int, str, str, int, int, int, int, str, tuple[str, ...]]
INODE: Final = 1
SIZE: Final = 2
INODES: Final = 4
NAME: Final = 6
WRITTEN: Final = 7
CHANGED: Final = 8
LENGTH: Final = 9
LINKS: Final = 10
ODDITY: Final = 11
