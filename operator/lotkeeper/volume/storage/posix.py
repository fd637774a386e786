"""Opens the folders of a volume through descriptors: never through a link, and never across a mount."""

import errno
import fcntl
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from lotkeeper.lots.fill import Disk
from lotkeeper.lots.paths import is_within, join, printable, split
from lotkeeper.protocol import VolumeFault

GONE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EXDEV)

_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC
_MOST_OPEN = 64
_GET_SUBVOLUME_FLAGS = 0x80089419  # BTRFS_IOC_SUBVOL_GETFLAGS
_READ_ONLY = 2


class _OpenFolder(NamedTuple):
    folder: str
    name: str
    descriptor: int
    stat: os.stat_result


class Folders:
    """Keeps the way to the last folder open, since the next one is mostly nearby."""

    def __init__(self, top: int, location: str) -> None:
        self.top = top
        self.location = location
        self._devices = {os.fstat(top).st_dev}  # with those of the subvolumes that were entered
        self.mounts = _mounts_below(location)
        self._way: list[_OpenFolder] = []

    def open(self, folder: str, *, create: bool = False) -> int:
        """The descriptor is good until the next call."""
        self._go_up_towards(folder)
        reached, descriptor = (self._way[-1].folder, self._way[-1].descriptor) if self._way else ("/", self.top)
        for name in filter(None, folder[len(reached) :].split("/")):
            reached = join(reached, name)
            if create:
                with suppress(FileExistsError):
                    os.mkdir(name, 0o777, dir_fd=descriptor)
            descriptor = os.open(name, _FLAGS | os.O_NOFOLLOW, dir_fd=descriptor)
            try:
                found = os.fstat(descriptor)
                self._check_is_ours(reached, descriptor, found.st_dev)
            except OSError:
                os.close(descriptor)
                raise
            if len(self._way) == _MOST_OPEN:
                os.close(self._way.pop(0).descriptor)
            self._way.append(_OpenFolder(reached, name, descriptor, found))
        return descriptor

    def open_as_it_is_now(self, folder: str) -> int:
        """For deleting. An open folder may have been moved since, and its files with it into another lot."""
        self._go_up_towards(folder)
        if self._has_moved():
            self.rewind()
        return self.open(folder)

    def _go_up_towards(self, folder: str) -> None:
        while self._way and not is_within(folder, self._way[-1].folder):
            os.close(self._way.pop().descriptor)

    def _has_moved(self) -> bool:
        if self._way and self._way[0].folder.count("/") > 1:  # its first folders are closed, so there is no telling
            return True
        above = self.top
        try:
            for _, name, descriptor, found in self._way:
                if not os.path.samestat(found, os.lstat(name, dir_fd=above)):
                    return True
                above = descriptor
        except OSError:
            return True
        return False

    def _check_is_ours(self, folder: str, descriptor: int, device: int) -> None:
        # A bind mount keeps its device, so only the list of mounts shows it. A btrfs subvolume has a device of its
        # own, and is on the same mount.
        if folder in self.mounts or (device not in self._devices and not _share_a_mount(descriptor, self.top)):
            raise OSError(errno.EXDEV, "another filesystem is mounted there", folder)
        if device not in self._devices and _is_read_only_subvolume(descriptor):
            raise OSError(errno.EXDEV, "it is a snapshot", folder)
        self._devices.add(device)

    def rewind(self) -> None:
        """Forgets the open folders, which may have been moved since."""
        while self._way:
            os.close(self._way.pop().descriptor)

    def reopened(self) -> "Folders":
        """For another thread or process. Even a descriptor's place in a listing would be shared."""
        return Folders(os.open(".", _FLAGS, dir_fd=self.top), self.location)

    def close(self) -> None:
        self.rewind()
        os.close(self.top)

    def remove_if_empty(self, folder: str) -> bool:
        parent, name = split(folder)
        try:
            above = self.open_as_it_is_now(parent)
            if os.lstat(name, dir_fd=above).st_dev != os.fstat(above).st_dev:  # a subvolume is someone's set-up
                return False
            os.rmdir(name, dir_fd=above)
        except OSError:
            return False
        return True

    def disk(self) -> Disk:
        figures = os.fstatvfs(self.top)
        used, free = (figures.f_blocks - figures.f_bfree) * figures.f_frsize, figures.f_bavail * figures.f_frsize
        if not 0 <= figures.f_ffree <= figures.f_files:  # such as the -1 of CephFS, which has no limit
            return Disk(used, free, 0, 0)
        return Disk(used, free, figures.f_files - figures.f_ffree, figures.f_favail)


@contextmanager
def open_volume(root: str, sub_path: str) -> Iterator[tuple[Folders, Folders]]:
    """The whole volume, and the folder that the lot path / stands for."""
    location = os.path.realpath(root)
    try:
        volume = Folders(os.open(location, _FLAGS), location)
    except OSError as error:
        raise _fault(error, root, "check that the volume is mounted there") from None
    try:
        try:
            top = os.open(".", _FLAGS, dir_fd=volume.open(sub_path))
        except OSError as error:
            raise _fault(error, f"{sub_path} in the volume", "create it, or correct spec.volumes.subPath") from None
        cache = Folders(top, os.path.normpath(f"{location}/{sub_path[1:]}"))
        try:
            yield volume, cache
        finally:
            cache.close()
    finally:
        volume.close()


def _fault(error: OSError, folder: str, mend: str) -> VolumeFault:
    if isinstance(error, PermissionError):
        message = f"user {os.getuid()} may not read {printable(folder)}; run as its owner (spec.job.runAsUser)"
        return VolumeFault("PermissionDenied", message)
    return VolumeFault("FolderMissing", f"cannot open the folder {printable(folder)} ({error.strerror}); {mend}")


def _share_a_mount(first: int, second: int) -> bool:
    def mount_of(descriptor: int) -> list[str]:
        with open(f"/proc/self/fdinfo/{descriptor}") as facts:
            return [line for line in facts if line.startswith("mnt_id:")]

    try:
        return mount_of(first) == mount_of(second) != []
    except FileNotFoundError:
        return False


def _is_read_only_subvolume(descriptor: int) -> bool:
    try:
        flags = fcntl.ioctl(descriptor, _GET_SUBVOLUME_FLAGS, bytes(8))
    except OSError:
        return False
    return bool(int.from_bytes(flags, sys.byteorder) & _READ_ONLY)


def _mounts_below(location: str) -> set[str]:
    try:
        with open("/proc/self/mountinfo", "rb") as table:
            points = [line.split(b" ")[4] for line in table]
    except FileNotFoundError:
        return set()
    unescaped = (re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), point) for point in points)
    prefix = location.rstrip("/")
    return {point[len(prefix) :] for point in map(os.fsdecode, unescaped) if point.startswith(f"{prefix}/")}
