"""The layout of an XRootD proxy cache, in which `name` and `name.cinfo` are one object."""

import os
import posixpath
import stat
from typing import BinaryIO, NamedTuple

from lotkeeper.lots.capabilities import Attributes
from lotkeeper.lots.paths import CINFO, MAX_NAME_BYTES, STATISTICS, is_within, join, printable, split
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.layouts.base import InUse, Layout, SeenLinks
from lotkeeper.volume.layouts.objects import HALF, SOUND, UNRESOLVED, File, Row
from lotkeeper.volume.mounts import Mounts
from lotkeeper.volume.storage.base import BLOCK, GONE, Changed, Folder, Stat, Storage
from lotkeeper.volume.walk import Listing


class _Half(NamedTuple):
    """One of an object's two names. Under `oss.space` it is a symlink to the file that holds the content."""

    name: str
    entry: Stat
    target: str | None = None  # from the top of the volume; None also where its folder cannot be reached
    content: Stat | None = None  # None where the link cannot be resolved

    @property
    def stats(self) -> list[Stat]:
        return [self.entry, self.content] if self.target and self.content else [self.entry]


class _Halves(NamedTuple):
    data: _Half  # or a .cinfo whose data is missing
    info: _Half | None

    @property
    def present(self) -> list[_Half]:
        return [self.data, self.info] if self.info else [self.data]


class XRootDLayout(Layout):
    has_halves = True
    owns_symlinks = True
    fetch_refusal = "XRootD serves only what it fetched itself; read the file through the cache instead"

    def __init__(self, volume: Storage, sub_path: str, mounts: Mounts) -> None:
        self._volume = volume
        self._sub_path = sub_path
        self._mounts = mounts
        self._seen = SeenLinks()

    def rows(self, listing: Listing) -> list[Row]:
        folder = listing.folder
        if is_within(folder.path, STATISTICS):
            return []
        seen = dict(zip(listing.names, listing.stats, strict=True))

        def halves_of(name: str) -> _Halves | None:
            if name.endswith(CINFO) and name != CINFO:
                data = name.removesuffix(CINFO)
                if _is_half(seen.get(data) or folder.stat_if_there(data)):
                    return None
            return self._halves(folder, name, seen[name], seen.get(name + CINFO))

        # Links, and names whose other half is not in this listing, take further requests.
        asking = [name for name in seen if stat.S_ISLNK(seen[name].st_mode) or _other_half(name) not in seen]
        found = dict(zip(asking, self._volume.pool.map(halves_of, asking), strict=True))
        rows = []
        for name in seen:
            if halves := found[name] if name in found else halves_of(name):
                rows.append(_object(folder, halves).row)
                self._note_links(folder, halves)
        return rows

    def _note_links(self, folder: Folder, halves: _Halves) -> None:
        for half in halves.present:
            if half.content is None:
                self._seen.unresolved += 1
                self._seen.unresolved_example = printable(join(folder.path, half.name)[:200])
            elif half.target and is_within(half.target, self._sub_path):
                self._seen.targets.append(folder.identity(half.content))

    def take_seen_links(self) -> SeenLinks:
        seen = self._seen
        self._seen = SeenLinks()
        return seen

    def object_path(self, path: str) -> str:
        return path.removesuffix(CINFO)

    def open(self, folder: Folder, name: str) -> BinaryIO:
        half = self._half(folder, name, folder.stat_of(name))
        if half.target is None:
            return folder.open_to_read(name).stream
        target_folder, target_name = split(half.target)
        return self._volume.open(target_folder).open_to_read(target_name).stream

    def check(self, folder: Folder, file: File, *, by_name: bool) -> None:
        self._unchanged_halves(folder, file, by_name=by_name)

    def remove(self, folder: Folder, file: File, *, by_name: bool) -> None:
        # The .cinfo first: left alone, it makes XRootD serve an empty file. A target before its link, since a
        # dangling link is found again, and a target without one is not.
        for half in reversed(self._unchanged_halves(folder, file, by_name=by_name).present):
            if half.target and half.content:
                target_folder, target_name = split(half.target)
                self._volume.open(target_folder).unlink(target_name)
            folder.unlink(half.name)

    def _unchanged_halves(self, folder: Folder, file: File, *, by_name: bool) -> _Halves:
        self._volume.rewind()
        entry, is_in_use = folder.inspect(file.name, file.inode)
        halves = self._halves(folder, file.name, entry, None)
        if halves is None:
            raise Changed
        if halves.data.target and halves.data.content:
            target_folder, target_name = split(halves.data.target)
            content, is_in_use = self._volume.open(target_folder).inspect(target_name, file.inode)
            halves = halves._replace(data=halves.data._replace(content=content))
        if halves.info:
            halves = halves._replace(info=self._refreshed(folder, halves.info))
        now = _object(folder, halves)
        if (now.inode, now.written) != (file.inode, file.written):
            raise Changed
        if (now.used > file.used or now.links > file.links or now.oddity != file.oddity) and not by_name:
            raise Changed
        if file.name.endswith(CINFO) and _is_half(folder.stat_if_there(file.name.removesuffix(CINFO))):
            raise Changed
        if is_in_use:
            raise InUse
        return halves

    def _refreshed(self, folder: Folder, half: _Half) -> _Half:
        if not half.content or folder.capabilities.attributes is Attributes.FRESH:
            return half
        if not half.target:
            return half._replace(content=folder.fresh_stat(half.name))
        target_folder, target_name = split(half.target)
        return half._replace(content=self._volume.open(target_folder).fresh_stat(target_name))

    def _halves(self, folder: Folder, name: str, entry: Stat, info: Stat | None) -> _Halves | None:
        if not _is_half(entry):
            return None
        info = info or _stat_if_possible(folder, name + CINFO)
        try:
            data = self._half(folder, name, entry)
            return _Halves(data, self._half(folder, name + CINFO, info) if info and _is_half(info) else None)
        except FileNotFoundError:
            return None

    def _half(self, folder: Folder, name: str, entry: Stat) -> _Half:
        if not stat.S_ISLNK(entry.st_mode):
            return _Half(name, entry, None, entry)
        target = self._mounts.in_volume(posixpath.normpath(folder.read_link(name)))
        if target is None or target == "/":
            return _Half(name, entry)
        target_folder, target_name = split(target)
        try:
            beside = self._volume.open(target_folder)
        except OSError as error:
            if error.errno in GONE:
                return _Half(name, entry)
            reason = "PermissionDenied" if isinstance(error, PermissionError) else "FolderUnreadable"
            message = f"cannot open {target_folder!r} ({error.strerror}); check the volume, and run as its owner"
            raise VolumeFault(reason, message) from None
        content = beside.stat_if_there(target_name)
        if content and (not stat.S_ISREG(content.st_mode) or _stat_if_possible(beside, _other_half(target_name))):
            return _Half(name, entry, None, entry)  # it points at another object, which is not this one's to delete
        return _Half(name, entry, target, content)


def _other_half(name: str) -> str:
    return name.removesuffix(CINFO) if name.endswith(CINFO) else name + CINFO


def _is_half(entry: Stat | None) -> bool:
    return entry is not None and (stat.S_ISREG(entry.st_mode) or stat.S_ISLNK(entry.st_mode))


def _stat_if_possible(folder: Folder, name: str) -> Stat | None:
    return folder.stat_if_there(name) if len(os.fsencode(name)) <= MAX_NAME_BYTES else None


def _oddity(halves: _Halves) -> str:
    """Only a missing name makes a half. A link that cannot be resolved proves nothing."""
    if halves.data.content is None:
        return SOUND if halves.data.target else UNRESOLVED
    return SOUND if halves.info else HALF


def _object(folder: Folder, halves: _Halves) -> File:
    stats = [found for half in halves.present for found in half.stats]
    last_written_to = halves.info or halves.data  # XRootD notes each use in the .cinfo
    data = halves.data.content or halves.data.entry
    return File(
        used=(last_written_to.content or last_written_to.entry).st_mtime_ns,
        inode=folder.identity(data),
        size=sum(found.st_blocks for found in stats) * BLOCK,
        objects=1,
        inodes=len(stats),
        folder=folder.path,
        name=halves.data.name,
        written=data.st_mtime_ns,
        changed=data.st_ctime_ns,
        length=data.st_size,
        links=data.st_nlink,
        oddity=_oddity(halves),
        other_names=(),
    )
