"""Reads a file or an entry for a copy, and checks that it stays the version which the inventory has."""

import errno
import hashlib
import stat
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing

from lotkeeper.lots.paths import is_entry_folder, parent_of, printable, split, upwards
from lotkeeper.protocol import CopyTrouble, Item
from lotkeeper.volume.copying.messages import (
    Attributes,
    CopiedFile,
    CopyFailed,
    Feed,
    FileEnd,
    Manifest,
    Message,
    Verified,
)
from lotkeeper.volume.copying.metadata import attributes_from
from lotkeeper.volume.entries.recognition import marker_names
from lotkeeper.volume.folder_files import stat_at
from lotkeeper.volume.parts import (
    PIECE,
    EntryParts,
    Summary,
    checksum_of_entry,
    file_item,
    is_copied,
    link_content,
    spelled,
    stats_of,
)
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import GONE, OpenFile, Stat, Storage


def _changed() -> CopyFailed:
    return CopyFailed("it has changed since the last scan", CopyTrouble.SOURCE_CHANGED)


class FolderAttributes:
    """Of the folders on the way to a file. It keeps the last ones, since the next file is mostly in the same folder."""

    def __init__(self, cache: Storage) -> None:
        self._cache = cache
        self._last: dict[str, Attributes] = {}

    def on_the_way_to(self, folders: Iterable[str]) -> dict[str, Attributes]:
        paths = sorted({above for folder in folders for above in upwards(folder)} - {"/"})
        self._last = {path: self._last.get(path) or _attributes_of(self._cache.open(path).stat()) for path in paths}
        return self._last


def _attributes_of(found: Stat) -> Attributes:
    return Attributes(found.st_mtime_ns, found.st_atime_ns, stat.S_IMODE(found.st_mode), found.st_uid, found.st_gid)


def read_item(
    run: VolumeRun, item: Item, parts: EntryParts | None, offset: int = 0, folders: FolderAttributes | None = None
) -> Generator[Message, None, None]:
    """`parts` is for an entry. The first `offset` bytes of a single file count for its checksum, and are not given."""
    try:
        with closing(_ItemReader(run, item, parts, folders or FolderAttributes(run.cache))) as reader:
            yield from reader.messages(offset)
    except OSError as error:
        if error.errno in (*GONE, errno.ESTALE):
            raise _changed() from None
        raise CopyFailed(f"it cannot be read on {run.order.volume}: {printable(str(error)[:300])}") from None


class _ItemReader:
    def __init__(self, run: VolumeRun, item: Item, parts: EntryParts | None, folders: FolderAttributes) -> None:
        self._run = run
        self._cache = run.cache
        self._item = item
        self._is_entry = item.entry_files is not None
        self._parts = parts or EntryParts()
        self._folders = folders
        self._object: OpenFile | None = None
        if self._is_entry and parts is None:
            raise _changed()

    def close(self) -> None:
        if self._object:
            self._object.stream.close()

    def _look(self) -> dict[str, Stat]:
        item = self._item
        if self._is_entry:
            stats = stats_of(self._cache, item.path, self._parts.blobs)
            now = Summary().plus_stats(stats.items()).as_item(item.path)
        elif self._cache.is_bucket:  # one request gives both its facts and its content
            self._object = self._cache.open_file(item.path)
            stats = {item.path: self._object.stat}
            now = file_item(item.path, self._object.stat)
        else:
            folder, name = split(item.path)
            stats = {item.path: self._cache.open_as_it_is_now(folder).stat_of(name)}
            now = file_item(item.path, stats[item.path])
        if not item.is_same(now):
            raise _changed()
        return stats

    def messages(self, offset: int) -> Feed:
        if self._is_entry:
            self._cache.rewind()
        stats = self._look()
        companions = {path: stat_at(self._cache, path) for path in self._parts.companions}
        stats |= {path: found for path, found in companions.items() if found and stat.S_ISREG(found.st_mode)}
        manifest = self._manifest(stats)
        yield manifest
        checksums = {}
        for file in manifest.files:
            if file.link is None:
                checksum = yield from self._content(file.path, stats[file.path], offset)
            else:
                checksum = spelled(hashlib.sha256(link_content(file.link)))
            if not file.is_companion:
                checksums[file.path] = checksum
        if self._is_entry and is_entry_folder(self._item.path):
            self._cache.look_again(self._item.path.removesuffix("/"), below=True)
        if self._is_entry or not self._cache.is_bucket:  # an object does not change while it is read
            self._look()
        whole = checksum_of_entry(checksums) if self._is_entry else checksums[self._item.path]
        if self._item.checksum not in (None, whole):
            raise CopyFailed(f"the copy on {self._run.order.volume} is corrupt", CopyTrouble.SOURCE_CORRUPT)
        yield Verified(whole)

    def _manifest(self, stats: dict[str, Stat]) -> Manifest:
        top = self._item.path.removesuffix("/")
        markers = marker_names(self._run.policy) if self._is_entry else frozenset()
        files = []
        for path, found in stats.items():
            folder, name = split(path)
            if is_copied(found):
                link = self._cache.open(folder).read_link(name) if stat.S_ISLNK(found.st_mode) else None
                is_companion = path in self._parts.companions
                is_outside = path != top and not path.startswith(f"{top}/")
                is_last = path == top or (folder == top and name in markers)
                files.append(
                    CopiedFile(path, found.st_size, link, found.st_mtime_ns, is_outside, is_companion, is_last)
                )
        files.sort(key=lambda file: (not file.is_outside, file.is_last, file.path))
        ways = {parent_of(top), *(parent_of(file.path) for file in files if file.is_outside)}
        above = {} if self._cache.is_bucket else self._folders.on_the_way_to(ways)
        own = {path: self._attributes(found, {}) for path, found in stats.items() if stat.S_ISDIR(found.st_mode)}
        return Manifest(files, above | own)

    def _attributes(self, found: Stat, metadata: Mapping[str, str]) -> Attributes:
        return attributes_from(metadata, found.st_mtime_ns) if self._cache.is_bucket else _attributes_of(found)

    def _content(self, path: str, listed: Stat, offset: int) -> Generator[Message, None, str]:
        folder, name = split(path)
        digest = hashlib.sha256()
        opened = self._object or self._cache.open(folder).open_to_read(name)
        with opened.stream as stream:
            if (opened.stat.st_ino, opened.stat.st_mtime_ns) != (listed.st_ino, listed.st_mtime_ns):
                raise _changed()
            yield self._attributes(opened.stat, opened.metadata)
            position = 0
            while position < listed.st_size:
                if not (piece := stream.read(min(PIECE, listed.st_size - position))):
                    raise _changed()
                digest.update(piece)
                yield piece[max(offset - position, 0) :]
                position += len(piece)
        checksum = spelled(digest)
        yield FileEnd(checksum)
        return checksum
