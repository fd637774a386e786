"""A Job's first look at its volume, which needs no right to read it."""

import os
from contextlib import suppress

from lotkeeper.protocol import Arrive, FolderOwner
from lotkeeper.volume.storage.syscalls import birth_times

_READ_AND_ENTER = os.R_OK | os.X_OK


def arrival_at(root: str, sub_path: str, node: str) -> Arrive:
    location = os.path.realpath(root)
    folder_id = ""
    closed_by = None
    is_empty = False
    with suppress(OSError):  # opening the volume tells what is wrong
        # Not the device, which is another on each node that mounts a share.
        (born,) = birth_times(0, [location])
        folder_id = f"{os.lstat(location).st_ino}@{born or None}"
        above: list[os.stat_result] = []
        for name in ["", *filter(None, sub_path.split("/"))]:
            location = os.path.join(location, name)
            found = os.lstat(location)
            if not os.access(location, _READ_AND_ENTER):
                owner = FolderOwner(found.st_uid, found.st_gid)
                # Otherwise the owners of two folders would take turns for ever, and neither would get in.
                closed_by = owner if all(_is_open_to(owner, folder) for folder in above) else None
                break
            above.append(found)
        with os.scandir(location) as entries:
            is_empty = all(entry.name == "lost+found" for entry in entries)
    return Arrive(node, folder_id, is_empty, closed_by)


def _is_open_to(owner: FolderOwner, folder: os.stat_result) -> bool:
    shift = 6 if folder.st_uid == owner.user else 3 if folder.st_gid == owner.group else 0
    return (folder.st_mode >> shift) & _READ_AND_ENTER == _READ_AND_ENTER
