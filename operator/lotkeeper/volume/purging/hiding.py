"""Renames an entry to a hidden name, also on a volume that has no room left for one more name in its folder."""

import errno
import heapq
from contextlib import closing, suppress

from lotkeeper.lots.paths import join, split, upwards
from lotkeeper.volume.folder_files import files_below
from lotkeeper.volume.storage.base import Storage

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_MOST_FILES_FOR_ROOM = 8


def hide(cache: Storage, top: str, hidden_name: str, *, is_folder: bool) -> str:
    """Return the path at which the entry is now to be removed. Raise OSError if it has stayed whole and in place.

    Any folder above the entry will do, since the rename is still one step. Only if none of them has room does the entry
    lose files first, and then it has to go whatever happens next.
    """
    folder, _ = split(top)
    if hidden := _rename(cache, top, folder, hidden_name):
        return hidden
    for above in list(upwards(folder))[1:]:
        try:
            if hidden := _rename(cache, top, above, hidden_name):
                return hidden
        except OSError:  # The folder is another user's, or under another project quota.
            continue
    files = files_below(cache, top) if is_folder else ()
    largest = heapq.nlargest(_MOST_FILES_FOR_ROOM, ((found.st_blocks, path) for path, found in files))
    with suppress(OSError):  # Removing it in place meets the same error, and reports it.
        for _, below in largest:
            _unlink_durably(cache, join(top, below))
            if hidden := _rename(cache, top, folder, hidden_name):
                return hidden
    return top


def _unlink_durably(cache: Storage, path: str) -> None:
    folder, name = split(path)
    opened = cache.open_as_it_is_now(folder)
    opened.make_writable()
    opened.unlink(name)
    opened.sync()  # ext4 hands out freed blocks only once its journal has been written.


def _rename(cache: Storage, top: str, destination: str, hidden_name: str) -> str | None:
    """Return the new path, or None if there is no room for it."""
    folder, name = split(top)
    try:
        if destination == folder:
            cache.open_as_it_is_now(folder).replace(name, hidden_name)
        else:
            with closing(cache.open_as_it_is_now(destination).kept()) as into:
                cache.open_as_it_is_now(folder).replace(name, hidden_name, into)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        return None
    return join(destination, hidden_name)
