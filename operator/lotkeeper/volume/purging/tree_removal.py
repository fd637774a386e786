"""Removes a hidden folder with all that is in it."""

import itertools
from contextlib import suppress
from functools import partial

from lotkeeper.lots.paths import join, split
from lotkeeper.volume.run import VolumeRun

_FOLDERS_AT_ONCE = 256


def remove_tree(run: VolumeRun, top: str) -> None:
    """Raises OSError."""
    # Linux lets one name go from a folder at a time, so it is the folders that are emptied side by side.
    levels = [[top]]
    while levels:
        folders = levels[-1][-_FOLDERS_AT_ONCE:]
        if subfolders := list(itertools.chain(*run.cache.pool.map(partial(_remove_files_or_folder, run), folders))):
            levels.append(subfolders)
            continue
        del levels[-1][-_FOLDERS_AT_ONCE:]
        if not levels[-1]:
            levels.pop()


def _remove_files_or_folder(run: VolumeRun, path: str) -> list[str]:
    """The folder goes too, unless it has subfolders. Returns those."""
    with suppress(FileNotFoundError):
        if subfolders := _unlink_files_in(run, path):
            return subfolders
        above, name = split(path)
        run.cache.open_as_it_is_now(above).remove_folder(name)
    return []


def _unlink_files_in(run: VolumeRun, path: str) -> list[str]:
    """Returns its subfolders."""
    folder = run.cache.open_as_it_is_now(path)
    folder.make_writable()
    subfolders = []
    for piece in folder.names():
        subfolders += [join(path, name) for name in piece.subfolders]
        folder.unlink_all(piece.files)
        run.progress("removing an entry")
    return subfolders
