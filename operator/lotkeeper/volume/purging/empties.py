"""Empty folders and empty files. They take no bytes, so no quota in bytes limits them, and yet they use up inodes."""

import heapq
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

from lotkeeper.lots.fill import Fill
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.paths import parent_of, upwards
from lotkeeper.lots.plan import Pick, Planner
from lotkeeper.lots.stages import Stage
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.purging.books import Books
from lotkeeper.volume.purging.delete import BATCH
from lotkeeper.volume.purging.pruning import Pruner
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.candidates import Candidates
from lotkeeper.volume.scanning.counter import FILELESS_FOLDERS
from lotkeeper.volume.spool import Spool

_EXPOSING_STAGES = (Stage.EXPIRED, Stage.OVER_DEDICATED)
_BY_LOT = "empty folders of a lot"


class Empties:
    """Removes the folders that the walk has found empty, and picks the empty files that are to go."""

    def __init__(self, run: VolumeRun, spool: Spool, candidates: Candidates, pruner: Pruner, books: Books) -> None:
        self._run = run
        self._spool = spool
        self._candidates = candidates
        self._pruner = pruner
        self._books = books
        self._relieved: Planner[File] | None = None  # The last plan for which it has looked.

    def relieve_inodes(self, planner: Planner[File], *, is_last_chance: bool) -> Iterator[list[Pick[File]]]:
        """Act once the plan needs only inodes, since on XFS freeing bytes makes inodes, and again at its end."""
        size, inodes = planner.remaining
        is_first = self._relieved is not planner
        if inodes <= 0 or not (is_last_chance or (is_first and size <= 0)):
            return
        self._relieved = planner
        if is_first:
            planner.credit(0, self._remove_for_inodes(inodes, planner.overages))
        if planner.remaining.inodes > 0:
            surplus = _surplus_of_empty_files(
                planner.overages, self._run.fill(0), self._candidates, levels=not is_last_chance
            )
            yield from planner.empty_files(surplus, BATCH)

    def _remove_for_inodes(self, needed: int, overages: Overages) -> int:
        """Return how many folders went. Begin with the lot that has the most, and within a lot with the oldest.

        Programs such as PostgreSQL need their empty folders, so a lot keeps them while it is within its guarantee and
        its share of the inodes.
        """
        place_of = self._run.protection.place_of
        inodes = Counter(place_of(folder).lot for folder, _, _ in self._spool.read(FILELESS_FOLDERS))
        counts = Counter[str]()
        for folder, changed in self._unprotected():
            lot = place_of(folder).lot
            counts[lot] += 1
            self._spool.add((_BY_LOT, lot), [(changed, folder)])
        fill = self._run.fill(0)
        folders = (
            folder
            for lot, _ in counts.most_common()
            if _is_exposed(overages, lot) or overages.here[lot].objects + inodes[lot] > _share(overages, fill, lot)
            for _, folder in self._spool.take((_BY_LOT, lot))
        )
        removed = 0
        while removed < needed and (page := list(islice(folders, min(needed - removed, BATCH)))):
            removed += self._remove(page)
        return removed

    def remove_asked_for(self) -> None:
        """Remove the empty folders under an eviction's path, or in a lot that is past its deletion time."""
        folders = (folder for folder, _ in self._unprotected() if self._candidates.is_asked_for(folder))
        while page := list(islice(folders, BATCH)):
            self._remove(page)

    def _unprotected(self) -> Iterator[tuple[str, int]]:
        protection = self._run.protection
        for folder, changed, subfolders in self._spool.read(FILELESS_FOLDERS):
            if not (subfolders or self._pruner.keeps(folder) or protection.objection(folder, changed, changed)):
                yield folder, changed
            self._run.progress("looking at empty folders")

    def _remove(self, folders: list[str]) -> int:
        is_dry_run = self._run.order.task.dry_run
        removed = self._count_removable(folders) if is_dry_run else self._pruner.remove_empty(folders)
        self._books.strike_off_folders(removed)
        return removed

    def _count_removable(self, folders: list[str]) -> int:
        left = self._subfolders_left
        removed = len(folders)
        for folder in folders:
            for above in upwards(parent_of(folder)):
                left[above] -= 1
                if left[above] or self._pruner.keeps(above):
                    break
                removed += 1
        return removed

    @cached_property
    def _subfolders_left(self) -> Counter[str]:
        """Count the subfolders of each folder without files, so that a dry run can tell which would become empty."""
        return Counter({folder: count for folder, _, count in self._spool.read(FILELESS_FOLDERS) if count})


def _is_exposed(overages: Overages, lot: str) -> bool:
    return any(overages.owes(stage, lot) for stage in _EXPOSING_STAGES)


def _share(overages: Overages, fill: Fill, lot: str) -> int:
    """Return the lot's share of the inodes. It follows its dedicated bytes, and cannot keep the volume full."""
    dedicated = overages.tree[lot].quota.dedicated
    most = fill.inodes_low // 2
    return most if dedicated is None else min(most, fill.inodes * dedicated // (fill.capacity or 1))


def _surplus_of_empty_files(overages: Overages, fill: Fill, candidates: Candidates, *, levels: bool) -> Counter[str]:
    """Set aside the empty files of the lots that have a guarantee and no object limit, and return each one's surplus.

    A lot keeps its share of the inodes. With `levels`, it also keeps as many files as the largest lot that has an
    overage to give first.
    """
    tree = overages.tree
    exposed = {name for name in overages.here if _is_exposed(overages, name)}
    largest = heapq.nlargest(2, ((overages.here[name].objects, name) for name in exposed)) if levels else []
    surplus = Counter[str]()
    for name, here in overages.here.items():
        dedicated = tree[name].quota.dedicated
        if dedicated == 0 or any(tree[above].quota.objects is not None for above in tree.lineage(name)):
            continue
        share = _share(overages, fill, name)
        level = next((objects for objects, other in largest if other != name), 0)
        if here.objects > max(share, level):
            surplus[name] = min(candidates.set_empty_files_aside(name) - share, here.objects - level)
    return +surplus
