"""A filesystem as storage. Folders are opened through descriptors: never through a link, nor across a mount."""

import errno
import fcntl
import math
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from lotkeeper.lots.capabilities import Attributes
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.paths import is_within, join, printable, split
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.storage.base import Storage
from lotkeeper.volume.storage.df import disk_of
from lotkeeper.volume.storage.file_use import Inspector
from lotkeeper.volume.storage.filesystems import detect_filesystem
from lotkeeper.volume.storage.mount_table import mount_of, mount_points_below, read_mount_table
from lotkeeper.volume.storage.pool import MOST_REQUESTS, RequestPool
from lotkeeper.volume.storage.posix_folder import PosixFolder
from lotkeeper.volume.storage.syscalls import refresh_attributes

_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC
_MOST_OPEN = 64
_GET_SUBVOLUME_FLAGS = 0x80089419  # BTRFS_IOC_SUBVOL_GETFLAGS
_READ_ONLY = 2
_FRESH_SECONDS = 0.25
_NAME_CACHE_SECONDS = 1.1
_RECENT_NANOSECONDS = 3 * 10**9  # It allows for some skew between the clocks of the nodes.
_MOST_REFRESHED = 10_000


class PosixStorage(Storage):
    """Keeps the way to each thread's last folder open, since the next one is mostly nearby."""

    def __init__(
        self, descriptor: int, location: str, pool: RequestPool, device: int | None = None, *, may_write: bool = False
    ) -> None:
        """`device` is that of the volume's top, where this is a folder in it. `may_write` is for the Inspector."""
        self.location = location
        self.pool = pool
        table = read_mount_table()
        filesystem = detect_filesystem(mount_of(location, table), descriptor)
        self._filesystem = filesystem
        self._inspector = Inspector(filesystem, may_write=may_write)
        self.capabilities = filesystem.capabilities
        self.most_names_ahead = filesystem.most_names_ahead
        self._may_write = may_write
        self._mounts = mount_points_below(location, table)
        self._hidden_in: dict[str, set[str]] = {"/": set(filesystem.own_top_names)}
        for folder, name in map(split, self._mounts):
            self._hidden_in.setdefault(folder, set()).add(name)
        top = os.fstat(descriptor)
        self.device = top.st_dev if device is None else device
        self._top = PosixFolder("/", descriptor, top, self._hidden_in["/"], self.device, self._inspector)
        self._devices = {top.st_dev}  # with those of the subvolumes that were entered
        self._ways: dict[int, list[PosixFolder]] = {}  # by thread
        self._refreshed_at: dict[str, float] = {}  # By folder, for storage that caches attributes.
        self._awaited_renames: set[tuple[int, int]] = set()

    @property
    def _way(self) -> list[PosixFolder]:
        return self._ways.setdefault(threading.get_ident(), [])

    def open(self, path: str, *, create: bool = False) -> PosixFolder:
        self._go_up_towards(path)
        return self._go_down_to(path, create=create)

    def _go_down_to(self, path: str, *, create: bool = False, fresh: bool = False) -> PosixFolder:
        way = self._way
        folder = way[-1] if way else self._top
        names = list(filter(None, path[len(folder.path) :].split("/")))
        if len(names) > _MOST_OPEN and (deep := self._open_in_one_call(path)):
            self.rewind()
            way.append(deep)
            return deep
        for name in names:
            if create:
                with suppress(FileExistsError):
                    os.mkdir(name, 0o777, dir_fd=folder.descriptor)
            if fresh:
                self._refresh(folder)
            folder = self._enter(folder, name)
            if len(way) == _MOST_OPEN:
                way.pop(0).close()
            way.append(folder)
        return folder

    def _open_in_one_call(self, path: str) -> PosixFolder | None:
        """Open a deep folder without a call for each level. Return None unless it is certain to be the right one."""
        try:
            descriptor = os.open(path[1:], _FLAGS | os.O_NOFOLLOW, dir_fd=self._top.descriptor)
        except OSError:
            return None
        with suppress(OSError):
            found = os.fstat(descriptor)
            is_ours = found.st_dev in self._devices and not any(is_within(path, each) for each in self._mounts)
            if is_ours and self._is_at(descriptor, path):
                return PosixFolder(path, descriptor, found, self._hidden_in.get(path, ()), self.device, self._inspector)
        os.close(descriptor)
        return None

    def _is_at(self, descriptor: int, path: str) -> bool:
        """Ask the kernel where an open folder is. That shows symlinks and this node's renames, and costs no request."""
        with suppress(OSError):
            return os.readlink(f"/proc/self/fd/{descriptor}") == self.location.rstrip("/") + path
        return False

    def _enter(self, parent: PosixFolder, name: str) -> PosixFolder:
        path = join(parent.path, name)
        descriptor = os.open(name, _FLAGS | os.O_NOFOLLOW, dir_fd=parent.descriptor)
        try:
            found = os.fstat(descriptor)
            self._check_is_ours(path, descriptor, found.st_dev)
            if self._filesystem.is_snapshot_folder(name, found, parent.opened_as):
                raise OSError(errno.EXDEV, "it holds snapshots", path)
        except OSError:
            os.close(descriptor)
            raise
        if self._filesystem.open_refreshes_attributes:
            self._note_refreshed(path)
        hidden = self._hidden_in.get(path, ())
        unpacked_at = parent.last_addition_by(parent.opened_as)
        return PosixFolder(path, descriptor, found, hidden, self.device, self._inspector, unpacked_at)

    def open_as_it_is_now(self, path: str) -> PosixFolder:
        self._go_up_towards(path)
        if self._has_moved():
            self.rewind()
        folder = self._go_down_to(path, fresh=True)
        self._refresh(folder)
        if self._filesystem.caches_names and (renamed := self._newly_renamed()):
            time.sleep(_NAME_CACHE_SECONDS)
            self._awaited_renames |= renamed
            self.rewind()
            return self._go_down_to(path)
        return folder

    def await_fresh_folders(self) -> None:
        if self._filesystem.has_own_cache:
            time.sleep(_NAME_CACHE_SECONDS)

    def _newly_renamed(self) -> set[tuple[int, int]]:
        """Return the inode and ctime of each folder on the way that another node may just have renamed.

        FUSE goes on leading the old name to such a folder until its cache expires, and only the ctime shows the change.
        """
        now = time.time_ns()
        stats = (folder.stat() for folder in self._way)
        changed = {(each.st_ino, each.st_ctime_ns) for each in stats if each.st_ctime_ns != each.st_mtime_ns}
        return {each for each in changed if abs(now - each[1]) < _RECENT_NANOSECONDS} - self._awaited_renames

    def _refresh(self, folder: PosixFolder) -> None:
        """Make the client notice names that another node has moved. To do that for each file would double the cost."""
        if self.capabilities.attributes is Attributes.CACHED and not self._was_just_refreshed(folder):
            refresh_attributes(folder.descriptor)
            self._note_refreshed(folder.path)

    def _was_just_refreshed(self, folder: PosixFolder) -> bool:
        return time.monotonic() <= self._refreshed_at.get(folder.path, -math.inf) + _FRESH_SECONDS

    def _note_refreshed(self, path: str) -> None:
        if len(self._refreshed_at) > _MOST_REFRESHED:
            self._refreshed_at.clear()
        self._refreshed_at[path] = time.monotonic()

    def _go_up_towards(self, path: str) -> None:
        way = self._way
        while way and not is_within(path, way[-1].path):
            way.pop().close()

    def _has_moved(self) -> bool:
        way = self._way
        if way and way[0].path.count("/") > 1:  # its first folders are closed, so there is no telling
            return True
        above = self._top
        # One call is cheaper than a stat for each level. On NFS 4, where an unlink expires its folder's attributes,
        # it also saves a request for each file.
        is_known = self._filesystem.is_local or all(map(self._was_just_refreshed, (above, *way)))
        if way and is_known and self._is_at(way[-1].descriptor, way[-1].path):
            return False
        try:
            for folder in way:
                self._refresh(above)
                if not os.path.samestat(folder.opened_as, above.stat_of(split(folder.path)[1])):
                    return True
                above = folder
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
        return PosixStorage(
            os.open(".", _FLAGS, dir_fd=self._top.descriptor),
            self.location,
            self.pool,
            self.device,
            may_write=self._may_write,
        )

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
def open_volume(
    root: str, sub_path: str, most_requests: int = MOST_REQUESTS, *, may_write: bool = False
) -> Iterator[tuple[Storage, Storage]]:
    """The whole volume, and the folder that the lot path / stands for."""
    location = os.path.realpath(root)
    try:
        volume = PosixStorage(os.open(location, _FLAGS), location, RequestPool(most_requests), may_write=may_write)
    except OSError as error:
        raise _fault(error, root, "check that the volume is mounted there") from None
    with closing(volume):
        try:
            top = os.open(".", _FLAGS, dir_fd=volume.open(sub_path).descriptor)
        except OSError as error:
            raise _fault(error, f"{sub_path} in the volume", "create it, or correct spec.volumes.subPath") from None
        cache = PosixStorage(
            top, os.path.normpath(f"{location}/{sub_path[1:]}"), volume.pool, volume.device, may_write=may_write
        )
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
