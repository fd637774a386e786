"""A folder of a filesystem, reached through its descriptor."""

import copy
import errno
import os
import stat
from collections.abc import Collection, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from typing import BinaryIO, cast

from lotkeeper.lots.capabilities import Attributes
from lotkeeper.volume.storage.base import Folder, Inspection, Names, OpenFile, Stat
from lotkeeper.volume.storage.file_use import Inspector, holding_lock
from lotkeeper.volume.storage.syscalls import birth_times, may_write_in, refresh_attributes

_PIECE = 1024
_FILE_FLAGS = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_CLOEXEC
_NO_HARD_LINKS = (errno.EPERM, errno.ENOSYS, errno.EOPNOTSUPP)


class PosixFolder(Folder):
    def __init__(
        self,
        path: str,
        descriptor: int,
        opened_as: Stat,
        hidden_names: Collection[str],
        device: int,
        inspector: Inspector,
        unpacked_at: int = 0,
    ) -> None:
        """`hidden_names` are no part of the cache. `unpacked_at` is the last addition to the folder above this one."""
        self.path = path
        self.descriptor = descriptor
        self.opened_as = opened_as
        self.device = device
        self.capabilities = inspector.filesystem.capabilities
        self._filesystem = inspector.filesystem
        self._inspector = inspector
        self._hidden_names = hidden_names
        self._unpacked_at = unpacked_at

    def kept(self) -> "PosixFolder":
        kept = copy.copy(self)
        kept.descriptor = os.dup(self.descriptor)
        return kept

    def close(self) -> None:
        os.close(self.descriptor)

    def stat(self) -> Stat:
        return os.fstat(self.descriptor)

    def names(self, *, only_links: bool = False) -> Generator[Names, None, None]:
        with os.scandir(self.descriptor) as entries:
            is_first = True
            while piece := list(islice(entries, _PIECE)):
                listed = len(piece)
                if self._hidden_names or self._filesystem.snapshot_folders:
                    piece = [entry for entry in piece if not self._is_hidden(entry.name)]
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

    def _is_hidden(self, name: str) -> bool:
        if name in self._filesystem.snapshot_folders and (found := self.stat_if_there(name)):
            return self._filesystem.is_snapshot_folder(name, found, self.opened_as) or name in self._hidden_names
        return name in self._hidden_names

    def fresh_stat(self, name: str = "") -> Stat:
        if self.capabilities.attributes is Attributes.CACHED:
            refresh_attributes(self.descriptor, name)
        return self.stat_of(name) if name else self.stat()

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

    def inspect(self, name: str, inode: int) -> Inspection:
        return self._inspector.inspect(self.descriptor, name, inode)

    def lock(self, name: str, *, as_record: bool = False) -> AbstractContextManager[None]:
        return holding_lock(self.descriptor, name, as_record=as_record)

    def birth_times(self, names: list[str]) -> list[int]:
        return birth_times(self.descriptor, names)

    def last_addition(self) -> int:
        return self.last_addition_by(self.stat())

    def last_addition_by(self, own: Stat) -> int:
        """Return `last_addition` according to the given attributes of this folder.

        tar and rsync set a folder's mtime back once they have filled it. Only the folder above then shows its arrival.
        """
        return own.st_mtime_ns if own.st_ctime_ns == own.st_mtime_ns else max(own.st_mtime_ns, self._unpacked_at)

    def is_writable(self) -> bool:
        return may_write_in(self.descriptor)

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
