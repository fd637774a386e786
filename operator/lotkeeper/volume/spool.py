"""An external sort: rows go in under a key in any order, and come out sorted, in bounded memory."""

import heapq
import marshal
import os
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

_MOST_IN_MEMORY = 30_000
_PAGES_IN_RUN = 200
_MOST_RUNS_MERGED = 200
_LENGTH_BYTES = 4

Key = tuple[str, str]
Sortable = tuple[Any, ...]
Sift = Callable[[list[Any]], list[Any]]


class _SortedRun(NamedTuple):
    file: int
    start: int
    end: int
    rows: int


class Spool:
    """Each process writes a file of its own in `scratch`. A key's rows lie in sorted runs of small pages."""

    def __init__(self, scratch: str) -> None:
        self._scratch = scratch
        self._waiting: dict[Key, list[Sortable]] = {}
        self._waiting_count = 0
        # The fields of each _SortedRun, one after another. As objects, those of 10,000 lots would take tens of MB.
        self.runs: dict[Key, array[int]] = {}
        self._descriptors: dict[int, int] = {}

    def add(self, key: Key, rows: list[Any]) -> None:
        self._waiting.setdefault(key, []).extend(rows)
        self._waiting_count += len(rows)
        if self._waiting_count >= _MOST_IN_MEMORY:
            self.flush()

    def flush(self) -> None:
        while self._waiting:
            self._write(*self._waiting.popitem())
        self._waiting_count = 0

    def adopt(self, runs: "dict[Key, array[int]]") -> None:
        """Takes over what another process flushed."""
        for key, numbers in runs.items():
            self.runs.setdefault(key, array("q")).extend(numbers)

    def own_bytes(self, position: int, most: int) -> bytes:
        """Of this process's file, for a spool in another pod."""
        return os.pread(self._descriptor(os.getpid()), most, position)

    def append_from(self, shard: int, data: bytes) -> None:
        """Adds to the copy of another pod's file."""
        with open(self._descriptor(_file_of(shard)), "ab", closefd=False) as file:
            file.write(data)

    def adopt_from(self, shard: int, runs: Iterable[tuple[Key, list[int]]]) -> None:
        """Takes over what is in that copy."""
        for key, numbers in runs:
            for place in _places(numbers):
                self.runs.setdefault(key, array("q")).extend(place._replace(file=_file_of(shard)))

    def take(self, key: Key, sift: Sift = list) -> Iterator[Any]:
        """As `read`, and the spool forgets them."""
        rows = self.read(key, sift)
        self.runs.pop(key, None)
        return rows

    def read(self, key: Key, sift: Sift = list) -> Iterator[Any]:
        """The key's rows in order, as far as `sift` leaves them in each page."""
        self.flush()
        if key not in self.runs:
            return iter(())
        while len(places := _places(self.runs[key])) > _MOST_RUNS_MERGED:
            self._merge_down(key, places)
        runs = [self._read(place, sift) for place in places]
        if len(runs) == 1:
            return runs[0]
        if sum(place.rows for place in places) > _MOST_IN_MEMORY // 2:
            return heapq.merge(*runs)
        # Thousands of small keys, each with a page of every run open, would add up to all the rows.
        del self.runs[key]
        self._write(key, list(chain(*runs)))
        return self.read(key)

    def copy(self) -> "Spool":
        """It shares the files, which only grow, and need not be closed."""
        self.flush()
        other = Spool(self._scratch)
        other.adopt(self.runs)
        other._descriptors = self._descriptors
        return other

    def close(self) -> None:
        while self._descriptors:
            _, descriptor = self._descriptors.popitem()
            os.close(descriptor)

    def _descriptor(self, number: int) -> int:
        if number not in self._descriptors:
            self._descriptors[number] = os.open(f"{self._scratch}/{number}", os.O_RDWR | os.O_CREAT, 0o600)
        return self._descriptors[number]

    def _write(self, key: Key, rows: list[Sortable]) -> None:
        if not rows:
            return
        rows.sort()
        self._write_run(key, iter(rows), len(rows))

    def _merge_down(self, key: Key, places: list[_SortedRun]) -> None:
        """Makes fewer and longer runs of them, since a page of every run is in memory while they are merged."""
        del self.runs[key]
        for start in range(0, len(places), _MOST_RUNS_MERGED):
            some = places[start : start + _MOST_RUNS_MERGED]
            merged = heapq.merge(*(self._read(place, list) for place in some))
            self._write_run(key, merged, sum(place.rows for place in some))

    def _write_run(self, key: Key, rows: Iterator[Sortable], count: int) -> None:
        size = max(min(count, _MOST_IN_MEMORY) // _PAGES_IN_RUN, 2)
        pages = map(marshal.dumps, iter(lambda: list(islice(rows, size)), []))
        with open(self._descriptor(os.getpid()), "ab", closefd=False) as file:
            start = file.tell()
            file.writelines(len(page).to_bytes(_LENGTH_BYTES) + page for page in pages)
            self.runs.setdefault(key, array("q")).extend(_SortedRun(os.getpid(), start, file.tell(), count))

    def _read(self, place: _SortedRun, sift: Sift) -> Iterator[Sortable]:
        descriptor = self._descriptor(place.file)
        position = place.start
        while position < place.end:
            length = int.from_bytes(os.pread(descriptor, _LENGTH_BYTES, position))
            yield from sift(marshal.loads(os.pread(descriptor, length, position + _LENGTH_BYTES)))
            position += _LENGTH_BYTES + length


def _places(numbers: Sequence[int]) -> list[_SortedRun]:
    width = len(_SortedRun._fields)
    return [_SortedRun._make(numbers[index : index + width]) for index in range(0, len(numbers), width)]


def _file_of(shard: int) -> int:
    """No process has that number."""
    return -1 - shard
