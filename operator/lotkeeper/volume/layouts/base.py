"""The interface to a layout, which says how the files of a cache make up its objects."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import BinaryIO

from lotkeeper.volume.layouts.objects import File, Row
from lotkeeper.volume.storage.arrival_times import arrival_times
from lotkeeper.volume.storage.base import Folder
from lotkeeper.volume.walk import Listing


class InUse(Exception):
    """A process has the file open, or holds a lock on it."""


@dataclass
class SeenLinks:
    """What a layout has found of links that are an object's own."""

    targets: list[int] = field(default_factory=list)  # inodes in the cache that are only the storage of other objects
    unresolved: int = 0
    unresolved_example: str = ""


class Layout(ABC):
    has_halves = False  # whether an object is two files, of which one may be missing
    owns_symlinks = False  # whether a symlink is how an object is stored, and not a way to another object
    fetch_refusal = ""  # why no file may be fetched into it

    @abstractmethod
    def rows(self, listing: Listing) -> list[Row]:
        """The objects that these entries stand for. Over all the listings of a folder, each comes once."""

    def take_seen_links(self) -> SeenLinks:
        """What `rows` has found since the last call."""
        return SeenLinks()

    def object_path(self, path: str) -> str:
        """The path of the object that a file is a part of."""
        return path

    def look(self, folder: Folder, name: str) -> File | None:
        if not (found := folder.stat_if_there(name)):
            return None
        listing = Listing(folder, [name], [found], folder.stat(), arrivals=arrival_times(folder, [name], [found]))
        return next(map(File._make, self.rows(listing)), None)

    @abstractmethod
    def open(self, folder: Folder, name: str) -> BinaryIO:
        """The object's content."""

    @abstractmethod
    def check(self, folder: Folder, file: File, *, by_name: bool) -> None:
        """Raises Changed or InUse unless it may still go. `by_name`: also if it was read, or has got another name."""

    @abstractmethod
    def remove(self, folder: Folder, file: File, *, by_name: bool) -> None:
        """Checks as `check` does, and then deletes all of the object."""
