"""The layout of an XRootD proxy cache, in which `name` and `name.cinfo` are one object."""

import os
import posixpath
import stat
from typing import NamedTuple

from lotkeeper.lots.paths import CINFO, STATISTICS, is_within, join, printable, split
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.layouts.objects import (
    BLOCK,
    HALF,
    SOUND,
    UNRESOLVED,
    Changed,
    File,
    InUse,
    Row,
    SeenLinks,
    identity,
    open_quietly,
)
from lotkeeper.volume.layouts.plain import Files
from lotkeeper.volume.mounts import Mounts
from lotkeeper.volume.storage.file_locks import is_locked
from lotkeeper.volume.storage.posix import GONE, Folders
from lotkeeper.volume.walk import Listing, stat_if_there


class _Half(NamedTuple):
    """One of an object's two names. Under `oss.space` it is a symlink to the file that holds the content."""

    name: str
    entry: os.stat_result
    target: str | None = None  # from the top of the volume; None also where its folder cannot be reached
    content: os.stat_result | None = None  # None where the link cannot be resolved

    @property
    def stats(self) -> list[os.stat_result]:
        return [self.entry, self.content] if self.target and self.content else [self.entry]


class XRootD(Files):
    def __init__(self, volume: Folders, sub_path: str, mounts: Mounts) -> None:
        self._volume, self._sub_path, self._mounts = volume, sub_path, mounts
        self._seen = SeenLinks()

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
                self._note_links(folder, halves)
        return rows

    def _note_links(self, folder: str, halves: list[_Half]) -> None:
        for half in halves:
            if half.content is None:
                self._seen.unresolved += 1
                self._seen.unresolved_example = printable(join(folder, half.name)[:200])
            elif half.target and is_within(half.target, self._sub_path):
                self._seen.targets.append(identity(half.content))

    def take_seen_links(self) -> SeenLinks:
        seen, self._seen = self._seen, SeenLinks()
        return seen

    def open(self, descriptor: int, name: str) -> int:
        half = self._half(descriptor, name, os.lstat(name, dir_fd=descriptor))
        if half.target is None:
            return open_quietly(descriptor, name)
        folder, target = split(half.target)
        return open_quietly(self._volume.open(folder), target)

    def check(self, descriptor: int, file: File, *, by_name: bool) -> None:
        self._unchanged_halves(descriptor, file, by_name=by_name)

    def remove(self, descriptor: int, file: File, *, by_name: bool) -> None:
        # The .cinfo first: left alone, it makes XRootD serve an empty file. A target before its link, since a
        # dangling link is found again, and a target without one is not.
        for half in reversed(self._unchanged_halves(descriptor, file, by_name=by_name)):
            if half.target and half.content:
                folder, name = split(half.target)
                os.unlink(name, dir_fd=self._volume.open(folder))
            os.unlink(half.name, dir_fd=descriptor)

    def _unchanged_halves(self, descriptor: int, file: File, *, by_name: bool) -> list[_Half]:
        self._volume.rewind()
        halves = self._halves(descriptor, file.name, os.lstat(file.name, dir_fd=descriptor), None)
        now = File._make(_row(file.folder, file.name, halves)) if halves else None
        if not now or (now.inode, now.written) != (file.inode, file.written):
            raise Changed
        if (now.used > file.used or now.links > file.links or now.oddity != file.oddity) and not by_name:
            raise Changed
        if file.name.endswith(CINFO) and _is_half(stat_if_there(file.name.removesuffix(CINFO), descriptor)):
            raise Changed
        if is_locked(descriptor, file.name, halves[0].entry):
            raise InUse
        return halves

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
        target = self._mounts.in_volume(posixpath.normpath(os.readlink(name, dir_fd=descriptor)))
        if target in (None, "/"):
            return _Half(name, entry)
        folder, target_name = split(target or "")
        try:
            beside = self._volume.open(folder)
        except OSError as error:
            if error.errno in GONE:
                return _Half(name, entry)
            reason = "PermissionDenied" if isinstance(error, PermissionError) else "FolderUnreadable"
            raise VolumeFault(
                reason, f"cannot open {folder!r} ({error.strerror}); check the volume, and run as its owner"
            ) from None
        content = stat_if_there(target_name, beside)
        partner = target_name.removesuffix(CINFO) if target_name.endswith(CINFO) else target_name + CINFO
        if content and (not stat.S_ISREG(content.st_mode) or _stat_if_possible(partner, beside)):
            return _Half(name, entry, None, entry)  # it points at another object, which is not this one's to delete
        return _Half(name, entry, target, content)


def _is_half(entry: os.stat_result | None) -> bool:
    return entry is not None and (stat.S_ISREG(entry.st_mode) or stat.S_ISLNK(entry.st_mode))


def _stat_if_possible(name: str, descriptor: int) -> os.stat_result | None:
    return stat_if_there(name, descriptor) if len(os.fsencode(name)) <= 255 else None


def _oddity(halves: list[_Half]) -> str:
    """Only a missing name makes a half. A link that cannot be resolved proves nothing."""
    if halves[0].content is None:
        return SOUND if halves[0].target else UNRESOLVED
    return HALF if len(halves) == 1 else SOUND


def _row(folder: str, name: str, halves: list[_Half]) -> Row:
    stats = [found for half in halves for found in half.stats]
    data, info = halves[0].stats[-1], halves[-1].stats[-1]
    size = sum(found.st_blocks for found in stats) * BLOCK
    return (
        info.st_mtime_ns,
        identity(data),
        size,
        1,
        len(stats),
        folder,
        name,
        data.st_mtime_ns,
        data.st_ctime_ns,
        data.st_size,
        data.st_nlink,
        _oddity(halves),
        (),
    )
