"""Counts the files whose names must all be known first: hard links, halves, and the parts in a store."""

from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from lotkeeper.lots.protection import ObjectionKind
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.volume.layouts.objects import BLOB, HALF, INODE, UNRESOLVED, File, Row
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.candidates import LINKED, Candidates
from lotkeeper.volume.scanning.inventory_sync import list_in_inventory
from lotkeeper.volume.scanning.recount import FolderNotes
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool

_DEFERRED = ("deferred", "")


class _Name(NamedTuple):
    """One name of a file."""

    file: File
    holders: tuple[str, ...]  # the entries that it is a part of
    is_apart: bool  # whether it lies in a store's folder for parts


class DeferredFiles:
    """Any process of the scan adds to it, and the first counts them after the walk."""

    def __init__(
        self, run: VolumeRun, spool: Spool, totals: ScanTotals, notes: FolderNotes | None, candidates: Candidates | None
    ) -> None:
        self._run = run
        self._spool = spool
        self._totals = totals
        self._notes = notes
        self._candidates = candidates
        self._counts_files = run.fill(0).counts_files

    def add(self, rows: list[Row], holders: tuple[str, ...], *, are_apart: bool = False) -> None:
        self._spool.add(_DEFERRED, [(row[INODE], row, holders, are_apart) for row in rows])

    def add_link_targets(self, inodes: list[int]) -> None:
        self._spool.add(_DEFERRED, [(inode, (), (), False) for inode in inodes])

    def count(self) -> None:
        for _, group in groupby(self._spool.take(_DEFERRED), itemgetter(0)):
            deferred = list(group)
            names = [_Name(File._make(row), holders, is_apart) for _, row, holders, is_apart in deferred if row]
            if len(names) < len(deferred):  # an empty row marks a link's target, which is counted with that link
                names = [name for name in names if name.file.oddity != HALF or name.file.inodes > 1]
            if names:
                self._count_names(sorted(names, key=lambda name: name.file.path))
            self._run.progress("counting hard links")

    def _count_names(self, names: list[_Name]) -> None:
        """Those of one file. It counts for the lot of the first, or for that of the first entry that holds it."""
        run = self._run
        totals = self._totals
        file, holders, is_apart = names[0]
        entry = holders[0] if holders else ""
        young = Tally(0, 0, file.size, 1) if run.protection.is_young(*file.times) else EMPTY
        totals.inodes += file.inodes
        lot = run.protection.place_of(entry or file.path).lot
        totals.lots[lot] = totals.lots.get(lot, EMPTY).plus(Tally(file.size, 1)).plus(young)
        loose = [name.file for name in names if not any(name.holders)]
        places = [run.protection.place_of(name.path) for name in loose]
        totals.names.update(place.lot for place in places)
        holds = {hold.id for place in places for hold in place.holds}
        if len(loose) < len(names):
            self._share(names, holds)
        elif holds and not run.is_archive_of(lot):  # whichever name is held, the whole file counts against the cap
            totals.held[tuple(sorted(holds))] += file.size
        if file.oddity == HALF and not holders:
            kinds = {objection.kind for objection in run.protection.objections(file.path, *file.times)}
            if kinds.isdisjoint((ObjectionKind.YOUNG, ObjectionKind.KEPT)):
                totals.halves += 1
        if self._notes and is_apart:
            self._notes.add_apart(file, entry or file.path)
        elif self._notes:
            self._notes.add_linked(file, entry)
        if run.policy.inventory.enabled and file.oddity not in (HALF, UNRESOLVED):
            for name, its_holders, _ in names:
                row = (name if name is file else name._replace(size=0)).row
                list_in_inventory(self._spool, totals, name.folder, [row], its_holders[0] if its_holders else "")
        if self._candidates:
            self._offer_names(self._candidates, names)

    def _share(self, names: list[_Name], holds: set[int]) -> None:
        file = names[0].file
        shares = self._totals.shares
        stand_in = self._run.protection.prefixes.stand_in
        holders: list[str] = []
        for name in names:
            holders += (
                name.holders if any(name.holders) else [stand_in(name.file.path, self._run.protection.named_paths)]
            )
        blobs = [name.file for name in names if name.file.oddity == BLOB]
        shares.add(tuple(dict.fromkeys(holders)), file.size, blobs, holds)
        if len(names) < file.links and not self._counts_files:
            shares.linked_outside.update(dict.fromkeys(holders, file.size))

    def _offer_names(self, candidates: Candidates, names: list[_Name]) -> None:
        """A name in an entry goes only with that entry, so the other names cannot go as one file."""
        first, *others = (name.file for name in names)
        if not any(name.holders for name in names):
            candidates.offer(first._replace(other_names=tuple(other.path for other in others)))
            return
        if not any(names[0].holders):
            self._totals.staying[LINKED] += first.size
        for name in names:
            if not name.holders:
                candidates.offer_by_name(name.file)
