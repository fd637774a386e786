"""Turns what a walk saw into what the volume is certain to hold.

A walk takes time, and writers go on: a folder that is moved may be seen twice, and files that are gone are still
counted. So the walk notes each folder's inode and change time, and afterwards each folder is looked at again. One that
is no longer there counts for nothing, and one that has changed is listed anew, for the files that have been in it since
the walk began. All that is counted was then on the volume at one moment, and each file is counted once.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import NamedTuple

from lotkeeper.lots.counts import FINENESS, Count, Found, Weight, count_up, in_tree_order
from lotkeeper.lots.paths import join, parent_of, split
from lotkeeper.lots.prefixes import Prefixes
from lotkeeper.lots.usage import Tally
from lotkeeper.volume.layouts.objects import CHANGED, HALF, LINKS, NAME, ODDITY, SIZE, File, Row
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.shards.messages import ShardMessage
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.walk import Listing, Walker

_NOTES = ("notes", "")
_NOTES_AT_ONCE = 2000
_ACTIVITY = "checking the count"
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


class NotedFolder(NamedTuple):
    first: _Note
    notes: list[_Note]
    is_continued: bool = False  # then these are further hard links of a folder that came before


class RecountTerms(NamedTuple):
    began: int  # the walk
    claimed: list[str]  # the paths that lots claim now
    with_new_claims: list[str]  # the folders that were noted without some of those


@dataclass(frozen=True)
class Recheck(ShardMessage):
    terms: RecountTerms
    folders: list[NotedFolder]


@dataclass(frozen=True)
class Rechecked(ShardMessage):
    found: list[Found]  # in the order of the folders
    new_bytes: int  # of the files that came or changed during the walk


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


class _Scales:
    def __init__(self, run: VolumeRun, claimed: set[str]) -> None:
        self._heavy = run.fill(0).capacity // FINENESS
        self._claimed = claimed
        self._prefixes = Prefixes(claimed)
        self._with_claims = set(map(parent_of, claimed))

    def weigh(self, folder: str, rows: list[Row]) -> Iterator[Found]:
        """Files that are heavy or claimed each by name, and the rest together."""
        sizes = list(map(itemgetter(SIZE), rows))
        if folder in self._with_claims or max(sizes, default=0) > self._heavy:
            sizes = []
            for row in rows:
                path = join(folder, row[NAME])
                if row[SIZE] > self._heavy or path in self._claimed or self._prefixes.of(path):
                    yield Found(folder, row[NAME], Weight(row[SIZE], 1, row[SIZE], 1))
                else:
                    sizes.append(row[SIZE])
        yield Found(folder, "", Weight(sum(sizes), len(sizes), max(sizes, default=0), 1))


class FolderNotes:
    def __init__(self, run: VolumeRun, spool: Spool) -> None:
        self._run = run
        self._spool = spool
        self._scales = _Scales(run, run.protection.claimed_paths)

    def add(self, listing: Listing, rows: list[Row], entry: str) -> None:
        folder = listing.folder.path
        own = listing.folder_stat
        inode = listing.folder.identity(own)
        changed = 0 if self._run.may_have_changed(own) else own.st_ctime_ns
        for _, name, weight in self._scales.weigh(folder, rows):
            self._add(_Note(in_tree_order(folder), _LISTING, folder, inode, changed, name, weight[:], entry))

    def add_linked(self, file: File, entry: str) -> None:
        weight = (file.size, 1, file.size, 1)
        self._add(_Note(in_tree_order(file.folder), _LINKED, file.folder, file.inode, 0, file.name, weight, entry))

    def add_apart(self, file: File, counts_for: str) -> None:
        order = in_tree_order(parent_of(counts_for))
        self._add(_Note(order, _APART, counts_for, file.inode, 0, file.path, (file.size, 1, file.size, 1)))

    def _add(self, note: _Note) -> None:
        self._spool.add(_NOTES, [tuple(note)])  # the spool takes only plain tuples


def recount(run: VolumeRun, spool: Spool, seen: Tally, claimed_in_the_walk: set[str]) -> Recount:
    """`seen` is what the walk added up to. It may be called again later, and under other lots."""
    claimed = run.protection.claimed_paths
    terms = RecountTerms(run.began, list(claimed), list({parent_of(path) for path in claimed - claimed_in_the_walk}))
    new_bytes = 0

    def still_there() -> Iterator[Found]:
        nonlocal new_bytes
        for folders in _in_portions(_noted_folders(spool), _NOTES_AT_ONCE * run.order.task.shards):
            for rechecked in run.helpers.share_out(folders, partial(Recheck, terms), partial(recheck, run), _ACTIVITY):
                new_bytes += rechecked.new_bytes
                yield from rechecked.found

    count = count_up(still_there(), claimed, seen)
    return Recount(count, count.bytes + new_bytes)


def _noted_folders(spool: Spool) -> Iterator[NotedFolder]:
    for _, of_folder in groupby(map(_Note._make, spool.read(_NOTES)), attrgetter("folder")):
        noted = None
        for note in of_folder:
            if noted is None:
                noted = NotedFolder(note, [])
            elif note.kind == _LINKED and len(noted.notes) >= _NOTES_AT_ONCE:
                yield noted
                noted = NotedFolder(noted.first, [], is_continued=True)
            noted.notes.append(note)
        if noted:
            yield noted


def _in_portions(folders: Iterable[NotedFolder], most_notes: int) -> Iterator[list[NotedFolder]]:
    portion = []
    notes = 0
    for folder in folders:
        portion.append(folder)
        notes += len(folder.notes)
        if notes >= most_notes:
            yield portion
            portion = []
            notes = 0
    if portion:
        yield portion


def recheck(run: VolumeRun, task: Recheck) -> Rechecked:
    with run.reopened() as reopened:
        return _Recounter(reopened, task.terms).recheck(task.folders)


class _Recounter:
    def __init__(self, run: VolumeRun, terms: RecountTerms) -> None:
        self._run = run
        self._terms = terms
        self._with_new_claims = set(terms.with_new_claims)
        self._new_bytes = 0

    def recheck(self, folders: list[NotedFolder]) -> Rechecked:
        pool = self._run.cache.pool
        unchanged = pool.map(self._if_unchanged, folders)
        changed = [noted for noted, found in zip(folders, unchanged, strict=True) if found is None]
        listed = self._list_anew([noted.first.folder for noted in changed if not noted.is_continued])
        linked = [note for noted in changed for note in noted.notes if note.kind == _LINKED]
        for note, is_still_linked in zip(linked, pool.map(self._is_still_linked, linked), strict=True):
            if is_still_linked:
                listed.setdefault(note.folder, []).append(Found(note.folder, note.name, Weight(*note.weight)))
        self._run.layout.take_seen_links()  # or they would pile up
        in_order: list[Found] = []
        for (first, _, _), found in zip(folders, unchanged, strict=True):
            there = listed.pop(first.folder, []) if found is None else found
            in_order += [Found(*split(first.entry), each.weight) for each in there] if first.entry else there
        return Rechecked(in_order, self._new_bytes)

    def _if_unchanged(self, noted: NotedFolder) -> list[Found] | None:
        """What is certain of it, or None if it has to be listed anew."""
        first = noted.first
        self._run.progress(_ACTIVITY)
        try:
            if first.kind == _APART:
                return [self._apart(first.folder, noted.notes)]
            folder = self._run.cache.open(first.folder)
            now = folder.fresh_stat()
        except OSError:  # it is gone, or cannot be read any more
            return []
        if folder.identity(now) != first.inode:
            return []
        if now.st_ctime_ns != first.changed or first.folder in self._with_new_claims:
            return None
        return [Found(first.folder, note.name, Weight(*note.weight)) for note in noted.notes]

    def _apart(self, counts_for: str, notes: list[_Note]) -> Found:
        folder, name = split(counts_for)
        opened = self._run.cache.open(folder)
        if name:
            opened.stat_of(name)
        weight = Weight()
        for note in notes:
            if (file := self._run.look_at(note.name)) and (file.inode, file.size) == (note.inode, note.weight[0]):
                weight = weight.plus(Weight(*note.weight))
            self._run.progress(_ACTIVITY)
        return Found(folder, name, weight.as_one_name())

    def _list_anew(self, folders: list[str]) -> dict[str, list[Found]]:
        if not folders:
            return {}
        run = self._run
        began = self._terms.began
        scales = _Scales(run, set(self._terms.claimed))
        listed: dict[str, list[Found]] = {}
        for listing in Walker(run.cache, lambda *_: None, enters_subfolders=False).walk(*folders):
            folder = listing.folder.path
            with suppress(OSError):
                rows, _ = split_off_linked(run.layout.rows(listing))
                # Moving a file sets its change time, so one that is older is not counted in any other folder.
                self._new_bytes += sum(row[SIZE] for row in rows if row[CHANGED] > began)
                listed.setdefault(folder, []).extend(
                    scales.weigh(folder, [row for row in rows if row[CHANGED] <= began])
                )
            run.layout.take_seen_links()
            run.progress(_ACTIVITY)
        return listed

    def _is_still_linked(self, note: _Note) -> bool:
        """If it is no longer, the new listing has dealt with it."""
        self._run.progress(_ACTIVITY)
        try:
            file = self._run.layout.look(self._run.cache.open(note.folder), note.name)
        except OSError:
            return False
        return file is not None and file.inode == note.inode and _is_linked(file)
