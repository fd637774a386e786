"""Turns what a walk saw into what the volume is certain to hold.

A walk takes time, and writers go on: a folder that is moved may be seen twice, and files that are gone are still
counted. So the walk notes each folder's inode and change time, and afterwards each folder is looked at again. One that
is no longer there counts for nothing, and one that has changed is listed anew, for the files that have been in it since
the walk began. All that is counted was then on the volume at one moment, and each file is counted once.
"""

from collections.abc import Iterator
from itertools import chain, groupby
from operator import attrgetter, itemgetter
from typing import NamedTuple

from lotkeeper.lots.counts import FINENESS, Count, Found, Weight, count_up, in_tree_order
from lotkeeper.lots.paths import join, parent_of, split
from lotkeeper.lots.usage import Tally
from lotkeeper.volume.layouts.objects import CHANGED, HALF, LINKS, NAME, ODDITY, SIZE, File, Row
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import identity
from lotkeeper.volume.walk import Listing, Walker

_NOTES = ("notes", "")
# What a note is of, in the order in which those of one folder sort.
_LISTING, _LINKED, _APART = range(3)


class _Note(NamedTuple):
    """Some files of one folder; or one file of a store that lies apart from what it counts for."""

    order: str
    kind: int
    folder: str  # for a file apart, the path that it counts for
    inode: int  # of the folder, or of the linked file
    changed: int  # the folder's change time, or 0 if that proves nothing
    name: str  # for a file apart, its path
    weight: tuple[int, int, int, int]
    entry: str = ""  # that the folder is in


class Recount(NamedTuple):
    certain: Count
    file_bytes: int  # with the files that came or changed during the walk


def split_off_linked(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The ordinary rows, and those of hard links and halves."""
    if max(map(itemgetter(LINKS), rows), default=1) == 1 and HALF not in map(itemgetter(ODDITY), rows):
        return rows, []
    linked = [row for row in rows if _is_linked(row)]
    return [row for row in rows if not _is_linked(row)], linked


def _is_linked(row: Row) -> bool:
    return row[LINKS] > 1 or row[ODDITY] == HALF


class FolderNotes:
    def __init__(self, run: VolumeRun, spool: Spool) -> None:
        self._run = run
        self._spool = spool
        self._heavy = run.fill(0).capacity // FINENESS
        self._with_claims = {parent_of(path) for path in run.protection.claimed_paths}

    def add(self, listing: Listing, rows: list[Row], entry: str) -> None:
        folder = listing.folder.path
        own = listing.folder_stat
        changed = 0 if self._run.may_have_changed(own) else own.st_ctime_ns
        for _, name, weight in self.weigh(folder, rows):
            self._add(_Note(in_tree_order(folder), _LISTING, folder, identity(own), changed, name, weight[:], entry))

    def add_linked(self, file: File, entry: str) -> None:
        weight = (file.size, 1, file.size, 1)
        self._add(_Note(in_tree_order(file.folder), _LINKED, file.folder, file.inode, 0, file.name, weight, entry))

    def add_apart(self, file: File, counts_for: str) -> None:
        order = in_tree_order(parent_of(counts_for))
        self._add(_Note(order, _APART, counts_for, file.inode, 0, file.path, (file.size, 1, file.size, 1)))

    def _add(self, note: _Note) -> None:
        self._spool.add(_NOTES, [tuple(note)])  # the spool takes only plain tuples

    def weigh(self, folder: str, rows: list[Row]) -> Iterator[Found]:
        """Files that are heavy or claimed each by name, and the rest together."""
        sizes = list(map(itemgetter(SIZE), rows))
        if folder in self._with_claims or max(sizes, default=0) > self._heavy:
            sizes = []
            protection = self._run.protection
            for row in rows:
                path = join(folder, row[NAME])
                if row[SIZE] > self._heavy or path in protection.claimed_paths or protection.prefixes.of(path):
                    yield Found(folder, row[NAME], Weight(row[SIZE], 1, row[SIZE], 1))
                else:
                    sizes.append(row[SIZE])
        yield Found(folder, "", Weight(sum(sizes), len(sizes), max(sizes, default=0), 1))


def recount(run: VolumeRun, spool: Spool, seen: Tally, claimed_in_the_walk: set[str]) -> Recount:
    """`seen` is what the walk added up to. It may be called again later, and under other lots."""
    claimed = run.protection.claimed_paths
    with run.reopened() as reopened:
        recounter = _Recounter(reopened, spool, {parent_of(path) for path in claimed - claimed_in_the_walk})
        count = count_up(recounter.still_there(), claimed, seen)
    return Recount(count, count.bytes + recounter.new_bytes)


class _Recounter:
    def __init__(self, run: VolumeRun, spool: Spool, with_new_claims: set[str]) -> None:
        self._run = run
        self._spool = spool
        self._with_new_claims = with_new_claims
        self._notes = FolderNotes(run, spool)
        self._walker = Walker(run.cache, lambda *_: None)
        self.new_bytes = 0

    def still_there(self) -> Iterator[Found]:
        for _, notes in groupby(map(_Note._make, self._spool.read(_NOTES)), attrgetter("folder")):
            self._run.progress("checking the count")
            try:
                yield from self._judged(notes)
            except OSError:
                continue  # it is gone, or cannot be read any more

    def _judged(self, notes: Iterator[_Note]) -> Iterator[Found]:
        first = next(notes)
        if first.kind == _APART:
            yield self._apart(first.folder, chain([first], notes))
        elif first.entry:
            yield from (Found(*split(first.entry), found.weight) for found in self._in_folder(first, notes))
        else:
            yield from self._in_folder(first, notes)

    def _apart(self, counts_for: str, notes: Iterator[_Note]) -> Found:
        folder, name = split(counts_for)
        opened = self._run.cache.open(folder)
        if name:
            opened.stat_of(name)
        weight = Weight()
        for note in notes:
            if (file := self._run.look_at(note.name)) and (file.inode, file.size) == (note.inode, note.weight[0]):
                weight = weight.plus(Weight(*note.weight))
            self._run.progress("checking the count")
        return Found(folder, name, weight.as_one_name())

    def _in_folder(self, first: _Note, notes: Iterator[_Note]) -> Iterator[Found]:
        folder = first.folder
        now = self._run.cache.open(folder).stat()
        if identity(now) != first.inode:
            return
        is_unchanged = now.st_ctime_ns == first.changed and folder not in self._with_new_claims
        if not is_unchanged:
            yield from self._list_anew(folder)
        for note in chain([first], notes):
            if is_unchanged or (note.kind == _LINKED and self._is_still_linked(note)):
                yield Found(folder, note.name, Weight(*note.weight))

    def _list_anew(self, folder: str) -> Iterator[Found]:
        run = self._run
        for listing in self._walker.list(folder, []):
            rows, _ = split_off_linked(run.layout.rows(listing))
            run.layout.take_seen_links()  # or they would pile up
            # Moving a file sets its change time, so one that is older is not counted in any other folder.
            self.new_bytes += sum(row[SIZE] for row in rows if row[CHANGED] > run.began)
            yield from self._notes.weigh(folder, [row for row in rows if row[CHANGED] <= run.began])
            run.progress("checking the count")

    def _is_still_linked(self, note: _Note) -> bool:
        """If it is no longer, the new listing has dealt with it."""
        file = self._run.layout.look(self._run.cache.open(note.folder), note.name)
        return file is not None and file.inode == note.inode and _is_linked(file)
