"""Writes copies to a filesystem. Each is put together in Lotkeeper's own folder, and then moved to its place."""

import hashlib
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import cast

from lotkeeper.lots.paths import OWN_FOLDER, is_entry_folder, parent_of, split
from lotkeeper.protocol import Item
from lotkeeper.volume.copying.destination import SMALL, Destination, Incoming
from lotkeeper.volume.copying.messages import Attributes, CopiedFile, Manifest
from lotkeeper.volume.marker import MARKER
from lotkeeper.volume.parts import PIECE
from lotkeeper.volume.purging.tree_removal import remove_tree
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import Stat, Storage
from lotkeeper.volume.storage.posix_folder import PosixFolder

_STAGING = f"{OWN_FOLDER}/staging"
_PLAIN = os.O_NOFOLLOW | os.O_CLOEXEC
_FLAGS = os.O_WRONLY | os.O_CREAT | _PLAIN
_WRITTEN_BACK_EVERY = 32  # pieces


def _opened(cache: Storage, path: str, *, create: bool = False) -> PosixFolder:
    return cast(PosixFolder, cache.open(path, create=create))


def _give_attributes(descriptor: int, attributes: Attributes, allowed: int, always: int = 0) -> None:
    """The owner only as far as this process may, and the mode only where the filesystem keeps one."""
    if attributes.user is not None and attributes.group is not None:
        with suppress(OSError):
            os.fchown(descriptor, attributes.user if os.geteuid() == 0 else -1, attributes.group)
    if attributes.mode is not None:
        with suppress(OSError):
            os.fchmod(descriptor, attributes.mode & allowed | always)


def _start_writing_back(descriptor: int) -> None:
    """So that the disk works while the rest comes, and a large copy does not fill the node's memory."""
    if sys.platform == "linux":
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


class ClaimDestination(Destination):
    def __init__(self, run: VolumeRun) -> None:
        self.run = run
        self.changed_folders: set[str] = set()
        self.resumable: dict[str, str] = {}  # the names of the files that earlier runs have begun, by their keys
        self._open_staging: PosixFolder | None = None  # during a batch

    def mark(self, marker: str) -> None:
        cache = self.run.cache
        with closing(cache.open(OWN_FOLDER, create=True).kept()) as own:
            staging = self._staging()
            with staging.open_to_write(marker, 0) as file:
                file.write(f"{marker}\n".encode())
            with suppress(FileExistsError):
                staging.rename_if_absent(marker, MARKER, own)
            own.sync()

    def _staging(self) -> PosixFolder:
        """It is closed to others, since the folders on the way to a file may be."""
        with suppress(FileExistsError):
            os.mkdir(split(_STAGING)[1], 0o700, dir_fd=_opened(self.run.cache, OWN_FOLDER, create=True).descriptor)
        return _opened(self.run.cache, _STAGING)

    @contextmanager
    def batch(self) -> Iterator[None]:
        def sync(folder: str) -> None:
            with suppress(FileNotFoundError):
                self.run.cache.open(folder).sync()

        self.run.cache.rewind()
        with closing(self._staging().kept()) as staging:
            self._open_staging = staging
            self.resumable = {name.partition(".")[0]: name for piece in staging.names() for name in piece.files}
            yield
        self.run.cache.pool.map(sync, sorted(self.changed_folders))
        self.changed_folders.clear()

    def incoming(self, item: Item) -> Incoming:
        return _IncomingToClaim(self, cast(PosixFolder, self._open_staging), item)

    def tidy(self) -> None:
        remove_tree(self.run, _STAGING)


class _IncomingToClaim(Incoming):
    def __init__(self, destination: ClaimDestination, staging: PosixFolder, item: Item) -> None:
        super().__init__()
        self._destination = destination
        self._staging = staging
        self._run = destination.run
        self._cache = destination.run.cache
        self._item = item
        self._top = item.path.removesuffix("/")
        self._key = hashlib.sha256(repr(item[:4]).encode(errors="backslashreplace")).hexdigest()[:32]
        # The run's own, since one that was given up on may still be writing.
        self._name = f"{self._key}.{destination.run.began:x}"
        self._folders: dict[str, Attributes] = {}
        self._staged: dict[str, tuple[CopiedFile, str]] = {}  # by path: each with where it is meanwhile
        self._unsynced: list[str] = []
        self._is_new = True
        self._offset = 0

    @property
    def _tree(self) -> str:
        return f"{_STAGING}/{self._name}/entry"

    def _staging_at(self, path: str) -> PosixFolder:
        return self._staging if path == _STAGING else _opened(self._cache, path)

    def _place_of(self, file: CopiedFile) -> str:
        if self._item.entry_files is None:
            return f"{_STAGING}/{self._name}"
        if file.path.startswith(f"{self._top}/"):
            return self._tree + file.path[len(self._top) :]
        return f"{_STAGING}/{self._name}/{len(self._staged)}"

    def resumable(self) -> Iterator[bytes]:
        self._offset = 0
        if self._item.entry_files is not None or self._item.length < SMALL:
            return
        staging = self._staging
        with suppress(FileNotFoundError):
            if earlier := self._destination.resumable.pop(self._key, None):
                staging.replace(earlier, self._name)
            os.chmod(self._name, 0o600, dir_fd=staging.descriptor)
            with staging.open_to_read(self._name).stream as file:
                while piece := file.read(min(PIECE, self._item.length - self._offset)):
                    self._offset += len(piece)
                    yield piece

    def begin(self, manifest: Manifest, *, is_new: bool) -> None:
        self._folders = manifest.folders
        self._is_new = is_new
        self._staged = {}
        self._unsynced = []
        if self._item.entry_files is not None:
            self.discard()
            self._cache.open(self._tree, create=True)
            for path in sorted(path for path in manifest.folders if path.startswith(f"{self._top}/")):
                self._cache.open(self._tree + path[len(self._top) :], create=True)

    def write(self, file: CopiedFile, attributes: Attributes, pieces: Iterable[bytes]) -> None:
        place = self._place_of(file)
        self._staged[file.path] = file, place
        folder, name = split(place)
        above = self._staging_at(folder).descriptor
        if file.link is not None:
            with suppress(FileNotFoundError):
                os.unlink(name, dir_fd=above)
            os.symlink(file.link, name, dir_fd=above)
            os.utime(name, ns=(attributes.written, attributes.written), dir_fd=above, follow_symlinks=False)
            self.stats[file.path] = os.lstat(name, dir_fd=above)
            return
        flags = _FLAGS if self._offset else _FLAGS | os.O_TRUNC
        with open(os.open(name, flags, 0o666, dir_fd=above), "wb") as written:
            if self._offset:
                written.truncate(written.seek(self._offset))
            for count, piece in enumerate(pieces, 1):
                written.write(piece)
                if count % _WRITTEN_BACK_EVERY == 0:
                    _start_writing_back(written.fileno())
            written.flush()
            _give_attributes(written.fileno(), attributes, 0o777)
            os.utime(written.fileno(), ns=(attributes.used, attributes.written))
            found = self.stats[file.path] = os.fstat(written.fileno())
            if found.st_mode & stat.S_IRUSR:
                self._unsynced.append(place)
            else:  # it could not be opened again
                os.fsync(written.fileno())

    def sync(self) -> None:
        for folder, name in map(split, self._unsynced):
            descriptor = os.open(name, os.O_RDONLY | _PLAIN, dir_fd=self._staging_at(folder).descriptor)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
            self._run.progress("writing copies to disk")

    def _folder_for(self, path: str) -> PosixFolder:
        """It is made if it is absent, as it is on the source. The caller closes it."""
        cache = self._cache
        try:
            folder = cache.open_as_it_is_now(path)
        except FileNotFoundError:
            with closing(self._folder_for(parent_of(path))) as above:
                name = split(path)[1]
                with suppress(FileExistsError):
                    os.mkdir(name, 0o777, dir_fd=above.descriptor)
                    self._finish_folder(path, path)
            folder = cache.open(path)
        self._destination.changed_folders.add(path)
        return cast(PosixFolder, folder.kept())

    def _finish_folder(self, path: str, place: str) -> None:
        if attributes := self._folders.get(path):
            _give_attributes(_opened(self._cache, place).descriptor, attributes, 0o3777, stat.S_IRWXU)

    def _move(self, path: str, place: str, *, replaces: bool) -> None:
        folder, name = split(path)
        with closing(self._folder_for(folder)) as into:
            staging = self._staging_at(parent_of(place))
            (staging.replace if replaces else staging.rename_if_absent)(split(place)[1], name, into)

    def publish_outside(self, path: str) -> bool:
        try:
            self._move(path, self._staged[path][1], replaces=False)
        except FileExistsError:
            return False
        return True

    def publish(self) -> None:
        is_whole_folder = is_entry_folder(self._item.path) and self._is_new
        inner = [
            path for path in self._folders if f"{path}/".startswith(self._item.path) and self._item.path[-1] == "/"
        ]
        for path in () if is_whole_folder else inner:
            self._folder_for(path).close()
        for path, (file, place) in self._staged.items():
            if not (file.is_outside or is_whole_folder):
                self._move(path, place, replaces=False)
        if is_whole_folder:
            for path in inner:
                place = self._tree + path[len(self._top) :]
                self._finish_folder(path, place)
                self._cache.open(place).sync()  # so that a power cut leaves no half of it
            self._move(self._top, self._tree, replaces=True)  # a folder can take the place only of an empty one
            self._cache.rewind()
        if self._item.entry_files is None:
            self._staged = {}

    def replace(self, old: Stat) -> None:
        ((path, (_, place)),) = self._staged.items()
        self._move(path, place, replaces=True)
        self._staged = {}

    def discard(self) -> None:
        if self._item.entry_files is not None:
            self._cache.rewind()
            remove_tree(self._run, f"{_STAGING}/{self._name}")
            self._cache.rewind()
        elif self._staged or self._offset:
            self._staging.unlink_all([self._name])
