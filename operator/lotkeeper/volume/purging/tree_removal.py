"""Removes a hidden folder with all that is in it."""

import errno
import itertools
from contextlib import suppress
from functools import partial

from lotkeeper.lots.paths import join, split
from lotkeeper.volume.folder_files import files_below
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import BLOCK

_FOLDERS_AT_ONCE = 256


def remove_tree(run: VolumeRun, top: str) -> list[int]:
    """Return the sizes of the files that stay: NFS and FUSE only rename a file that is open. Raise OSError."""
    # Linux lets one name go from a folder at a time, so it is the folders that are emptied side by side.
    levels = [[top]]
    occupied: set[str] = set()  # The folders that stay because of such a file.
    remove = partial(_remove_files_or_folder, run, occupied)
    while levels:
        folders = levels[-1][-_FOLDERS_AT_ONCE:]
        if subfolders := list(itertools.chain(*run.cache.pool.map(remove, folders))):
            levels.append(subfolders)
            continue
        del levels[-1][-_FOLDERS_AT_ONCE:]
        if not levels[-1]:
            levels.pop()
    return [found.st_blocks * BLOCK for _, found in files_below(run.cache, top)] if occupied else []


def _remove_files_or_folder(run: VolumeRun, occupied: set[str], path: str) -> list[str]:
    """Remove a folder's files, and the folder too unless it has subfolders. Return those."""
    with suppress(FileNotFoundError):
        if path in occupied:
            return []
        if subfolders := [each for each in _unlink_files_in(run, path) if each not in occupied]:
            return subfolders
        above, name = split(path)
        try:
            run.cache.open_as_it_is_now(above).remove_folder(name)
        except OSError as error:
            if error.errno != errno.ENOTEMPTY:
                raise
            occupied.add(path)
    return []


def _unlink_files_in(run: VolumeRun, path: str) -> list[str]:
    """Return its subfolders."""
    folder = run.cache.open_as_it_is_now(path)
    folder.make_writable()
    subfolders = []
    for piece in folder.names():
        subfolders += [join(path, name) for name in piece.subfolders]
        folder.unlink_all(piece.files)
        run.progress("removing an entry")
    return subfolders
