"""The files that a purge may take: a pile for each lot, the least recently used first."""

from collections.abc import Callable, Iterator
from itertools import chain, compress, islice
from operator import not_

from lotkeeper.lots.paths import is_unfinished, is_within
from lotkeeper.lots.protection import Objection, ObjectionKind
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.protocol import Archived
from lotkeeper.volume.entries.recognition import LEFTOVER
from lotkeeper.volume.layouts.objects import ARRIVED, HALF, ONE_NAME, TOOLS_OWN, UNRESOLVED, File, Row
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.arrival_order import ArrivalOrder
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Key, Spool

ORDINARY = "candidates"
HALVES = "halves"
SPARES = "spares"
NAMES = "names"  # deleting them may free nothing, so they go only when they are asked for
PASSED = "passed over"  # since one of their other names is in a guaranteed lot
POSTPONED = "postponed"  # files and entries that are too large for their lot's overage
LEFTOVERS = "leftovers"
EMPTY_FILES = "empty files"  # Set aside when inodes are short.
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
_PILES = (ORDINARY, HALVES, SPARES, NAMES, PASSED, POSTPONED, LEFTOVERS, EMPTY_FILES, OWN_FILES)
_PILE_OF = {HALF: HALVES, UNRESOLVED: NAMES, ONE_NAME: NAMES, TOOLS_OWN: OWN_FILES}  # by oddity
_PAGE = 8000
# What the walk finds with old dates waits under these keys until it is known how the files arrived.
_OLD_DATES = "old dates"  # By lot, the files that nothing else protects.
_UNDATED = ("undated", "")
_UNDATED_NAMES = ("undated names", "")
_WAITING = ("waiting", "")
_RANKING = "ranking the files that arrived with old dates"


class Candidates:
    def __init__(self, run: VolumeRun, spool: Spool, totals: ScanTotals) -> None:
        self._run = run
        self._spool = spool
        self._totals = totals
        self._arrivals: ArrivalOrder | None = None
        self._staying = totals.staying
        self._shares = totals.shares
        self._evict_path = run.order.task.evict_path
        self._evict_lots = set(run.order.task.evict_lots)
        self._counts_files = run.fill(0).counts_files
        self._open: dict[Key, Iterator[Row]] = {}
        self._postponed: set[str] = set()  # lots

    def offer_alike(self, path: str, rows: list[Row], *, are_free: bool, have_old_dates: bool = False) -> None:
        """`path` stands for all the rows. They `are_free` if nothing protects any of them."""
        if not are_free or self._run.layout.has_halves:
            for row in rows:
                self.offer(File._make(row))
        elif self._evict_path is None or self.is_asked_for(path):
            self._spool.add((_OLD_DATES if have_old_dates else ORDINARY, self._lot_of(path)), rows)

    def rank_by(self, arrivals: ArrivalOrder) -> None:
        """Put the files with old dates on their piles. This follows the walk."""
        spool = self._spool
        self._arrivals = arrivals
        spool.flush()
        for lot in [lot for pile, lot in spool.runs if pile == _OLD_DATES]:
            if not arrivals.has_later_arrivals:
                spool.adopt({(ORDINARY, lot): spool.runs.pop((_OLD_DATES, lot))})
                continue
            rows = spool.take((_OLD_DATES, lot))
            while page := list(islice(rows, _PAGE)):
                spool.add((ORDINARY, lot), [row for row in page if row[ARRIVED] <= arrivals.filled_until])
                for row in (row for row in page if row[ARRIVED] > arrivals.filled_until):
                    self.offer(File._make(row))
                self._run.progress(_RANKING)
        for key, offer in ((_UNDATED, self.offer), (_UNDATED_NAMES, self.offer_by_name)):
            for row in spool.take(key):
                offer(File._make(row))
                self._run.progress(_RANKING)

    def _objection(self, path: str, file: File) -> Objection | None:
        return self._run.protection.objection(path, *file.times_since(self._totals.filled_until))

    def note_staying(self, file: File, kind: ObjectionKind) -> None:
        self._staying[CAUSES[kind]] += file.size
        if kind is ObjectionKind.YOUNG:
            self.note_waiting(file)

    def note_waiting(self, file: File) -> None:
        """Record a file that cannot go in this run, but may in a later one."""
        self._spool.add(_WAITING, [(file.path, file.size, file.objects)])

    def waiting(self) -> dict[str, Tally]:
        """Return the sum of those files for each lot."""
        tallies: dict[str, Tally] = {}
        for path, size, objects in self._spool.read(_WAITING):
            lot = self._lot_of(path)
            tallies[lot] = tallies.get(lot, EMPTY).plus(Tally(size, objects))
        return tallies

    def offer(self, file: File) -> None:
        """Puts it on its pile, or notes why it stays."""
        if file.arrived and not self._totals.filled_until:
            self._spool.add(_UNDATED, [file.row])
            return
        if self._arrivals:
            file = self._arrivals.ranked(file)
        if file.facts:
            self._offer_entry(file)
            return
        names = [file.path, *file.other_names]
        objections = {name: self._objection(name, file) for name in names}
        free = [name for name in names if not objections[name]]
        # A name outside the cache keeps the blocks in use, but not in the cache's own count.
        frees_its_bytes = len(free) == len(names) and (self._counts_files or len(names) >= file.links)
        if file.links > 1 and file.oddity != ONE_NAME:
            leaving = [name for name in free if self.is_asked_for(name)]
            self._offer_names(file, leaving, frees_its_bytes=frees_its_bytes and leaving == names)
            rest = sorted(set(names).difference(leaving))
            if not rest:
                return
            file = file.named(rest[0])._replace(other_names=tuple(rest[1:]))
        if objection := next(filter(None, objections.values()), None):
            self.note_staying(file, objection.kind)
        elif not frees_its_bytes and file.oddity != ONE_NAME:
            self._staying[LINKED] += file.size
        elif self._evict_path is None or self.is_asked_for(file.path):
            self._spool.add((_PILE_OF.get(file.oddity, ORDINARY), self._lot_of(file.path)), [file.row])

    def _offer_entry(self, entry: File) -> None:
        """Or a blob that no entry needs."""
        paths = [entry.path, *(companion.path for companion in entry.companions)]
        pile = ORDINARY
        if objection := next(filter(None, (self._objection(path, entry) for path in paths)), None):
            self.note_staying(entry, objection.kind)
            return
        if self._evict_path is not None and not self.is_asked_for(entry.path):
            return
        if entry.entry.kind == LEFTOVER.name and self._evict_path is None:
            pile = LEFTOVERS
        elif 2 * self._shares.linked_outside[entry.path] > entry.size and not self.is_asked_for(entry.path):
            self._staying[LINKED] += entry.size  # taking it would cost more than it frees
            return
        self._spool.add((pile, self._lot_of(entry.path)), [entry.row])

    def offer_by_name(self, file: File) -> None:
        """It goes only if it is asked for, and not for the sake of room."""
        if file.arrived and not self._totals.filled_until:
            self._spool.add(_UNDATED_NAMES, [file.row])
        elif self.is_asked_for(file.path) and not self._objection(file.path, file):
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

    def is_asked_for(self, path: str) -> bool:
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
        return Candidates(self._run, self._spool.copy(), ScanTotals(filled_until=self._totals.filled_until))

    def set_spares_aside(self, lot: str, find_spares: Callable[[list[str]], list[str]]) -> None:
        """A file with further names is never spare, since those may be on no other volume. Nor is what shares."""
        files = map(File._make, self._spool.take((ORDINARY, lot)))
        while page := list(islice(files, _PAGE)):
            spares = set(find_spares([file.path for file in page if not (file.other_names or self._is_sharing(file))]))
            self._spool.add((SPARES, lot), [file.row for file in page if file.path in spares])
            self._spool.add((ORDINARY, lot), [file.row for file in page if file.path not in spares])

    def set_empty_files_aside(self, lot: str) -> int:
        """Move the lot's empty files to a pile of their own, and return how many there are."""
        count = 0
        files = map(File._make, chain(self.pile(EMPTY_FILES, lot), self.pile(ORDINARY, lot)))
        del self._open[EMPTY_FILES, lot], self._open[ORDINARY, lot]
        while page := list(islice(files, _PAGE)):
            are_empty = [not (file.length or file.facts or file.other_names) for file in page]
            self._spool.add((EMPTY_FILES, lot), [file.row for file in compress(page, are_empty)])
            self._spool.add((ORDINARY, lot), [file.row for file in compress(page, map(not_, are_empty))])
            count += sum(are_empty)
            self._run.progress("looking for empty files")
        return count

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
                for file in (file for file in page if file.path not in free):
                    self._staying[cause] += file.size
                    if not self._run.is_archive_of(lot):
                        self.note_waiting(file)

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
    if only := {Stage.ORPHAN: HALVES, Stage.SPARE: SPARES, Stage.LEFTOVER: LEFTOVERS, Stage.EMPTY: EMPTY_FILES}.get(
        stage
    ):
        return [only]
    first = {Stage.DELETED: [NAMES], Stage.EVICTED: [NAMES], Stage.WITHIN_DEDICATED: [PASSED]}.get(stage, [])
    last = [OWN_FILES] if stage in (Stage.DELETED, Stage.EVICTED, Stage.OVER_OBJECTS) else []
    return [*first, SPARES, ORDINARY, HALVES, EMPTY_FILES, *last]
