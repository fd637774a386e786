"""A folder of a bucket: the keys that start with its path."""

import errno
import os
import stat
import zlib
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import BinaryIO

from lotkeeper.lots.capabilities import Attributes, Capabilities, Reads, Scope
from lotkeeper.lots.paths import is_hidden, join
from lotkeeper.volume.buckets.contents import BucketContents, not_found
from lotkeeper.volume.buckets.index import IndexNode
from lotkeeper.volume.buckets.objects import ObjectInfo
from lotkeeper.volume.storage.base import BLOCK, NANOSECONDS, Changed, Folder, Inspection, Names, OpenFile, Stat

BUCKET_CAPABILITIES = Capabilities("s3", Reads.NOT_RECORDED, False, Scope.NONE, Scope.NONE, Attributes.FRESH, False)

_DELETES_AT_ONCE = 16


def written_at(second: int, etag: str) -> int:
    """In nanoseconds. Its last digits stand for the ETag, so that two writes within a second can be told apart."""
    return second * 10**9 + zlib.crc32(etag.encode()) % NANOSECONDS


def _stat(node: IndexNode) -> Stat:
    written = node.changed if node.is_folder else written_at(node.second, node.etag)
    mode = stat.S_IFDIR | 0o777 if node.is_folder else stat.S_IFREG | 0o666
    times = {"st_atime_ns": node.used * NANOSECONDS, "st_mtime_ns": written, "st_ctime_ns": written}
    blocks = {"st_blocks": -(-node.length // BLOCK)}
    return os.stat_result((mode, node.id, 0, 1, 0, 0, node.length, 0, 0, 0), times | blocks)


def stat_of_object(found: ObjectInfo) -> Stat:
    return _stat(IndexNode(0, "", False, *found, 0, 0))


def overwritten(path: str) -> OSError:
    return OSError(errno.ESTALE, "It was overwritten since it was seen", path)


def _unsupported(name: str) -> OSError:
    return OSError(errno.EOPNOTSUPP, "A bucket cannot do that", name)


class BucketFolder(Folder):
    capabilities = BUCKET_CAPABILITIES

    def __init__(self, contents: BucketContents, path: str) -> None:
        self.path = path
        self.device = 0
        self._contents = contents
        self._last_listed: dict[str, IndexNode] = {}  # which a walk looks at next

    def kept(self) -> "BucketFolder":
        return BucketFolder(self._contents, self.path)

    def close(self) -> None:
        self._last_listed = {}

    def stat(self) -> Stat:
        if not (node := self._contents.folder(self.path)):
            raise not_found(self.path)
        return _stat(node)

    def names(self, *, only_links: bool = False) -> Generator[Names, None, None]:
        pieces = self._contents.children(self.path)
        piece = next(pieces, None)
        is_first = True
        while piece:
            following = next(pieces, None)
            self._last_listed = {} if only_links else {node.name: node for node in piece if not node.is_folder}
            subfolders = [node.name for node in piece if node.is_folder]
            yield Names(list(self._last_listed), subfolders, is_all=is_first and not following)
            piece = following
            is_first = False

    def stat_of(self, name: str) -> Stat:
        path = join(self.path, name)
        if not (node := self._contents.file(path) or self._contents.folder(path)):
            raise not_found(path)
        return _stat(node)

    def stat_all(self, names: list[str]) -> tuple[list[str], list[Stat]]:
        nodes = (self._last_listed.get(name) or self._contents.file(join(self.path, name)) for name in names)
        there = list(filter(None, nodes))
        return [node.name for node in there], list(map(_stat, there))

    def read_link(self, name: str) -> str:
        raise OSError(errno.EINVAL, "Not a symlink", name)

    def fresh_stat(self, name: str = "") -> Stat:
        """Return what the listing showed. Each delete is conditional on that, so nothing newer is needed."""
        return self.stat_of(name) if name else self.stat()

    def inspect(self, name: str, inode: int) -> Inspection:
        return Inspection(self.fresh_stat(name), is_in_use=False)

    def lock(self, name: str, *, as_record: bool = False) -> AbstractContextManager[None]:
        return nullcontext()

    def birth_times(self, names: list[str]) -> list[int]:
        return [0] * len(names)

    def last_addition(self) -> int:
        return self.stat().st_mtime_ns

    def is_writable(self) -> bool:
        return True

    def is_own(self) -> bool:
        return True

    def make_writable(self) -> None:
        return

    def open_to_read(self, name: str) -> OpenFile:
        path = join(self.path, name)
        if not (node := self._contents.index.find(path, is_folder=False) or self._contents.file(path)):
            raise not_found(path)
        try:
            opened = self._contents.store.get(node.key, node.etag)
        except Changed:
            raise overwritten(path) from None
        return OpenFile(opened.stream, _stat(node), opened.metadata)

    def open_to_write(self, name: str, offset: int) -> AbstractContextManager[BinaryIO]:
        raise _unsupported(name)

    def unlink(self, name: str) -> None:
        self._contents.delete_file(join(self.path, name))

    def unlink_all(self, names: list[str]) -> None:
        def unlink(name: str) -> None:
            with suppress(FileNotFoundError, Changed):
                self.unlink(name)

        with ThreadPoolExecutor(_DELETES_AT_ONCE) as threads:
            list((threads.map if len(names) > _DELETES_AT_ONCE else map)(unlink, names))

    def remove_folder(self, name: str) -> None:
        self._contents.delete_folder(join(self.path, name))

    def replace(self, source: str, name: str, into: Folder | None = None) -> None:
        """Only to hide an entry, or to undo that. One that is a single object goes at once."""
        old, new = join(self.path, source), join(self.path, name)
        if into or is_hidden(old) == is_hidden(new):
            raise _unsupported(source)
        if is_hidden(old):
            self._contents.unhide(old)
        elif self._contents.index.find(old, is_folder=False):
            self.unlink(source)
        else:
            self._contents.hide(old, new)

    def rename_if_absent(self, source: str, name: str, into: Folder | None = None) -> None:
        raise _unsupported(source)

    def sync(self) -> None:
        return
