"""An object in a cache, whatever its layout."""

from typing import Any, Final, NamedTuple

from lotkeeper.lots.paths import join, split
from lotkeeper.volume.storage.base import NANOSECONDS

# What may be odd about an object. They are plain text, since rows are spooled with marshal.
SOUND: Final = ""
HALF: Final = "half"  # of an XRootD object
UNRESOLVED: Final = "unresolved"  # its content lies where the run cannot reach it
ONE_NAME: Final = "one name"  # of a file with several, of which the others may stay
TOOLS_OWN: Final = "tool's own"  # a lock or a marker
BLOB: Final = "blob"  # a file of a store that any number of its entries may need
SHARING: Final = "sharing"  # an entry that has bytes in common with others, which stay


class File(NamedTuple):
    """A file, or a whole entry. Sorts the least recently used first. Times are in nanoseconds.

    An entry that is a folder has no name, so its path ends in a slash. Its length is all its bytes, shared ones too.
    """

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
    facts: tuple[Any, ...] = ()  # of an entry or a blob: an EntryFacts, as a bare tuple
    arrived: int = 0  # When it came to the volume, if that was after its mtime. See volume/scanning/arrival_order.py.
    journals: tuple["Row", ...] = ()  # Those of a database. They go with it, and its figures include them.

    @property
    def entry(self) -> "EntryFacts":
        return EntryFacts._make(self.facts)

    @property
    def is_entry(self) -> bool:
        return bool(self.facts) and self.oddity != BLOB

    @property
    def companions(self) -> list["File"]:
        return list(map(File._make, self.entry.companions)) if self.facts else []

    @property
    def journal_files(self) -> list["File"]:
        return list(map(File._make, self.journals)) if self.journals else []

    @property
    def whole_size(self) -> int | None:
        return self.length if self.is_entry else None

    @property
    def is_sharing(self) -> bool:
        return self.oddity == SHARING

    @property
    def path(self) -> str:
        return join(self.folder, self.name)

    @property
    def times(self) -> tuple[int, int]:
        """When it was written and changed, in milliseconds."""
        return self.written // NANOSECONDS, self.changed // NANOSECONDS

    def times_since(self, filled_until: int) -> tuple[int, int]:
        """Return `times`, with an arrival after the cache's initial fill counted as a write."""
        written = max(self.written, self.arrived) if self.arrived > filled_until else self.written
        return written // NANOSECONDS, self.changed // NANOSECONDS

    @property
    def row(self) -> "Row":
        return self[:]

    def named(self, path: str) -> "File":
        folder, name = split(path)
        return self._replace(folder=folder, name=name, other_names=(), journals=())


class EntryFacts(NamedTuple):
    kind: str
    store: str  # the top of the one that it is in
    companions: tuple["Row", ...] = ()
    stamp: int = 0  # changes with any name or content in its folder
    size: int = 0  # these three leave out all that has other names, or lies outside its folder
    objects: int = 0
    inodes: int = 0


# A File as a bare tuple, which is several times cheaper to make and to spool. Only the loops that see every file of
# a scan read one, by these positions. All else takes a File.
Row = tuple[
    int, int, int, int, int, str, str, int, int, int, int, str, tuple[str, ...], tuple[Any, ...], int, tuple[Any, ...]
]
INODE: Final = 1
SIZE: Final = 2
INODES: Final = 4
NAME: Final = 6
WRITTEN: Final = 7
CHANGED: Final = 8
LENGTH: Final = 9
LINKS: Final = 10
ODDITY: Final = 11
ARRIVED: Final = 14
