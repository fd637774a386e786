"""The interface to a kind of entry, and to a tool's store in which entries have files outside their folders.

The path of an entry that is a folder ends in a slash. Outside it, an entry may have:

- companions, which are its alone, such as the archive that it was unpacked from. They go just before it.
- blobs, which it may share with other entries. Each goes after the last entry that names it.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from lotkeeper.lots.paths import join
from lotkeeper.volume.entries.contents import Contents
from lotkeeper.volume.entries.locks import ToolLocks
from lotkeeper.volume.storage.base import Storage

NOTHING = re.compile("(?!)")


class UnknownBlobs(Exception):
    """There is no telling which blobs the store's entries need, so all of them stay."""


class Store(NamedTuple):
    """Where a tool's store is."""

    cache: Storage
    top: str

    def path(self, relative: str) -> str:
        return join(self.top, relative)

    def relative(self, path: str) -> str:
        return path[len(join(self.top, "")) :]


class EntryKind(ABC):
    name: str  # of one entry, as people say it
    clues: Iterable[str]  # a folder is looked at only if it holds one of these names
    is_used_by_linking = False  # then a file's change time counts as a use
    # A subfolder that every use touches, and no other entry shares. Where there is one, the times of hard links
    # outside it are no use, since they may be another entry's.
    private_folder = NOTHING

    @abstractmethod
    def is_at(self, folder: Contents) -> bool: ...

    def lock(self, locks: ToolLocks, store: Store, entry: str) -> None:
        """Takes the locks under which its tool changes the entry, or raises InUse. Without a store, the top is /."""
        return


class MarkedKind(EntryKind):
    """A folder that holds a file of one of some names."""

    def __init__(self, name: str, *markers: str) -> None:
        self.name = name
        self.clues = markers

    def is_at(self, folder: Contents) -> bool:
        return any(map(folder.has_file, self.clues))


class StoreKind(EntryKind):
    """`is_at` finds the store's top. The patterns are of whole paths from there, and a folder's ends in a slash."""

    entries: re.Pattern[str]
    part_folders = NOTHING  # which hold companions, blobs, and the entries that are files
    blobs = NOTHING
    has_linked_blobs = False  # then an entry's blobs are those of which it has a hard link
    own_files = NOTHING  # locks and markers, which do not go for their bytes
    required_folders: Iterable[str] = ()  # Those that it is recognized by, beside its clues. They stay when empty.
    settings: Iterable[str] = ()  # what the tool keeps beside its cache and cannot fetch again, from the store's top

    def owner_of(self, store: Store, path: str) -> str | None:
        """The entry or blob whose companion the file would be."""
        return None

    def blobs_of(self, store: Store, entry: str) -> Iterable[str]:
        """Raises UnknownBlobs, or OSError where only this entry has to stay."""
        return ()

    def read_by_listings(self, entry: str, blobs: list[str]) -> Iterable[str]:
        """The files that the tool reads whenever it lists its entries. Reading them is no use of this one."""
        return ()

    def lock_blob(self, locks: ToolLocks, store: Store, blob: str) -> None:
        """As `lock`. It also raises InUse if an entry names the blob now, or if there is no telling."""
        return
