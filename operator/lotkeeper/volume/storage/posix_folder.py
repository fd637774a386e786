"""A folder of a filesystem, reached through its descriptor."""

import errno
import os
import stat
from collections.abc import Collection, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from typing import BinaryIO, cast

from lotkeeper.volume.storage.base import Folder, Names, OpenFile, Stat
from lotkeeper.volume.storage.birth_time import birth_time
from lotkeeper.volume.storage.file_locks import holding_lock, is_locked

_PIECE = 1024
_FILE_FLAGS = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_CLOEXEC
_NO_HARD_LINKS = (errno.EPERM, errno.ENOSYS, errno.EOPNOTSUPP)


class PosixFolder(Folder):
    def __init__(
        self, path: str, name: str, descriptor: int, opened_as: Stat, mounted: Collection[str], device: int
    ) -> None:
        """`mounted` has the names in it at which something else is mounted."""
        self.path = path
        self.name = name
        self.descriptor = descriptor
        self.opened_as = opened_as
        self.device = device
        self._mounted = mounted

    def kept(self) -> "PosixFolder":
        return PosixFolder(self.path, self.name, os.dup(self.descriptor), self.opened_as, self._mounted, self.device)

    def close(self) -> None:
        os.close(self.descriptor)

    def stat(self) -> Stat:
        return os.fstat(self.descriptor)

    def names(self, *, only_links: bool = False) -> Generator[Names, None, None]:
        with os.scandir(self.descriptor) as entries:
            is_first = True
            while piece := list(islice(entries, _PIECE)):
                listed = len(piece)
                if self._mounted:
                    piece = [entry for entry in piece if entry.name not in self._mounted]
                files = [entry.name for entry in piece if not entry.is_dir(follow_symlinks=False)]
                subfolders = []
                if len(files) < len(piece):
                    subfolders = [entry.name for entry in piece if entry.is_dir(follow_symlinks=False)]
                if only_links:
                    files = [entry.name for entry in piece if entry.is_symlink()]
                yield Names(files, subfolders, listed - len(piece), is_first and listed < _PIECE)
                is_first = False

    def stat_of(self, name: str) -> Stat:
        return os.lstat(name, dir_fd=self.descriptor)

    def stat_all(self, names: list[str]) -> tuple[list[str], list[Stat]]:
        lstat = os.lstat
        descriptor = self.descriptor
        try:
            return names, [lstat(name, dir_fd=descriptor) for name in names]
        except FileNotFoundError:
            stats = {name: self.stat_if_there(name) for name in names}
            return [name for name in names if stats[name]], [found for found in stats.values() if found]

    def read_link(self, name: str) -> str:
        return os.readlink(name, dir_fd=self.descriptor)

    def is_locked(self, name: str, found: Stat) -> bool:
        return is_locked(self.descriptor, name, found)

    def lock(self, name: str, *, as_record: bool = False) -> AbstractContextManager[None]:
        return holding_lock(self.descriptor, name, as_record=as_record)

    def born(self, name: str) -> int | None:
        return birth_time(self.descriptor, name)

    def is_writable(self) -> bool:
        return os.access(".", os.W_OK, dir_fd=self.descriptor, effective_ids=True)

    def is_own(self) -> bool:
        return self.stat().st_uid == os.geteuid()

    def make_writable(self) -> None:
        if not self.is_writable():
            os.fchmod(self.descriptor, stat.S_IMODE(self.stat().st_mode) | stat.S_IWUSR)

    def open_to_read(self, name: str) -> OpenFile:
        flags = os.O_RDONLY | _FILE_FLAGS
        try:
            opened = os.open(name, flags | getattr(os, "O_NOATIME", 0), dir_fd=self.descriptor)
        except PermissionError:  # only a file's owner may ask for that
            opened = os.open(name, flags, dir_fd=self.descriptor)
        found = os.fstat(opened)
        if not stat.S_ISREG(found.st_mode):
            os.close(opened)
            raise OSError(0, "Not a regular file", name)
        return OpenFile(os.fdopen(opened, "rb", buffering=0), found)

    @contextmanager
    def open_to_write(self, name: str, offset: int) -> Iterator[BinaryIO]:
        opened = os.open(name, os.O_WRONLY | os.O_CREAT | _FILE_FLAGS, 0o666, dir_fd=self.descriptor)
        with open(opened, "wb", buffering=0) as file:
            file.truncate(file.seek(offset))
            yield file
            os.fsync(opened)

    def unlink(self, name: str) -> None:
        os.unlink(name, dir_fd=self.descriptor)

    def remove_folder(self, name: str) -> None:
        os.rmdir(name, dir_fd=self.descriptor)

    def replace(self, source: str, name: str, into: Folder | None = None) -> None:
        os.rename(source, name, src_dir_fd=self.descriptor, dst_dir_fd=cast(PosixFolder, into or self).descriptor)

    def rename_if_absent(self, source: str, name: str, into: Folder | None = None) -> None:
        """Unlike a rename, a link fails if a writer has put a file there meanwhile."""
        there = cast(PosixFolder, into or self)
        try:
            os.link(source, name, src_dir_fd=self.descriptor, dst_dir_fd=there.descriptor, follow_symlinks=False)
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS or there.stat_if_there(name):
                raise
            self.replace(source, name, there)
        else:
            self.unlink(source)

    def sync(self) -> None:
        os.fsync(self.descriptor)
