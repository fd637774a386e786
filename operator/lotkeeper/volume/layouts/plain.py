"""The plain layout, in which each file is one object."""

import os
import stat

from lotkeeper.volume.layouts.objects import BLOCK, SOUND, Changed, File, InUse, Row, SeenLinks, identity, open_quietly
from lotkeeper.volume.storage.file_locks import is_locked
from lotkeeper.volume.walk import Listing, stat_if_there


class Files:
    def rows(self, listing: Listing) -> list[Row]:
        """Sockets, pipes and devices are no objects. A symlink is one itself, whatever it points to."""
        folder, is_file, is_link = listing.folder, stat.S_ISREG, stat.S_ISLNK
        return [
            (
                s.st_atime_ns if s.st_atime_ns > s.st_mtime_ns else s.st_mtime_ns,
                s.st_dev << 64 | s.st_ino,
                s.st_blocks * BLOCK,
                1,
                1,
                folder,
                name,
                s.st_mtime_ns,
                s.st_ctime_ns,
                s.st_size,
                s.st_nlink,
                SOUND,
                (),
            )
            for name, s in zip(listing.names, listing.stats, strict=True)
            if is_file(s.st_mode) or is_link(s.st_mode)
        ]

    def take_seen_links(self) -> SeenLinks:
        """Those since the last call."""
        return SeenLinks()

    def look(self, descriptor: int, folder: str, name: str) -> File | None:
        found = stat_if_there(name, descriptor)
        rows = self.rows(Listing(folder, descriptor, [name], [found], os.fstat(descriptor))) if found else []
        return File._make(rows[0]) if rows else None

    def open(self, descriptor: int, name: str) -> int:
        return open_quietly(descriptor, name)

    def check(self, descriptor: int, file: File, *, by_name: bool) -> None:
        """Raises unless the file may still go. `by_name`: also if it was read, or has got another name."""
        now = os.lstat(file.name, dir_fd=descriptor)
        if (identity(now), now.st_mtime_ns) != (file.inode, file.written):
            raise Changed
        if (now.st_atime_ns > file.used or now.st_nlink > file.links) and not by_name:
            raise Changed
        if is_locked(descriptor, file.name, now):
            raise InUse

    def remove(self, descriptor: int, file: File, *, by_name: bool) -> None:
        self.check(descriptor, file, by_name=by_name)
        os.unlink(file.name, dir_fd=descriptor)
