"""Sees that a plain file was used by being linked, as pnpm does it. That moves only the file's change time."""

from operator import itemgetter

from lotkeeper.volume.layouts.objects import CHANGED, File, Row
from lotkeeper.volume.walk import Listing


def with_link_use(listing: Listing, rows: list[Row]) -> list[Row]:
    """A change time counts only where the usual other causes are ruled out, since they would undo the whole order.

    A chown or chmod of a tree changes the folder too, and a rename its modification time. A file whose dates were set
    back, as by tar or rsync, is older than its birth.
    """
    folder = listing.folder_stat
    since = folder.st_ctime_ns
    if since != folder.st_mtime_ns or max(map(itemgetter(CHANGED), rows), default=0) <= since:
        return rows
    return [_as_used(listing, File._make(row)).row if row[CHANGED] > since else row for row in rows]


def _as_used(listing: Listing, file: File) -> File:
    if file.changed <= file.used:
        return file
    (born,) = listing.folder.birth_times([file.name])
    return file._replace(used=file.changed) if 0 < born <= file.written else file
