"""A filesystem as storage. Folders are opened through descriptors: never through a link, nor across a mount."""

import errno
import fcntl
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from lotkeeper.lots.fill import Disk
from lotkeeper.lots.paths import is_within, join, printable, split
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.storage.base import Storage
from lotkeeper.volume.storage.df import disk_of
from lotkeeper.volume.storage.pool import MOST_REQUESTS, RequestPool
from lotkeeper.volume.storage.posix_folder import PosixFolder

_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC
_MOST_OPEN = 64
_GET_SUBVOLUME_FLAGS = 0x80089419  # BTRFS_IOC_SUBVOL_GETFLAGS
_READ_ONLY = 2
_MOUNT_POINT_FIELD = 4  # of a line in /proc/self/mountinfo


class PosixStorage(Storage):
    """Keeps the way to each thread's last folder open, since the next one is mostly nearby."""

    def __init__(self, descriptor: int, location: str, pool: RequestPool, device: int | None = None) -> None:
        """`device` is that of the volume's top, where this is a folder in it."""
        self.location = location
        self.pool = pool
        self._mounts = _mounts_below(location)
        self._mounted_in: dict[str, set[str]] = {}
        for folder, name in map(split, self._mounts):
            self._mounted_in.setdefault(folder, set()).add(name)
        top = os.fstat(descriptor)
        self.device = top.st_dev if device is None else device
        self._top = PosixFolder("/", "", descriptor, top, self._mounted_in.get("/", ()), self.device)
        self._devices = {top.st_dev}  # with those of the subvolumes that were entered
        self._ways: dict[int, list[PosixFolder]] = {}  # by thread

    @property
    def _way(self) -> list[PosixFolder]:
        return self._ways.setdefault(threading.get_ident(), [])

    def open(self, path: str, *, create: bool = False) -> PosixFolder:
        self._go_up_towards(path)
        return self._go_down_to(path, create=create)

    def _go_down_to(self, path: str, *, create: bool = False) -> PosixFolder:
        way = self._way
        folder = way[-1] if way else self._top
        for name in filter(None, path[len(folder.path) :].split("/")):
            if create:
                with suppress(FileExistsError):
                    os.mkdir(name, 0o777, dir_fd=folder.descriptor)
            folder = self._enter(folder, name)
            if len(way) == _MOST_OPEN:
                way.pop(0).close()
            way.append(folder)
        return folder

    def _enter(self, parent: PosixFolder, name: str) -> PosixFolder:
        path = join(parent.path, name)
        descriptor = os.open(name, _FLAGS | os.O_NOFOLLOW, dir_fd=parent.descriptor)
        try:
            found = os.fstat(descriptor)
            self._check_is_ours(path, descriptor, found.st_dev)
        except OSError:
            os.close(descriptor)
            raise
        return PosixFolder(path, name, descriptor, found, self._mounted_in.get(path, ()), self.device)

    def open_as_it_is_now(self, path: str) -> PosixFolder:
        self._go_up_towards(path)
        if self._has_moved():
            self.rewind()
        return self._go_down_to(path)

    def _go_up_towards(self, path: str) -> None:
        way = self._way
        while way and not is_within(path, way[-1].path):
            way.pop().close()

    def _has_moved(self) -> bool:
        way = self._way
        if way and way[0].path.count("/") > 1:  # its first folders are closed, so there is no telling
            return True
        above = self._top.descriptor
        try:
            for folder in way:
                if not os.path.samestat(folder.opened_as, os.lstat(folder.name, dir_fd=above)):
                    return True
                above = folder.descriptor
        except OSError:
            return True
        return False

    def _check_is_ours(self, folder: str, descriptor: int, device: int) -> None:
        # A bind mount keeps its device, so only the list of mounts shows it. A btrfs subvolume has a device of its
        # own, and is on the same mount.
        if folder in self._mounts or (
            device not in self._devices and not _share_a_mount(descriptor, self._top.descriptor)
        ):
            raise OSError(errno.EXDEV, "another filesystem is mounted there", folder)
        if device not in self._devices and _is_read_only_subvolume(descriptor):
            raise OSError(errno.EXDEV, "it is a snapshot", folder)
        self._devices.add(device)

    def rewind(self) -> None:
        way = self._way
        while way:
            way.pop().close()

    def reopened(self) -> "PosixStorage":
        """With descriptors of its own, since even one's place in a listing would be shared, and the present mounts."""
        return PosixStorage(os.open(".", _FLAGS, dir_fd=self._top.descriptor), self.location, self.pool, self.device)

    def close(self) -> None:
        while self._ways:
            _, way = self._ways.popitem()
            for folder in way:
                folder.close()
        self._top.close()

    def remove_if_empty(self, path: str) -> bool:
        parent, name = split(path)
        try:
            above = self.open_as_it_is_now(parent)
            if above.stat_of(name).st_dev != above.stat().st_dev:  # a subvolume is someone's set-up
                return False
            os.rmdir(name, dir_fd=above.descriptor)
        except OSError:
            return False
        return True

    def disk(self) -> Disk:
        return disk_of(self._top.descriptor)


@contextmanager
def open_volume(root: str, sub_path: str, most_requests: int = MOST_REQUESTS) -> Iterator[tuple[Storage, Storage]]:
    """The whole volume, and the folder that the lot path / stands for."""
    location = os.path.realpath(root)
    try:
        volume = PosixStorage(os.open(location, _FLAGS), location, RequestPool(most_requests))
    except OSError as error:
        raise _fault(error, root, "check that the volume is mounted there") from None
    with closing(volume):
        try:
            top = os.open(".", _FLAGS, dir_fd=volume.open(sub_path).descriptor)
        except OSError as error:
            raise _fault(error, f"{sub_path} in the volume", "create it, or correct spec.volumes.subPath") from None
        cache = PosixStorage(top, os.path.normpath(f"{location}/{sub_path[1:]}"), volume.pool, volume.device)
        with closing(cache), closing(volume.pool):
            yield volume, cache


def _fault(error: OSError, folder: str, fix: str) -> VolumeFault:
    if isinstance(error, PermissionError):
        message = f"user {os.getuid()} may not read {printable(folder)}; run as its owner (spec.job.runAsUser)"
        return VolumeFault("PermissionDenied", message)
    return VolumeFault("FolderMissing", f"cannot open the folder {printable(folder)} ({error.strerror}); {fix}")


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
            points = [line.split(b" ")[_MOUNT_POINT_FIELD] for line in table]
    except FileNotFoundError:
        return set()
    unescaped = (re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), point) for point in points)
    prefix = location.rstrip("/")
    return {point[len(prefix) :] for point in map(os.fsdecode, unescaped) if point.startswith(f"{prefix}/")}
