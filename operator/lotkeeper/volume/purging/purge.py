"""A purge: the planner picks from the candidates, and the deleter takes what the coordinator confirms."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from lotkeeper.lots.counts import Count
from lotkeeper.lots.fill import Fill, Need, Pressure
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.plan import Pick, Planner, Step, steps_for
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.lots.violations import list_names
from lotkeeper.protocol import AskNeed, FindSpares, OrderVoid, Outcome, PurgeGoal
from lotkeeper.volume.entries.recognition import LEFTOVER
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.purging.delete import BATCH, BlobPick, Deleter, DeleteResult, add_to_outcome, wait_for_turn
from lotkeeper.volume.purging.supply import CandidateSupply
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.candidates import IN_USE, Candidates
from lotkeeper.volume.scanning.orphans import why_orphans_stay
from lotkeeper.volume.scanning.recount import recount
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool

_MOST_FRUITLESS_PLANS = 3


class Purge:
    """Keeps the totals and `count` up to date with what it deletes."""

    def __init__(self, run: VolumeRun, spool: Spool, totals: ScanTotals, count: Count) -> None:
        self.count = count
        self._run = run
        self._spool = spool
        self._totals = totals
        self._task = run.order.task
        self._walked_by = run.protection
        self._lots_digest = run.order.lots_digest
        self._candidates = Candidates(run, spool, totals)
        self._deleter = Deleter(run, totals.shares)
        self._outdated: list[File] | None = None  # what the last plan left to the next; None before the first
        self._closed_lots: set[str] = set()
        self._busy_lots: set[str] = set()
        self._lots_with_large_entries: list[str] = []  # for whose sake it stops above the low mark
        self._outcome = Outcome()
        self._freed = self._deleted = 0

    def run(self) -> Outcome:
        outcome = self._outcome
        fill = self._run.fill(self._totals.file_bytes)
        if fill.problem:
            return Outcome(fault=fill.problem_reason, message=fill.problem)
        try:
            goal = self._purge()
            if goal.need.bytes and not fill.counts_files and fill.used == fill.capacity and not self._task.dry_run:
                # With no free byte, root's reserved blocks may have been in use, and passed for capacity.
                self._purge()
        except OrderVoid as void:
            outcome.interrupted = True
            outcome.message = str(void)
            return outcome
        self._totals.inodes -= self._deleter.prune()
        outcome.fault, outcome.message = self._deleter.fault()
        outcome.message = outcome.message or "; ".join(self._remarks())
        if any(outcome.shortfall):
            outcome.holding = self._what_holds(fill)
        elif goal.fill.awaits_release and not any(goal.need):
            outcome.shortfall = replace(goal.fill, unreleased=Need()).need()
            outcome.holding = goal.fill.remark()
        return outcome

    def _remarks(self) -> Iterator[str]:
        totals = self._totals
        if totals.eviction_note:
            yield totals.eviction_note
        if lots := list_names(self._lots_with_large_entries):
            yield f"it stopped above the low mark, since the next entries of {lots} are more than twice the overage"
        if lots := list_names(self._busy_lots):
            yield f"entries of {lots} were in use, and stay"
        if not self._task.evict_path and (problem := totals.entry_problem()):
            yield problem.message

    def _purge(self) -> PurgeGoal:
        """Plans anew whenever the coordinator strikes files out because the lots have changed."""
        fruitless = 0
        while True:
            goal = self._get_goal()
            deleted_before = self._deleted
            slack = Need(goal.fill.high - goal.fill.low, goal.fill.inodes_high - goal.fill.inodes_low)
            planner = self._planner(goal, goal.need, self._candidates, slack)
            if self._free(planner, goal.need, may_plan_anew=fruitless < _MOST_FRUITLESS_PLANS):
                self._outcome.shortfall = planner.shortfall
                self._lots_with_large_entries = planner.spares_large_entries
                return goal
            fruitless = 0 if self._deleted > deleted_before else fruitless + 1

    def _get_goal(self) -> PurgeGoal:
        run = self._run
        totals = self._totals
        turn = wait_for_turn(run, self._lots_digest)
        if turn.lots is not None:
            run.go_by(turn.lots, turn.in_grace, turn.at)
        if turn.lots is not None or self._outdated is not None:
            self._candidates.sort_anew(self._outdated or [])
        self._lots_digest = turn.lots_digest
        self._outdated = []
        if self._task.evict_path:
            return PurgeGoal(run.fill(totals.file_bytes), Need(), {})
        # As late as can be, since the wait may have been long.
        self.count, file_bytes = recount(run, self._spool, totals.total, self._walked_by.claimed_paths)
        request = AskNeed(turn.lots_digest, self.count, run.cache.disk(), file_bytes, totals.inodes)
        goal = run.coordinator.ask(replace(request, incoming=self._task.incoming))
        if any(goal.need) and run.policy.inventory.enabled:
            for lot in run.tree.lots.values():
                if lot.counts_unique and lot.is_active(turn.at):
                    self._candidates.set_spares_aside(lot.name, lambda paths: run.coordinator.ask(FindSpares(paths)))
        if self._task.incoming and not self._can_make_room(goal):
            return run.coordinator.ask(request)
        return goal

    def _can_make_room(self, goal: PurgeGoal) -> bool:
        """Nobody loses files to a fetch that would be refused all the same."""
        missing = Need(goal.fill.used + self._task.incoming - goal.fill.capacity)
        trial = self._planner(goal, missing, self._candidates.for_a_trial(), Need())
        for _ in trial.batches(self._steps(), BATCH):
            self._run.progress("looking for room")
        return not any(trial.shortfall)

    def _planner(self, goal: PurgeGoal, need: Need, candidates: Candidates, slack: Need) -> Planner[File]:
        run = self._run
        here = self.count.by_lot(run.protection)
        overages = Overages(run.tree, run.protection.at, run.order.volume, here, goal.elsewhere)
        closed = (self._closed_lots, self._deleter.closed_folders)
        return Planner(
            overages, need, CandidateSupply(candidates, self._totals, run.protection, overages, *closed), slack
        )

    def _steps(self) -> list[Step]:
        if self._task.evict_path:
            return [Step(Stage.EVICTED, exhaustive=True)]
        purge = self._run.policy.purge
        steps = steps_for(purge.stages(), enforce_limits=purge.enforce_limits)
        collects_orphans = self._run.layout.has_halves and not why_orphans_stay(self._totals)
        return [step for step in steps if step.stage is not Stage.ORPHAN or collects_orphans]

    def _free(self, planner: Planner[File], need: Need, *, may_plan_anew: bool) -> bool:
        """False if it stops for a new plan."""
        for batch in planner.batches(self._steps(), BATCH):
            outdated = self._take(batch, planner)
            if outdated and may_plan_anew:
                self._outdated = [pick.file for pick in outdated]
                return False
            self._closed_lots.update(pick.lot for pick in outdated)
            if need.inodes and not self._task.dry_run:
                self._count_inodes_anew(planner)
            of_need = f" of {round_size(need.bytes)}" if need.bytes else ""
            self._run.progress(f"freed {round_size(self._freed)}{of_need} in {self._deleted:,} files")
        return True

    def _count_inodes_anew(self, planner: Planner[File]) -> None:
        """Folders count too, and XFS has more inodes for each block that is freed."""
        pruned = self._deleter.prune()
        planner.credit(0, pruned)
        self._totals.inodes -= pruned
        planner.need_at_most(self._run.fill(0).need(draining=Pressure(inodes=True)).inodes)

    def _take(self, batch: list[Pick[File]], planner: Planner[File]) -> list[Pick[File]]:
        """Returns the picks that were outdated."""
        outdated = []
        for pick, result in self._deleter.delete(batch, self.count):
            if result is DeleteResult.REMOVED:
                self._record(pick)
            if result in (DeleteResult.REMOVED, DeleteResult.VANISHED):
                self._strike_off(pick.file, result)
                if pick.file.is_entry:
                    self._strike_off_entry(pick.file, planner)
                continue
            planner.put_back(pick)
            if result is DeleteResult.IN_USE:
                self._note_in_use(pick)
            elif result is DeleteResult.OUTDATED:
                outdated.append(pick)
        for blob in self._deleter.finish_entries(self.count):
            self._note_staying_blob(blob)
        return outdated

    def _note_in_use(self, pick: Pick[File]) -> None:
        if pick.file.facts:
            self._busy_lots.add(pick.lot)
        cause = f"of {pick.lot} whose entries are in use" if pick.file.facts else IN_USE
        self._totals.staying[cause] += pick.file.size

    def _note_staying_blob(self, pick: BlobPick) -> None:
        """Its entry was counted with it. The plan goes on as if it had gone, and the next purge makes up for it."""
        for file in (pick.file, *pick.file.companions):
            self._outcome.add(pick.lot, pick.follows.stage, -file.size, -1)
            self._add_to_totals(file.path, file.size, 1)
            self._freed -= file.size

    def _add_to_totals(self, path: str, size: int, objects: int) -> None:
        lots = self._totals.lots
        lot = self._walked_by.place_of(path).lot
        lots[lot] = lots.get(lot, EMPTY).plus(Tally(size, objects)).at_least_zero()

    def _record(self, pick: Pick[File]) -> None:
        add_to_outcome(self._outcome, pick)
        for name in pick.file.other_names:
            self._outcome.add(self._run.protection.place_of(name).lot, Stage.HARD_LINK, 0, 1)
        self._freed += pick.file.size
        self._deleted += max(pick.file.objects, 1)

    def _strike_off(self, file: File, result: DeleteResult) -> None:
        totals = self._totals
        path = file.path
        self._add_to_totals(path, -file.size, -file.objects)
        totals.inodes -= file.inodes
        self.count.remove(path, file.size, file.objects)
        # One that has vanished may only have moved, and a part of an entry is no name of its own.
        if result is DeleteResult.REMOVED and not totals.eviction_note:
            totals.names[self._walked_by.place_of(path).lot] -= 1

    def _strike_off_entry(self, entry: File, planner: Planner[File]) -> None:
        totals = self._totals
        totals.notable_entries = [seen for seen in totals.notable_entries if seen.path != entry.path]
        if entry.entry.kind == LEFTOVER.name:
            totals.leftovers -= 1
        for heir, size, objects in totals.shares.release(entry.path):
            self.count.remove(entry.path, size, objects)
            self.count.add(heir, size, objects)
            self._add_to_totals(entry.path, -size, -objects)
            self._add_to_totals(heir, size, objects)
            giver, taker = (self._run.protection.place_of(path).lot for path in (entry.path, heir))
            if giver != taker:
                planner.hand_on(giver, taker, size, objects)
                self._deleter.has_handed_on = True

    def _what_holds(self, fill: Fill) -> str:
        totals = self._totals
        left = {name: tally.bytes for name, tally in totals.lots.items()}
        parts = Counter({f"in files {cause}": size for cause, size in totals.staying.items()})
        largest = ", ".join(
            f"{name} {round_size(left[name])}" for name in sorted(left, key=lambda n: (-left[n], n))[:3]
        )
        rest = "could not be deleted" if self._deleter.failures else "no stage of purge.order may take"
        parts[f"in files that {rest} (the largest lots: {largest})"] = totals.file_bytes - totals.staying.total()
        parts["on the filesystem, but not in the cache's files"] = fill.used - self._freed - totals.file_bytes
        causes = [f"{round_size(size)} {what}" for what, size in parts.most_common() if size > 0]
        if self._outcome.shortfall.inodes:
            causes.append(
                f"{fill.inodes_used:,} inodes were in use, and the cache keeps {totals.total.objects:,} files"
            )
        return "; ".join(causes)
