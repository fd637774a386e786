"""The files that a purge may take: a pile for each lot, the least recently used first."""

from collections.abc import Callable, Iterator
from itertools import chain, islice

from lotkeeper.lots.paths import is_unfinished, is_within
from lotkeeper.lots.protection import ObjectionKind
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import Archived
from lotkeeper.volume.entries.recognition import LEFTOVER
from lotkeeper.volume.layouts.objects import HALF, ONE_NAME, TOOLS_OWN, UNRESOLVED, File, Row
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Key, Spool

ORDINARY = "candidates"
HALVES = "halves"
SPARES = "spares"
NAMES = "names"  # deleting them may free nothing, so they go only when they are asked for
PASSED = "passed over"  # since one of their other names is in a guaranteed lot
POSTPONED = "postponed"  # entries that are too large for their lot's overage
LEFTOVERS = "leftovers"
OWN_FILES = "own files"  # of tools. No stage takes them for their bytes

# Why files stay, as a shortfall says it.
LINKED = "with a hard link that has to stay"
IN_USE = "that a process has open or locked"
CAUSES = {
    ObjectionKind.HELD: "pinned or locked",
    ObjectionKind.KEPT: "matching purge.keep",
    ObjectionKind.YOUNG: "younger than purge.minAge",
    ObjectionKind.GRACE: "within purge.grace",
    ObjectionKind.ENTRY: "of entries that cannot go whole",
}
_PILES = (ORDINARY, HALVES, SPARES, NAMES, PASSED, POSTPONED, LEFTOVERS, OWN_FILES)
_PILE_OF = {HALF: HALVES, UNRESOLVED: NAMES, ONE_NAME: NAMES, TOOLS_OWN: OWN_FILES}  # by oddity
_PAGE = 8000


class Candidates:
    def __init__(self, run: VolumeRun, spool: Spool, totals: ScanTotals) -> None:
        self._run = run
        self._spool = spool
        self._staying = totals.staying
        self._shares = totals.shares
        self._evict_path = run.order.task.evict_path
        self._evict_lots = set(run.order.task.evict_lots)
        self._counts_files = run.fill(0).counts_files
        self._open: dict[Key, Iterator[Row]] = {}
        self._postponed: set[str] = set()  # lots

    def offer_alike(self, path: str, rows: list[Row], *, are_free: bool) -> None:
        """`path` stands for all the rows. They `are_free` if nothing protects any of them."""
        if not are_free or self._run.layout.has_halves:
            for row in rows:
                self.offer(File._make(row))
        elif self._evict_path is None or self._is_asked_for(path):
            self._spool.add((ORDINARY, self._lot_of(path)), rows)

    def offer(self, file: File) -> None:
        """Puts it on its pile, or notes why it stays."""
        if file.facts:
            self._offer_entry(file)
            return
        protection = self._run.protection
        names = [file.path, *file.other_names]
        objections = {name: protection.objection(name, *file.times) for name in names}
        free = [name for name in names if not objections[name]]
        # A name outside the cache keeps the blocks in use, but not in the cache's own count.
        frees_its_bytes = len(free) == len(names) and (self._counts_files or len(names) >= file.links)
        if file.links > 1 and file.oddity != ONE_NAME:
            leaving = [name for name in free if self._is_asked_for(name)]
            self._offer_names(file, leaving, frees_its_bytes=frees_its_bytes and leaving == names)
            rest = [name for name in names if name not in leaving]
            if not rest:
                return
            file = file.named(rest[0])._replace(other_names=tuple(rest[1:]))
        if objection := next(filter(None, objections.values()), None):
            self._staying[CAUSES[objection.kind]] += file.size
        elif not frees_its_bytes and file.oddity != ONE_NAME:
            self._staying[LINKED] += file.size
        elif self._evict_path is None or self._is_asked_for(file.path):
            self._spool.add((_PILE_OF.get(file.oddity, ORDINARY), self._lot_of(file.path)), [file.row])

    def _offer_entry(self, entry: File) -> None:
        """Or a blob that no entry needs."""
        protection = self._run.protection
        paths = [entry.path, *(companion.path for companion in entry.companions)]
        pile = ORDINARY
        if objection := next(filter(None, (protection.objection(path, *entry.times) for path in paths)), None):
            self._staying[CAUSES[objection.kind]] += entry.size
            return
        if self._evict_path is not None and not self._is_asked_for(entry.path):
            return
        if entry.entry.kind == LEFTOVER.name and self._evict_path is None:
            pile = LEFTOVERS
        elif 2 * self._shares.linked_outside[entry.path] > entry.size and not self._is_asked_for(entry.path):
            self._staying[LINKED] += entry.size  # taking it would cost more than it frees
            return
        self._spool.add((pile, self._lot_of(entry.path)), [entry.row])

    def offer_by_name(self, file: File) -> None:
        """It goes only if it is asked for, and not for the sake of room."""
        if self._is_asked_for(file.path) and not self._run.protection.objection(file.path, *file.times):
            alone = file if file.links == 1 else file._replace(size=0, objects=0, inodes=0)
            self._spool.add((NAMES, self._lot_of(file.path)), [alone._replace(oddity=ONE_NAME).row])

    def _offer_names(self, file: File, names: list[str], *, frees_its_bytes: bool) -> None:
        for name in names:
            alone = file.named(name)._replace(oddity=ONE_NAME)
            if name != file.path or not frees_its_bytes:
                alone = alone._replace(size=0, inodes=0, objects=1 if name == file.path else 0)
            self._spool.add((NAMES, self._lot_of(name)), [alone.row])

    def _lot_of(self, path: str) -> str:
        return self._run.protection.place_of(path).lot

    def _is_asked_for(self, path: str) -> bool:
        """Whether it is to go however much room there is."""
        lot = self._lot_of(path)
        if self._evict_path is None:
            return self._run.tree[lot].is_due(self._run.protection.at)
        return lot in self._evict_lots and is_within(path, self._evict_path)

    def pile(self, name: str, lot: str) -> Iterator[Row]:
        """Hands out each file once."""
        if (name, lot) not in self._open:
            self._open[name, lot] = self._spool.take((name, lot))
        return self._open[name, lot]

    def pass_over(self, file: File, lot: str) -> None:
        self._staying[LINKED] += file.size
        self._spool.add((PASSED, lot), [file.row])

    def postpone(self, entry: File, lot: str) -> None:
        self._spool.add((POSTPONED, lot), [entry.row])
        self._postponed.add(lot)

    def hand_back(self, entry: File, lot: str) -> None:
        self._open[ORDINARY, lot] = chain([entry.row], self.pile(ORDINARY, lot))

    def resume(self) -> None:
        """Puts the postponed entries back in front, where they came from."""
        while self._postponed:
            lot = self._postponed.pop()
            self._open[ORDINARY, lot] = chain(self._spool.take((POSTPONED, lot)), self.pile(ORDINARY, lot))

    def for_a_trial(self) -> "Candidates":
        """The same piles, in a copy from which taking changes nothing. None may have been opened yet."""
        return Candidates(self._run, self._spool.copy(), ScanTotals())

    def set_spares_aside(self, lot: str, find_spares: Callable[[list[str]], list[str]]) -> None:
        """A file with further names is never spare, since those may be on no other volume. Nor is what shares."""
        files = map(File._make, self._spool.take((ORDINARY, lot)))
        while page := list(islice(files, _PAGE)):
            spares = set(find_spares([file.path for file in page if not (file.other_names or self._is_sharing(file))]))
            self._spool.add((SPARES, lot), [file.row for file in page if file.path in spares])
            self._spool.add((ORDINARY, lot), [file.row for file in page if file.path not in spares])

    def keep_unarchived(self, lot: str, find_archived: Callable[[list[str]], Archived]) -> None:
        """Takes off the lot's piles what its archive lacks. In the archive itself, that is all."""
        archive = self._run.tree[lot].archive
        for pile in (ORDINARY, OWN_FILES):
            files = map(File._make, self._spool.take((pile, lot)))
            while page := list(islice(files, _PAGE)):
                free: set[str] = set()
                cause = f"that {lot} has archived here"
                if not self._run.is_archive_of(lot):
                    archived = find_archived([file.path for file in page])
                    free = {*archived.paths, *(file.path for file in page if is_unfinished(file.path))}
                    cause = f"of {lot} that are not in its archive {archive} ({archived.obstacle})"
                self._spool.add((pile, lot), [file.row for file in page if file.path in free])
                self._staying[cause] += sum(file.size for file in page if file.path not in free)

    def _is_sharing(self, file: File) -> bool:
        return bool(file.facts) and self._shares.sized(file).is_sharing

    def sort_anew(self, handed_back: list[File]) -> None:
        """Under the lots that the run goes by now."""
        self._spool.flush()
        unopened = [self._spool.take((pile, lot)) for pile, lot in list(self._spool.runs) if pile in _PILES]
        piles = [*self._open.values(), *unopened]
        self._open = {}
        for file in chain(handed_back, map(File._make, chain(*piles))):
            self.offer(file)
            self._run.progress("sorting the files by the lots as they are now")


def piles_of(stage: Stage) -> list[str]:
    """Those that a stage takes from, in order. Halves are left there only where they are not taken for orphans."""
    if only := {Stage.ORPHAN: HALVES, Stage.SPARE: SPARES, Stage.LEFTOVER: LEFTOVERS}.get(stage):
        return [only]
    first = {Stage.DELETED: [NAMES], Stage.EVICTED: [NAMES], Stage.WITHIN_DEDICATED: [PASSED]}.get(stage, [])
    last = [OWN_FILES] if stage in (Stage.DELETED, Stage.EVICTED, Stage.OVER_OBJECTS) else []
    return [*first, SPARES, ORDINARY, HALVES, *last]
