"""The layout of an XRootD proxy cache, in which `name` and `name.cinfo` are one object."""

import errno
import os
import posixpath
import stat
from typing import NamedTuple

from lotkeeper.lots.paths import is_within, split
from lotkeeper.volume.files import BLOCK, Changed, File, Files, Removed, Row, open_quietly
from lotkeeper.volume.folders import GONE, Folders
from lotkeeper.volume.protocol import VolumeFault
from lotkeeper.volume.walk import Listing, stat_if_there

CINFO = ".cinfo"
STATISTICS = "/pfc-stats"


class _Half(NamedTuple):
    """One of an object's two names. Under `oss.space` it is a symlink to the file that holds the content."""

    name: str
    entry: os.stat_result
    target: str | None = None  # from the top of the volume
    content: os.stat_result | None = None  # None where the link dangles

    @property
    def stats(self) -> list[os.stat_result]:
        return [self.entry, self.content] if self.target and self.content else [self.entry]


class XRootD(Files):
    def __init__(self, volume: Folders, sub_path: str, mount_path: str | None) -> None:
        self._volume, self._sub_path = volume, sub_path
        self._mount_paths = [path for path in (mount_path, volume.location) if path]
        self._targets: list[int] = []

    def rows(self, listing: Listing) -> list[Row]:
        folder, descriptor = listing.folder, listing.descriptor
        if is_within(folder, STATISTICS):
            return []
        seen = dict(zip(listing.names, listing.stats, strict=True))
        rows = []
        for name, entry in seen.items():
            if name.endswith(CINFO) and name != CINFO:
                data = name.removesuffix(CINFO)
                if _is_half(seen.get(data) or stat_if_there(data, descriptor)):
                    continue
            if halves := self._halves(descriptor, name, entry, seen.get(name + CINFO)):
                rows.append(_row(folder, name, halves))
                self._targets += [
                    half.content.st_ino
                    for half in halves
                    if half.target and half.content and is_within(half.target, self._sub_path)
                ]
        return rows

    def take_targets(self) -> list[int]:
        targets, self._targets = self._targets, []
        return targets

    def open(self, descriptor: int, name: str) -> int:
        half = self._half(descriptor, name, os.lstat(name, dir_fd=descriptor))
        if half.target is None:
            return open_quietly(descriptor, name)
        folder, target = split(half.target)
        return open_quietly(self._volume.open(folder), target)

    def remove(self, descriptor: int, file: File, *, even_if_read: bool) -> Removed:
        self._volume.rewind()
        halves = self._halves(descriptor, file.name, os.lstat(file.name, dir_fd=descriptor), None)
        now = File._make(_row(file.folder, file.name, halves)) if halves else None
        if not now or (now.inode, now.written, now.orphan) != (file.inode, file.written, file.orphan):
            raise Changed
        if now.used > file.used and not even_if_read:
            raise Changed
        if file.name.endswith(CINFO) and _is_half(stat_if_there(file.name.removesuffix(CINFO), descriptor)):
            raise Changed
        # The .cinfo first: left alone, it makes XRootD serve an empty file. A target before its link, since a
        # dangling link is found again, and a target without one is not.
        for half in reversed(halves):
            if half.target and half.content:
                folder, name = split(half.target)
                os.unlink(name, dir_fd=self._volume.open(folder))
            os.unlink(half.name, dir_fd=descriptor)
        return Removed(now.size, now.inodes, now.links)

    def _halves(self, descriptor: int, name: str, entry: os.stat_result, info: os.stat_result | None) -> list[_Half]:
        if not _is_half(entry):
            return []
        info = info or _stat_if_possible(name + CINFO, descriptor)
        entries = [(name, entry), (name + CINFO, info)] if info and _is_half(info) else [(name, entry)]
        try:
            return [self._half(descriptor, *half) for half in entries]
        except FileNotFoundError:
            return []

    def _half(self, descriptor: int, name: str, entry: os.stat_result) -> _Half:
        if not stat.S_ISLNK(entry.st_mode):
            return _Half(name, entry, None, entry)
        target = self._within_volume(os.readlink(name, dir_fd=descriptor))
        if target is None:
            return _Half(name, entry, None, entry)
        folder, target_name = split(target)
        try:
            beside = self._volume.open(folder)
        except OSError as error:
            if error.errno == errno.ENOENT:
                return _Half(name, entry, target)
            if error.errno in GONE:
                return _Half(name, entry, None, entry)
            raise VolumeFault(
                "PermissionDenied", f"cannot open {folder!r} ({error.strerror}); run as its owner"
            ) from None
        content = stat_if_there(target_name, beside)
        partner = target_name.removesuffix(CINFO) if target_name.endswith(CINFO) else target_name + CINFO
        if content and (not stat.S_ISREG(content.st_mode) or _stat_if_possible(partner, beside)):
            return _Half(name, entry, None, entry)  # it points at another object, which is not this one's to delete
        return _Half(name, entry, target, content)

    def _within_volume(self, link: str) -> str | None:
        target = posixpath.normpath(link)
        for mount_path in self._mount_paths:
            if target != mount_path and is_within(target, mount_path):
                return target[len(mount_path.rstrip("/")) :]
        return None


def _is_half(entry: os.stat_result | None) -> bool:
    return entry is not None and (stat.S_ISREG(entry.st_mode) or stat.S_ISLNK(entry.st_mode))


def _stat_if_possible(name: str, descriptor: int) -> os.stat_result | None:
    return stat_if_there(name, descriptor) if len(os.fsencode(name)) <= 255 else None


def _row(folder: str, name: str, halves: list[_Half]) -> Row:
    stats = [found for half in halves for found in half.stats]
    data, info = halves[0].stats[-1], halves[-1].stats[-1]
    size = sum(found.st_blocks for found in stats) * BLOCK
    orphan = len(halves) == 1 or any(half.content is None for half in halves)
    times = data.st_mtime_ns, data.st_ctime_ns
    return (
        info.st_mtime_ns,
        data.st_ino,
        size,
        1,
        len(stats),
        folder,
        name,
        *times,
        data.st_size,
        data.st_nlink,
        orphan,
    )
