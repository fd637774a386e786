"""The plain layout, in which each file is one object."""

import stat
from typing import BinaryIO

from lotkeeper.lots.capabilities import Attributes
from lotkeeper.volume.layouts.base import InUse, Layout
from lotkeeper.volume.layouts.objects import SOUND, File, Row
from lotkeeper.volume.storage.base import BLOCK, Changed, Folder
from lotkeeper.volume.walk import Listing


class PlainLayout(Layout):
    def rows(self, listing: Listing) -> list[Row]:
        """Sockets, pipes and devices are no objects. A symlink is one itself, whatever it points to."""
        folder = listing.folder.path
        device = listing.folder.device
        arrivals = listing.arrivals
        is_file = stat.S_ISREG
        is_link = stat.S_ISLNK
        return [
            (
                s.st_atime_ns if s.st_atime_ns > s.st_mtime_ns else s.st_mtime_ns,  # used
                (s.st_dev ^ device) << 64 | s.st_ino,  # inode, as Folder.identity gives it
                s.st_blocks * BLOCK,  # size
                1,  # objects
                1,  # inodes
                folder,
                name,
                s.st_mtime_ns,  # written
                s.st_ctime_ns,  # changed
                s.st_size,  # length
                s.st_nlink,  # links
                SOUND,  # oddity
                (),  # other_names
                (),  # facts
                arrivals.get(name, 0),  # arrived
                (),  # journals
            )
            for name, s in zip(listing.names, listing.stats, strict=True)
            if is_file(s.st_mode) or is_link(s.st_mode)
        ]

    def open(self, folder: Folder, name: str) -> BinaryIO:
        return folder.open_to_read(name).stream

    def check(self, folder: Folder, file: File, *, by_name: bool) -> None:
        now, is_in_use = folder.inspect(file.name, file.inode)
        if (folder.identity(now), now.st_mtime_ns) != (file.inode, file.written):
            raise Changed
        if (now.st_atime_ns > file.used or now.st_nlink > file.links) and not by_name:
            raise Changed
        # A client may still lead the name to a file that another node has moved away, which only its ctime shows.
        if folder.capabilities.attributes is Attributes.CACHED and file.links == 1 and now.st_ctime_ns > file.changed:
            raise Changed
        if is_in_use:
            raise InUse

    def remove(self, folder: Folder, file: File, *, by_name: bool) -> None:
        self.check(folder, file, by_name=by_name)
        folder.unlink(file.name)
