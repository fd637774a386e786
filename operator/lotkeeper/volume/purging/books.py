"""Keeps a purge's totals, count and outcome up to date with what it deletes, and says what stayed."""

from collections import Counter
from collections.abc import Iterator

from lotkeeper.lots.counts import Count
from lotkeeper.lots.fill import Fill
from lotkeeper.lots.overages import NEGLIGIBLE
from lotkeeper.lots.plan import Pick, Planner
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.lots.violations import list_names
from lotkeeper.protocol import Outcome
from lotkeeper.volume.entries.recognition import LEFTOVER
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.purging.picks import Remains, add_to_outcome
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.candidates import IN_USE
from lotkeeper.volume.scanning.shares import HandedOn
from lotkeeper.volume.scanning.totals import ScanTotals

_MOST_NAMED = 5


def remarks_on(planner: Planner[File]) -> Iterator[str]:
    """Yield why a finished plan has left files that were larger than their lots' overage."""
    if lots := list_names(planner.spares_large_entries):
        yield f"it stopped above the low mark, since the next files or entries of {lots} are larger than the overage"
    if lots := list_names(planner.keeps_guarantees):
        yield f"the guarantee of {lots} was kept, since a later purge can take overage that has to stay for now"


class Books:
    def __init__(self, run: VolumeRun, totals: ScanTotals, count: Count) -> None:
        self.count = count
        self.outcome = Outcome()
        self.freed = 0
        self.deleted = 0
        self._empty_folders = 0
        self._run = run
        self._totals = totals
        self._walked_by = run.protection  # by whose lots the totals go
        self._busy_lots: set[str] = set()

    def strike_off(self, pick: Pick[File], *, was_removed: bool) -> None:
        """It is gone: by this run, or else by someone else."""
        totals = self._totals
        file = pick.file
        path = file.path
        lot = self._add_to_totals(path, -file.size, -file.objects)
        totals.inodes -= file.inodes
        journals = file.journal_files
        size = file.size
        for journal in journals:
            self.count.remove(journal.path, journal.size, 1)
            size -= journal.size
        self.count.remove(path, size, file.objects - len(journals))
        if not was_removed:  # it may only have moved, and then its lot is not empty
            return
        if not totals.eviction_note:  # a part of an entry is no name of its own
            totals.names[lot] -= 1 + len(journals)
        add_to_outcome(self.outcome, pick)
        for name in file.other_names:
            self.outcome.add(self._run.protection.place_of(name).lot, Stage.HARD_LINK, 0, 1)
        self.freed += file.size
        self.deleted += max(file.objects, 1)

    def strike_off_entry(self, entry: File) -> list[HandedOn]:
        """After `strike_off`. Returns what it has left to other entries."""
        totals = self._totals
        totals.notable_entries.pop(entry.path, None)
        if entry.entry.kind == LEFTOVER.name:
            totals.leftovers -= 1
        handed_on = totals.shares.release(entry.path)
        for heir, size, objects in handed_on:
            self.count.remove(entry.path, size, objects)
            self.count.add(heir, size, objects)
            self._add_to_totals(entry.path, -size, -objects)
            self._add_to_totals(heir, size, objects)
        return handed_on

    def strike_off_folders(self, count: int) -> None:
        self._empty_folders += count
        self._totals.inodes -= count

    def put_back(self, remains: Remains) -> None:
        """Count what has stayed of an entry. The plan goes on as if it had gone, and the next purge makes up for it."""
        entry, path, size = remains
        self.outcome.add(entry.lot, entry.stage, -size, -1)
        self._add_to_totals(path, size, 1)
        self.freed -= size

    def _add_to_totals(self, path: str, size: int, objects: int) -> str:
        """Returns the lot."""
        lots = self._totals.lots
        lot = self._walked_by.place_of(path).lot
        lots[lot] = lots.get(lot, EMPTY).plus(Tally(size, objects)).at_least_zero()
        return lot

    def note_in_use(self, pick: Pick[File]) -> None:
        if pick.file.facts:
            self._busy_lots.add(pick.lot)
        cause = f"of {pick.lot} whose entries are in use" if pick.file.facts else IN_USE
        self._totals.staying[cause] += pick.file.size

    def forget_negligible_losses(self) -> None:
        """Leave out each lot that is below its guarantee by no more than the rounding to whole files explains."""
        lots = self._run.tree.lots
        self.outcome.below_guarantee = {
            name: size
            for name, size in self.outcome.below_guarantee.items()
            if name in lots and NEGLIGIBLE * size > (lots[name].quota.dedicated or 0)
        }

    def remarks(self, on_the_plan: list[str]) -> Iterator[str]:
        """Yield what people should know about the guarantees, and about the entries that stay."""
        totals = self._totals
        if totals.eviction_note:
            yield totals.eviction_note
        is_dry_run = self._run.order.task.dry_run
        for lot, size in sorted(self.outcome.below_guarantee.items())[:_MOST_NAMED]:
            yield f"{lot} {'would lose' if is_dry_run else 'lost'} {round_size(size)} of its dedicated bytes"
        yield from on_the_plan
        if self._empty_folders:
            yield f"empty folders {'to remove' if is_dry_run else 'removed'}: {self._empty_folders:,}"
        if lots := list_names(self._busy_lots):
            yield f"entries of {lots} were in use, and stay"
        if not self._run.order.task.evict_path and (problem := totals.entry_problem()):
            yield problem.message

    def what_holds(self, fill: Fill, *, had_failures: bool) -> str:
        """The space that could not be freed."""
        totals = self._totals
        left = {name: tally.bytes for name, tally in totals.lots.items()}
        parts = Counter({f"in files {cause}": size for cause, size in totals.staying.items()})
        largest = ", ".join(
            f"{name} {round_size(left[name])}" for name in sorted(left, key=lambda n: (-left[n], n))[:3]
        )
        rest = "could not be deleted" if had_failures else "no stage of purge.order may take"
        parts[f"in files that {rest} (the largest lots: {largest})"] = totals.file_bytes - totals.staying.total()
        parts["on the filesystem, but not in the cache's files"] = fill.used - self.freed - totals.file_bytes
        causes = [f"{round_size(size)} {what}" for what, size in parts.most_common() if size > 0]
        if self.outcome.shortfall.inodes:
            kept = f"{fill.inodes_used:,} inodes were in use, and the cache keeps {totals.total.objects:,} files"
            most = max(totals.lots, key=lambda name: totals.lots[name].objects, default="")
            causes.append(f"{kept}, most of them in {most}, which quota.maxObjects can limit" if most else kept)
        return "; ".join(causes)
