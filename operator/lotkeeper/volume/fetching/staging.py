"""The hidden folder in which a fetch puts a folder's files together, and their move to their place.

A new folder appears in one rename. Into a folder that is there, each absent file and subfolder is moved by itself.
Nothing is ever replaced.
"""

import errno
import stat
from collections.abc import Iterable
from contextlib import closing, suppress

from lotkeeper.lots.paths import join, parent_of, printable, split, staging_folders, upwards
from lotkeeper.protocol import Transfer
from lotkeeper.volume.fetching.sources.base import FetchFailed
from lotkeeper.volume.folder_files import stat_at
from lotkeeper.volume.purging.tree_removal import remove_tree
from lotkeeper.volume.run import VolumeRun


class Staging:
    def __init__(self, run: VolumeRun, transfer: Transfer) -> None:
        self._run = run
        self._cache = run.cache
        self._top = transfer.path
        self._places = staging_folders(transfer.path, transfer.id)

    def remove(self) -> None:
        for place in self._places:
            if stat_at(self._cache, place):
                remove_tree(self._run, place)
        self._cache.rewind()

    def choose(self) -> str:
        """The one that an earlier attempt has begun, or else the one that suits the destination."""
        there = stat_at(self._cache, self._top)
        if there and not stat.S_ISDIR(there.st_mode):
            raise FetchFailed("a file or symlink has that name, and a fetch replaces none; remove it, or name a folder")
        places = self._places
        if begun := next((place for place in places if stat_at(self._cache, place)), None):
            return begun
        if there:
            return places.merging
        lot_of = self._run.protection.place_of
        # Beside the top folder of a lot, the bytes would count against another lot.
        is_same_lot = lot_of(join(places.beside, "\0")).lot == lot_of(join(self._top, "\0")).lot
        return places.beside if is_same_lot else places.inside

    def publish(self, place: str, names: Iterable[str]) -> None:
        """`names` are those of the files in it."""
        for folder in sorted({each for name in names for each in upwards(parent_of(f"/{name}"))}):
            self._cache.open(place + folder.removesuffix("/")).sync()  # so that a power cut leaves no half of it
        if place == self._places.inside and self._holds_only(place):
            self._move(place, self._places.beside)
            place = self._places.beside
        if place != self._places.beside or not self._take_the_name(place):
            self._merge(place)

    def _holds_only(self, place: str) -> bool:
        names = [piece.files + piece.subfolders for piece in self._cache.open_as_it_is_now(self._top).names()]
        return names == [[split(place)[1]]]

    def _take_the_name(self, place: str) -> bool:
        try:
            self._move(place, self._top)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):  # someone has written there meanwhile
                raise
            return False
        return True

    def _move(self, folder: str, destination: str) -> None:
        """A folder can take the place of an empty one, and of nothing else."""
        above, name = split(destination)
        with closing(self._cache.open_as_it_is_now(above).kept()) as into:
            self._cache.open_as_it_is_now(parent_of(folder)).replace(split(folder)[1], name, into)
            into.sync()
        self._cache.rewind()

    def _merge(self, place: str) -> None:
        """The files of the top come last, since one of them may say that the folder is complete."""
        merged = [(place, self._top)]
        for source, destination in merged:
            for name in [name for piece in self._cache.open_as_it_is_now(source).names() for name in piece.subfolders]:
                there = self._cache.open_as_it_is_now(destination).stat_if_there(name)
                if not there:
                    self._move(join(source, name), join(destination, name))
                elif stat.S_ISDIR(there.st_mode):
                    merged.append((join(source, name), join(destination, name)))
                else:
                    raise _in_the_way(join(destination, name))
        for source, destination in reversed(merged):
            self._move_files(source, destination)

    def _move_files(self, source: str, destination: str) -> None:
        with closing(self._cache.open_as_it_is_now(destination).kept()) as into:
            folder = self._cache.open_as_it_is_now(source)
            for name in [name for piece in folder.names() for name in piece.files]:
                if (there := into.stat_if_there(name)) and stat.S_ISDIR(there.st_mode):
                    raise _in_the_way(join(destination, name))
                with suppress(FileExistsError):  # the fetch then looks whether that one will do
                    folder.rename_if_absent(name, name, into)
                self._run.progress("moving fetched files to their place")
            into.sync()


def _in_the_way(path: str) -> FetchFailed:
    return FetchFailed(f"{printable(path)} is a folder on one side and a file on the other; remove it from the cache")
