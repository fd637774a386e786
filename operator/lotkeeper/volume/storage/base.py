"""The interface to what holds a cache's files. Paths start at the storage's top, and failures are `OSError`s.

Nothing here follows a symlink or leaves the storage, so no name in the cache can lead a run to other files.
"""

import errno
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from contextlib import AbstractContextManager
from typing import BinaryIO, NamedTuple

from lotkeeper.lots.capabilities import Capabilities
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.paths import split
from lotkeeper.volume.storage.pool import RequestPool
from lotkeeper.volume.storage.syscalls import CAP_FOWNER, has_capability

# The errors which mean that there is no such folder or file in the cache any more.
GONE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EXDEV)

# A scan reads a million of them, so they stay as the system call gives them. Other storage can build its own.
Stat = os.stat_result
BLOCK = 512  # the bytes in each of its st_blocks
NANOSECONDS = 10**6  # in a millisecond


class Changed(Exception):
    """The file is no longer the one that was picked, or it was used since."""


class Names(NamedTuple):
    """Some of the names in a folder."""

    files: list[str]  # all that is not a folder
    subfolders: list[str]
    left_out: int = 0  # How many mounts, snapshots and other things of the filesystem's own were omitted.
    is_all: bool = False  # whether the folder has no others


class Inspection(NamedTuple):
    """The last look at a file before it is deleted or replaced."""

    stat: Stat  # It bypasses any attribute cache.
    is_in_use: bool  # A process has the file open or locked, as far as the storage shows that.


class OpenFile(NamedTuple):
    stream: BinaryIO
    stat: Stat
    metadata: Mapping[str, str] = {}  # of an object


class Folder(ABC):
    """An open folder. It is good until the thread that opened it opens another."""

    path: str
    device: int  # of the top of the volume
    capabilities: Capabilities

    def identity(self, found: Stat) -> int:
        """The inode with its device, since each btrfs subvolume numbers its inodes anew.

        The device is relative to the volume's, which has another number on each node that mounts a share.
        """
        return (found.st_dev ^ self.device) << 64 | found.st_ino

    @abstractmethod
    def kept(self) -> "Folder":
        """The same folder, which is good in any thread until it is closed."""

    @abstractmethod
    def close(self) -> None:
        """Only one that was kept."""

    @abstractmethod
    def stat(self) -> Stat:
        """Of the folder itself, as it is now."""

    @abstractmethod
    def names(self, *, only_links: bool = False) -> Generator[Names, None, None]:
        """In pieces of a bounded size. With `only_links`, the only files listed are symlinks."""

    @abstractmethod
    def stat_of(self, name: str) -> Stat: ...

    @abstractmethod
    def fresh_stat(self, name: str = "") -> Stat:
        """Return the attributes of a name, or of the folder itself, bypassing any attribute cache."""

    @abstractmethod
    def stat_all(self, names: list[str]) -> tuple[list[str], list[Stat]]:
        """The names that are still there, and the stat of each."""

    def stat_if_there(self, name: str) -> Stat | None:
        try:
            return self.stat_of(name)
        except FileNotFoundError:
            return None

    @abstractmethod
    def read_link(self, name: str) -> str: ...

    @abstractmethod
    def inspect(self, name: str, inode: int) -> Inspection:
        """Take the last look at a file, which is expected to have the identity `inode`."""

    @abstractmethod
    def lock(self, name: str, *, as_record: bool = False) -> AbstractContextManager[None]:
        """Holds an exclusive flock or fcntl lock on the file. Raises BlockingIOError where it would have to wait."""

    @abstractmethod
    def birth_times(self, names: list[str]) -> list[int]:
        """Return when each file was created, in nanoseconds, or 0 where the storage does not know."""

    @abstractmethod
    def last_addition(self) -> int:
        """Return the latest time, in nanoseconds, at which a file can have come into the folder."""

    @abstractmethod
    def is_writable(self) -> bool:
        """Return whether the permissions let this process change the folder, even through a read-only mount."""

    def check_may_delete(self, name: str) -> None:
        """Raise the PermissionError that deleting or renaming the name would raise."""
        if not self.is_writable():
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), name)
        is_sticky = self.stat().st_mode & stat.S_ISVTX
        if is_sticky and not (self.is_own() or has_capability(CAP_FOWNER) or os.geteuid() == self.stat_of(name).st_uid):
            raise PermissionError(errno.EPERM, os.strerror(errno.EPERM), name)

    @abstractmethod
    def is_own(self) -> bool:
        """Whether this process may make it writable."""

    @abstractmethod
    def make_writable(self) -> None: ...

    @abstractmethod
    def open_to_read(self, name: str) -> OpenFile:
        """Only a regular file, and if possible without counting as a use of it."""

    @abstractmethod
    def open_to_write(self, name: str, offset: int) -> AbstractContextManager[BinaryIO]:
        """Keeps the first `offset` bytes. What was written is durable once the block ends without an error."""

    @abstractmethod
    def unlink(self, name: str) -> None:
        """Raises Changed where the storage can tell that it is no longer the file that was last looked at."""

    def unlink_all(self, names: list[str]) -> None:
        """Unlink those that are still there. NFS refuses to unlink the stand-in of an open file, which then stays."""
        for name in names:
            try:
                self.unlink(name)
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.EBUSY):
                    raise

    @abstractmethod
    def remove_folder(self, name: str) -> None:
        """Fails unless it is empty."""

    @abstractmethod
    def replace(self, source: str, name: str, into: "Folder | None" = None) -> None:
        """Renames `source` in one step, over the file or empty folder `name` if there is one."""

    @abstractmethod
    def rename_if_absent(self, source: str, name: str, into: "Folder | None" = None) -> None:
        """Only a file. Fails if something has that name."""

    @abstractmethod
    def sync(self) -> None:
        """Makes the changes to its names durable."""


class Storage(ABC):
    """Any thread may use it, and each has a place of its own in it."""

    location: str  # where its top is, as people would write it
    pool: RequestPool  # through which many requests are made side by side
    capabilities: Capabilities
    most_names_ahead = 0  # If it forgets listed names, how many may be listed ahead of their stats.
    is_bucket = False

    @abstractmethod
    def open(self, path: str, *, create: bool = False) -> Folder:
        """It may give a folder that it opened before, and that has been moved since."""

    def await_fresh_folders(self) -> None:  # noqa: B027
        """Wait until the client has forgotten the folders that a walk saw, where nothing can make it ask the server."""

    @abstractmethod
    def open_as_it_is_now(self, path: str) -> Folder:
        """For deleting: the files of a folder that was moved may be another lot's."""

    def open_file(self, path: str) -> OpenFile:
        """To read it as it is now."""
        folder, name = split(path)
        return self.open_as_it_is_now(folder).open_to_read(name)

    def look_again(self, path: str, *, below: bool) -> None:
        """At a folder, and with `below` at all that is in it. Only a bucket goes by what it has seen before."""
        return

    @abstractmethod
    def rewind(self) -> None:
        """Forgets the folders that this thread has opened."""

    @abstractmethod
    def remove_if_empty(self, path: str) -> bool:
        """Whether the folder went."""

    @abstractmethod
    def disk(self) -> Disk: ...

    @abstractmethod
    def reopened(self) -> "Storage":
        """The same storage with no folder open, and the same pool."""

    @abstractmethod
    def close(self) -> None: ...
