"""Writes copies to a bucket. An object appears whole, where there is none or in the place of the expected one.

The files of an entry go to their keys one by one, and its markers last. Meanwhile the journal has it as unfinished.
"""

import errno
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import cast

from lotkeeper.lots.paths import OWN_FOLDER, is_entry_folder, parent_of, printable
from lotkeeper.protocol import Item
from lotkeeper.volume.buckets.checks import check_heeds_conditions
from lotkeeper.volume.buckets.contents import BucketContents
from lotkeeper.volume.buckets.folder import stat_of_object, written_at
from lotkeeper.volume.buckets.journal import Intent, JournalNote
from lotkeeper.volume.buckets.keys import prefix_of, why_not_written
from lotkeeper.volume.buckets.objects import Metadata
from lotkeeper.volume.buckets.storage import BucketStorage
from lotkeeper.volume.copying.destination import Destination, Incoming
from lotkeeper.volume.copying.messages import Attributes, CopiedFile, Manifest
from lotkeeper.volume.copying.metadata import metadata_of
from lotkeeper.volume.entries.recognition import marker_names
from lotkeeper.volume.marker import MARKER
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import Changed, Stat

_PART = 8 * 2**20
_MOST_PARTS = 10_000
_PARTS_AT_ONCE = 4
_MOST_BUFFERED = 256 * 2**20
_NOTE = "lotkeeper-note"  # in the metadata of an entry's objects: the journal's note that they were written under


class Upload:
    """Of one object. A large one goes in parts as it comes, and is put together at the end."""

    def __init__(self, contents: BucketContents, path: str, length: int, metadata: Metadata) -> None:
        self._contents = contents
        self._store = contents.store
        self._path = path
        self._metadata = metadata
        self._part_length = max(_PART, -(-length // _MOST_PARTS))
        self._rest = bytearray()
        self._note: JournalNote | None = None
        self._parts: list[str] = []

    def take_in(self, pieces: Iterable[bytes]) -> None:
        at_once = max(min(_PARTS_AT_ONCE, _MOST_BUFFERED // self._part_length), 1)
        under_way: deque[Future[str]] = deque()
        with ThreadPoolExecutor(at_once) as threads:
            for piece in pieces:
                self._rest += piece
                if len(self._rest) >= self._part_length:
                    if len(under_way) == at_once:
                        self._parts.append(under_way.popleft().result())
                    under_way.append(self._send_part(threads, len(self._parts) + len(under_way) + 1))
            if self._note and self._rest:
                under_way.append(self._send_part(threads, len(self._parts) + len(under_way) + 1))
            self._parts += (part.result() for part in under_way)

    def _send_part(self, threads: ThreadPoolExecutor, number: int) -> Future[str]:
        if not self._note:
            upload = self._store.begin_upload(self._path[1:], self._metadata)
            self._note = self._contents.journal.add(Intent(self._path, upload=upload))
        part = bytes(self._rest)
        self._rest.clear()
        return threads.submit(self._store.put_part, self._path[1:], self._note.intent.upload, number, part)

    def finish(self, replaced_etag: str = "") -> Stat:
        key = self._path[1:]
        if note := self._note:
            etag = self._store.complete_upload(key, note.intent.upload, self._parts, replaced_etag)
            self._note = None
            self._contents.journal.remove(note)
        else:
            etag = self._store.put(key, bytes(self._rest), replaced_etag, self._metadata)
            self._rest = bytearray()
        found, _ = self._store.head(key)  # only the server knows its date
        if found.etag != etag:
            raise OSError(errno.ESTALE, "it was overwritten as soon as it was copied")
        return stat_of_object(found)

    def abort(self) -> None:
        if self._note:
            _abort(self._contents, self._note)
        self._note = None


def _abort(contents: BucketContents, note: JournalNote) -> None:
    with suppress(FileNotFoundError):
        contents.store.abort_upload(note.intent.path[1:], note.intent.upload)
    contents.journal.remove(note)


class BucketDestination(Destination):
    stages_entries = False

    def __init__(self, run: VolumeRun) -> None:
        self.run = run
        self.contents = cast(BucketStorage, run.cache).contents
        check_heeds_conditions(self.contents.store)
        self.tidy()

    def mark(self, marker: str) -> None:
        with suppress(Changed):
            self.contents.store.put(f"{OWN_FOLDER[1:]}/{MARKER}", f"{marker}\n".encode(), "", {})
        self.contents.forget_listings()

    def refusal(self, manifest: Manifest) -> str:
        for file in manifest.files:
            if file.link is not None:
                return f"{printable(file.path[:200])} is a symlink, which a bucket cannot hold"
        paths = (*(file.path for file in manifest.files), *manifest.folders)
        return next(filter(None, (why_not_written(path, self.contents.store.prefix) for path in paths)), "")

    def incoming(self, item: Item) -> Incoming:
        return _IncomingToBucket(self, item)

    @contextmanager
    def batch(self) -> Iterator[None]:
        self.contents.forget_listings()
        yield

    def tidy(self) -> None:
        for note in self.contents.journal.notes():
            if note.intent.upload:
                _abort(self.contents, note)
            elif note.intent.is_writing:
                self.undo(note)

    def undo(self, note: JournalNote) -> None:
        """Deletes the objects that were written under it, the markers first."""
        store = self.contents.store
        markers = marker_names(self.run.policy)
        prefix = prefix_of(note.intent.path)
        objects = [found for page in (store.pages(prefix) if prefix else ()) for found in page]
        for found in sorted(objects, key=lambda found: found.key.removeprefix(prefix or "") not in markers):
            with suppress(FileNotFoundError, Changed):
                now, metadata = store.head(found.key)
                is_own_folder = found.key.endswith("/") and not found.length
                if is_own_folder or metadata.get(_NOTE) == note.name:
                    store.delete(found.key, now.etag)
            self.run.progress("removing an entry that was copied in part")
        self.contents.journal.remove(note)


class _IncomingToBucket(Incoming):
    def __init__(self, destination: BucketDestination, item: Item) -> None:
        super().__init__()
        self._destination = destination
        self._contents = destination.contents
        self._item = item
        self._note: JournalNote | None = None
        self._waiting: dict[str, Upload] = {}  # by path
        self._empty_folders: set[str] = set()

    def begin(self, manifest: Manifest, *, is_new: bool) -> None:
        self.discard()
        if is_entry_folder(self._item.path):
            inner = {folder for folder in manifest.folders if folder.startswith(self._item.path)}
            self._empty_folders = inner - {
                parent_of(path) for path in (*inner, *(each.path for each in manifest.files))
            }
            if is_new:
                self._note = self._contents.journal.add(Intent(self._item.path.removesuffix("/")))

    def write(self, file: CopiedFile, attributes: Attributes, pieces: Iterable[bytes]) -> None:
        metadata = metadata_of(attributes) | ({_NOTE: self._note.name} if self._note else {})
        upload = self._waiting[file.path] = Upload(self._contents, file.path, file.length, metadata)
        upload.take_in(pieces)
        if not (file.is_last or file.is_outside):
            self._finish(file.path)

    def _finish(self, path: str, replaced_etag: str = "") -> None:
        self.stats[path] = self._waiting[path].finish(replaced_etag)
        del self._waiting[path]

    def publish_outside(self, path: str) -> bool:
        try:
            self._finish(path)
        except Changed:
            self._waiting.pop(path).abort()
            return False
        return True

    def publish(self) -> None:
        for folder in sorted(self._empty_folders):
            with suppress(Changed):
                self._contents.store.put(f"{folder[1:]}/", b"", "", {})
        for path in list(self._waiting):
            self._finish(path)
        if self._note:
            self._contents.journal.remove(self._note)
        self._note = None

    def replace(self, old: Stat) -> None:
        node = self._contents.index.find(self._item.path, is_folder=False)
        if not node or written_at(node.second, node.etag) != old.st_mtime_ns:
            raise Changed
        self._finish(self._item.path, node.etag)

    def discard(self) -> None:
        while self._waiting:
            self._waiting.popitem()[1].abort()
        if self._note:
            self._destination.undo(self._note)
        self._note = None
