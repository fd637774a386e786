"""A bucket's keys as files and folders. A folder is listed, with all below it, when its names are first asked for.

From then on a run goes by that listing, as it does by a walk. It deletes only under the ETag that it has seen.
"""

import errno
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress

from lotkeeper.lots.paths import is_hidden, is_within, parent_of, upwards
from lotkeeper.volume.buckets.index import BucketIndex, IndexNode
from lotkeeper.volume.buckets.journal import Intent, Journal, JournalNote
from lotkeeper.volume.buckets.keys import key_of, prefix_of
from lotkeeper.volume.buckets.objects import ObjectInfo, ObjectStore
from lotkeeper.volume.storage.base import Changed

_PIECE = 1024
_EVER = 2**62


def not_found(path: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "No such file or directory", path)


def _counted(pages: Iterator[list[ObjectInfo]], tell: Callable[[int], None]) -> Iterator[list[ObjectInfo]]:
    count = 0
    for page in pages:
        count += len(page)
        tell(count)
        yield page


class BucketContents:
    """Any thread may use it."""

    def __init__(self, store: ObjectStore) -> None:
        self.store = store
        self.index = BucketIndex()
        self.journal = Journal(store)
        self._listed: set[str] = set()  # the folders that were, with all below them
        self._removals: dict[str, JournalNote] = {}  # by the hidden path
        self._listing = threading.RLock()

    def _is_listed(self, folder: str) -> bool:
        return not self._listed.isdisjoint(upwards(folder))

    def forget_listings(self) -> None:
        """For a run that goes on for long, and looks at only a few files at a time."""
        self._listed = set()
        self._removals = {}
        self.index.clear()

    def list_once(self, folder: str, tell: Callable[[int], None] = lambda _: None) -> None:
        """`tell` is given the number of objects so far."""
        if not self._is_listed(folder):
            with self._listing:
                if not self._is_listed(folder):
                    self.list_again(folder, tell, below=True)

    def list_again(self, folder: str, tell: Callable[[int], None] = lambda _: None, *, below: bool) -> None:
        if (prefix := prefix_of(folder)) is None or any(map(is_hidden, upwards(folder))):
            return
        if not below:
            self.index.replace(folder, self.store.pages(prefix, below=False), below=False)
            self.index.touch(folder)
            return
        with self._listing:
            notes = set(self.journal.notes())
            self.index.replace(folder, _counted(self.store.pages(prefix), tell), below=True)
            for note in sorted(notes.union(self.journal.notes())):  # work may have begun or ended meanwhile
                self._go_by(note, folder)
            self._listed.add(folder)

    def _go_by(self, note: JournalNote, listed: str) -> None:
        """An entry that is being written is not there yet. One that is being removed is a leftover."""
        intent = note.intent
        if intent.upload or not (is_within(intent.path, listed) or is_within(listed, intent.path)):
            return
        if intent.is_writing:
            self.index.remove(intent.path, is_folder=True)
        elif is_hidden(intent.hidden) and parent_of(intent.hidden) == parent_of(intent.path):
            self.index.move(intent.path, intent.hidden, intent.through)
            if is_within(intent.path, listed):
                self._removals[intent.hidden] = note
                self._listed.add(intent.hidden)

    def children(self, folder: str) -> Iterator[list[IndexNode]]:
        self.list_once(folder)
        last = None
        while piece := self.index.children(folder, last, _PIECE):
            yield piece
            if len(piece) < _PIECE:
                return
            last = piece[-1]

    def folder(self, path: str) -> IndexNode | None:
        found = self.index.find(path, is_folder=True)
        if found or self._is_listed(path) or (prefix := prefix_of(path)) is None:
            return found
        if any(page for page in self.store.pages(prefix, most=1)):
            self.index.add_folder(path)
        return self.index.find(path, is_folder=True)

    def file(self, path: str) -> IndexNode | None:
        if not self._is_listed(parent_of(path)) and (key := key_of(path)) is not None:
            try:
                self.index.add([self.store.head(key)[0]])
            except FileNotFoundError:
                self.index.remove(path, is_folder=False)
        return self.index.find(path, is_folder=False)

    def delete_file(self, path: str) -> None:
        if not (node := self.index.find(path, is_folder=False)):
            raise not_found(path)
        try:
            self.store.delete(node.key, node.etag)
        except FileNotFoundError:
            self._forget(path, is_folder=False)
            raise
        self._forget(path, is_folder=False)

    def delete_folder(self, path: str) -> None:
        """With what is left in it, which has been overwritten since, and so is no longer a part of it."""
        if not (node := self.index.find(path, is_folder=True)):
            raise not_found(path)
        if node.etag:
            with suppress(FileNotFoundError, Changed):
                self.store.delete(node.key, node.etag)
        if note := self._removals.pop(path, None):
            self.journal.remove(note)
        self._forget(path, is_folder=True)

    def _forget(self, path: str, *, is_folder: bool) -> None:
        self.index.remove(path, is_folder=is_folder)
        self.index.touch(parent_of(path))

    def hide(self, folder: str, hidden: str) -> None:
        """Only Lotkeeper's runs see it under that name. Everyone else sees its objects go one by one."""
        self.list_once(folder)
        intent = Intent(folder, hidden, self.index.last_second_below(folder))
        self._go_by(self.journal.add(intent), folder)
        self.index.touch(parent_of(folder))

    def unhide(self, hidden: str) -> None:
        note = self._removals.pop(hidden)
        self.journal.remove(note)
        self.index.move(hidden, note.intent.path, _EVER)
