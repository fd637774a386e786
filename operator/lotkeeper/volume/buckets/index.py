"""What a run has seen of a bucket, by folder. It is a scratch table, so that memory does not grow with the bucket."""

import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from lotkeeper.lots.paths import join, split, upwards
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.buckets.keys import path_of
from lotkeeper.volume.buckets.objects import ObjectInfo

_TABLE = """
CREATE TABLE nodes (
    id INTEGER PRIMARY KEY AUTOINCREMENT, folder BLOB, name BLOB, is_folder INTEGER,
    key TEXT DEFAULT '', length INTEGER DEFAULT 0, second INTEGER DEFAULT 0, etag TEXT DEFAULT '',
    used INTEGER DEFAULT 0, changed INTEGER DEFAULT 1, listing INTEGER DEFAULT 0,
    UNIQUE (folder, name, is_folder)
)"""
_NODE = "SELECT id, name, is_folder, key, length, second, etag, used, changed FROM nodes"
_PUT = """
INSERT INTO nodes (folder, name, is_folder, key, length, second, etag, listing) VALUES (?, ?, ?, ?, ?, ?, ?, ?)
ON CONFLICT DO UPDATE SET
    key = excluded.key, length = excluded.length, second = excluded.second, etag = excluded.etag,
    listing = excluded.listing"""
_AT = "folder = ? AND name = ? AND is_folder = ?"
_BELOW = "(folder = ? OR (folder > ? AND folder < ?))"


class IndexNode(NamedTuple):
    """An object, or a folder. That has a key too if there is an empty object of its name and a slash."""

    id: int
    name: str
    is_folder: bool
    key: str
    length: int
    second: int
    etag: str
    used: int  # in milliseconds, as far as the keeper has recorded it
    changed: int  # of a folder: when the run last changed it or looked again, in nanoseconds


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _decoded(data: bytes) -> str:
    return data.decode(errors="surrogateescape")


def _at(path: str, is_folder: bool) -> tuple[bytes, bytes, bool]:
    folder, name = split(path)
    return _encoded(folder) if name else b"", _encoded(name), is_folder


def _below(folder: str) -> tuple[bytes, bytes, bytes]:
    start = _encoded(join(folder, ""))
    return _encoded(folder), start, start[:-1] + b"0"  # the character after the slash


class BucketIndex:
    """Any thread may use it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._table = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        self._table.executescript(f"PRAGMA journal_mode = OFF; {_TABLE}; BEGIN")
        self._listings = 0
        self.add_folder("/")

    def close(self) -> None:
        self._table.close()

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock:
                yield self._table
        except sqlite3.OperationalError as error:
            raise VolumeFault("RunFailed", f"{error}; check the scratch space") from None

    def _execute(self, statement: str, *values: object) -> list[Any]:
        with self._opened() as table:
            return table.execute(statement, values).fetchall()

    def _nodes(self, condition: str, *values: object) -> list[IndexNode]:
        rows = self._execute(f"{_NODE} WHERE {condition}", *values)
        return [IndexNode(number, _decoded(name), *rest) for number, name, *rest in rows]

    def find(self, path: str, *, is_folder: bool) -> IndexNode | None:
        return next(iter(self._nodes(_AT, *_at(path, is_folder))), None)

    def children(self, folder: str, after: IndexNode | None, most: int) -> list[IndexNode]:
        last = (_encoded(after.name), after.is_folder) if after else (b"", False)
        condition = "folder = ? AND (name, is_folder) > (?, ?) ORDER BY name, is_folder LIMIT ?"
        return self._nodes(condition, _encoded(folder), *last, most)

    def last_second_below(self, folder: str) -> int:
        return int(self._execute(f"SELECT max(second) FROM nodes WHERE {_BELOW}", *_below(folder))[0][0] or 0)

    def add_folder(self, path: str) -> None:
        """With those above it."""
        with self._opened() as table:
            for folder in upwards(path):
                statement = "INSERT OR IGNORE INTO nodes (folder, name, is_folder) VALUES (?, ?, ?)"
                if not table.execute(statement, _at(folder, True)).rowcount:
                    return

    def add(self, objects: Iterable[ObjectInfo]) -> None:
        rows = []
        folders = set()
        for found in objects:
            if not found.key and not found.length:  # it stands for the top folder
                continue
            is_folder = found.key[-1:] == "/" and not found.length
            folder, name = split(path_of(found.key[:-1] if is_folder else found.key))
            folders.add(folder)
            rows.append((_encoded(folder), _encoded(name), is_folder, *found, self._listings))
        with self._opened() as table:
            for folder in sorted(folders):
                self.add_folder(folder)
            table.executemany(_PUT, rows)

    def replace(self, folder: str, pages: Iterable[list[ObjectInfo]], *, below: bool) -> None:
        """The objects in the folder are these now."""
        with self._lock:
            listing = self._listings = self._listings + 1
        for page in pages:
            self.add(found for found in page if found.etag)
            for found in page:
                if not found.etag:
                    self.add_folder(path_of(found.key[:-1]))
        place, values = (_BELOW, _below(folder)) if below else ("folder = ?", (_encoded(folder),))
        self._execute(f"DELETE FROM nodes WHERE {place} AND listing < ? AND NOT is_folder", *values, listing)

    def clear(self) -> None:
        self._execute("DELETE FROM nodes")
        self.add_folder("/")

    def touch(self, folder: str) -> None:
        self._execute(f"UPDATE nodes SET changed = max(changed + 1, ?) WHERE {_AT}", time.time_ns(), *_at(folder, True))

    def note_uses(self, uses: Iterable[tuple[str, int]]) -> None:
        with self._opened() as table:
            table.executemany(f"UPDATE nodes SET used = ? WHERE {_AT}", ((at, *_at(path, False)) for path, at in uses))

    def remove(self, path: str, *, is_folder: bool) -> None:
        """A folder goes with all that is in it."""
        self._execute(f"DELETE FROM nodes WHERE {_AT}", *_at(path, is_folder))
        if is_folder:
            self._execute(f"DELETE FROM nodes WHERE {_BELOW}", *_below(path))

    def move(self, folder: str, destination: str, through: int) -> None:
        """With the objects that were written up to that second. Later ones stay where they are."""
        old, new = _encoded(folder), _encoded(destination)
        query = f"SELECT id, folder, is_folder OR second <= ? FROM nodes WHERE {_BELOW}"
        with self._opened() as table:
            rows = self._execute(query, through, *_below(folder))
            moved = [(new + above[len(old) :], number) for number, above, goes in rows if goes]
            table.executemany("UPDATE OR REPLACE nodes SET folder = ? WHERE id = ?", moved)
            renaming = f"UPDATE OR REPLACE nodes SET folder = ?, name = ?, is_folder = ? WHERE {_AT}"
            self._execute(renaming, *_at(destination, True), *_at(folder, True))
            self.add_folder(split(destination)[0])
            self.add_folder(destination)
            for above in {above for _, above, goes in rows if not goes}:
                self.add_folder(_decoded(above))
