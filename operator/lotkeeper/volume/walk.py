"""The one walker. It lists a tree in small pieces, so that memory does not grow with the number of files.

It goes in steps. Each makes the requests that are due, side by side where the storage is slow: it opens folders, reads
their next names, and looks at the files whose names the last step has read.
"""

import errno
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import compress
from typing import NamedTuple

from lotkeeper.lots.paths import OWN_FOLDER, RESERVED_FOLDERS, join
from lotkeeper.volume.storage.arrival_times import arrival_times
from lotkeeper.volume.storage.base import GONE, Folder, Names, Stat, Storage

FOLDERS_TO_SHARE = 64

_FILES_FOR_EACH_THREAD = 64  # in one step
_FIRST_LOOKAHEAD = 4  # folders
_NOT_ENTERED_AT_THE_TOP = RESERVED_FOLDERS | {OWN_FOLDER[1:]}
_EMPTY = Names([], [], is_all=True)

StopsAt = Callable[[Folder, Names | None], bool]
_StorageCall = Callable[[], Stat | None]


class Listing(NamedTuple):
    """Some of the entries of one folder, other than folders. The folder is open until the next is asked for."""

    folder: Folder
    names: list[str]
    stats: list[Stat]
    folder_stat: Stat  # from before it was listed
    is_first: bool = True  # of its folder. Those of other folders may come before its next
    arrivals: Mapping[str, int] = {}  # By name, when each file came that has an earlier mtime, if that was asked for.


class _Due(NamedTuple):
    reading: "_Reading"
    piece: Names


def _make(request: _StorageCall) -> Stat | None:
    return request()


class _Reading:
    """A folder that is being listed. Any thread may take it a step on, so it keeps its error instead of raising it."""

    folder: Folder
    own: Stat

    def __init__(self, path: str) -> None:
        self.path = path
        self.piece: Names | None = None  # read, and not looked at yet
        self.error: OSError | None = None
        self.is_new = True
        self._pieces: Generator[Names, None, None] | None = None

    def open(self, storage: Storage, stops_at: StopsAt | None, only_links: bool) -> None:
        try:
            self.folder = storage.open(self.path).kept()
            self._pieces = self.folder.names(only_links=only_links)
            self.own = self.folder.stat()
            first = next(self._pieces, _EMPTY)
            if not (stops_at and stops_at(self.folder, first if first.is_all else None)):
                self.piece = first
        except OSError as error:
            self.error = error

    def read_on(self) -> None:
        try:
            self.piece = next(self._pieces or iter(()), None)
        except OSError as error:
            self.error = error

    def look_at_all(self, names: list[str]) -> tuple[list[str], list[Stat]]:
        try:
            return self.folder.stat_all(names)
        except OSError as error:
            self.error = error
            return [], []

    def look_at(self, name: str) -> Stat | None:
        try:
            return self.folder.stat_if_there(name)
        except OSError as error:
            self.error = error
            return None

    def arrivals_of(self, names: list[str], stats: list[Stat]) -> dict[str, int]:
        try:
            return arrival_times(self.folder, names, stats)
        except OSError as error:
            self.error = error
            return {}

    def close(self) -> None:
        if self._pieces:
            self._pieces.close()
            self.folder.close()


class Walker:
    """`unread` is told of each folder that is there, and could not be read to its end.

    `stops_at` is shown each folder first, in any thread, with all its names if they are few. Where it says True, the
    folder is neither listed nor entered.
    """

    def __init__(
        self,
        storage: Storage,
        unread: Callable[[str, OSError], None],
        *,
        stops_at: StopsAt | None = None,
        only_links: bool = False,
        lists_every_folder: bool = False,
        enters_subfolders: bool = True,
        dates_arrivals: bool = False,
    ) -> None:
        self.pending: deque[str] = deque()  # the folders that it has yet to open. Between steps, others may take some
        self.entered = 0  # folders
        self.left_out = 0  # snapshots, mounts, and folders that could not be read
        self._storage = storage
        self._unread = unread
        self._stops_at = stops_at
        self._only_links = only_links
        self._lists_every_folder = lists_every_folder
        self._enters_subfolders = enters_subfolders
        self._dates_arrivals = dates_arrivals
        self._open: list[_Reading] = []
        # The number of folders that one step may open.
        self._lookahead = _FIRST_LOOKAHEAD if storage.most_names_ahead else storage.pool.most

    @property
    def is_in_a_folder(self) -> bool:
        return bool(self._open)

    @property
    def has_work(self) -> bool:
        return bool(self._open or self.pending)

    def walk(self, *tops: str) -> Iterator[Listing]:
        self.pending.extend(tops)
        with closing(self):
            while self.has_work:
                yield from self.step()

    def step(self) -> Iterator[Listing]:
        width = self._storage.pool.width
        due = self._take_pieces(width)
        requests: list[_StorageCall] = [reading.read_on for reading, piece in due if not piece.is_all]
        opened = self._next_folders(width)
        for reading in opened:
            requests.append(partial(reading.open, self._storage, self._stops_at, self._only_links))
        found = self._look_at_files(due, requests, width)
        if opened and (most_names_ahead := self._storage.most_names_ahead):
            self._adjust_lookahead(opened, most_names_ahead)
        for (reading, piece), (names, stats) in zip(due, found, strict=True):
            self._note_folders(reading, piece)
            if names or (self._lists_every_folder and reading.is_new):
                arrivals = reading.arrivals_of(names, stats) if self._dates_arrivals else {}
                yield Listing(reading.folder, names, stats, reading.own, reading.is_new, arrivals)
            reading.is_new = False
        self._close_finished()

    def _take_pieces(self, width: int) -> list[_Due]:
        due = []
        room = width * _FILES_FOR_EACH_THREAD
        for reading in self._open:
            if reading.piece and room > 0:
                due.append(_Due(reading, reading.piece))
                room -= len(reading.piece.files)
                reading.piece = None
        return due

    def _next_folders(self, width: int) -> list[_Reading]:
        """Breadth first while there are few, so that there are enough to share out. Then depth first, for memory."""
        pending = self.pending
        if any(reading.piece or width == 1 for reading in self._open):
            return []
        take = pending.popleft if len(pending) < FOLDERS_TO_SHARE else pending.pop
        readings = [_Reading(take()) for _ in range(min(width, self._lookahead, len(pending)))]
        self._open += readings
        return readings

    def _adjust_lookahead(self, opened: list[_Reading], most_names_ahead: int) -> None:
        """Expect the next folders to be as large as these, but grow slowly, since those near the top are small."""
        names = sum(len(reading.piece.files) for reading in opened if reading.piece)
        self._lookahead = max(min(most_names_ahead * len(opened) // (names + 1), 2 * max(len(opened), 2)), 2)

    def _look_at_files(
        self, due: list[_Due], requests: list[_StorageCall], width: int
    ) -> Iterable[tuple[list[str], list[Stat]]]:
        """Makes the other `requests` meanwhile. Gives the names of each piece that are still there, and their stats."""
        pool = self._storage.pool
        if width == 1:
            pool.map(_make, requests)
            return pool.map(lambda each: each.reading.look_at_all(each.piece.files), due)
        looks: list[_StorageCall] = [partial(reading.look_at, name) for reading, piece in due for name in piece.files]
        results = pool.map(_make, requests + looks)[len(requests) :]
        found = []
        for _, piece in due:
            stats = results[: len(piece.files)]
            del results[: len(piece.files)]
            found.append((list(compress(piece.files, stats)), list(filter(None, stats))))
        return found

    def _note_folders(self, reading: _Reading, piece: Names) -> None:
        self.entered += reading.is_new
        self.left_out += piece.left_out
        subfolders = piece.subfolders
        if reading.path == "/":
            subfolders = [name for name in subfolders if name not in _NOT_ENTERED_AT_THE_TOP]
        if self._enters_subfolders:
            self.pending += [join(reading.path, name) for name in subfolders]

    def _close_finished(self) -> None:
        finished = [reading for reading in self._open if reading.error or not reading.piece]
        self._open = [reading for reading in self._open if reading.piece and not reading.error]
        for reading in finished:
            reading.close()
            if reading.error:
                self.left_out += 1
                if not self._is_gone(reading.path, reading.error):
                    self._unread(reading.path, reading.error)

    def _is_gone(self, folder: str, error: OSError) -> bool:
        if error.errno == errno.ESTALE:  # which NFS also says of a folder that another client has removed
            self._storage.rewind()
            try:
                self._storage.open(folder)
            except OSError as second_error:
                error = second_error
        return error.errno in GONE

    def close(self) -> None:
        while self._open:
            self._open.pop().close()
