"""A purge: the planner picks from the candidates, and the deleter takes what the coordinator confirms."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from lotkeeper.lots.counts import Count
from lotkeeper.lots.fill import Need, Pressure
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.plan import Pick, Planner, Step, steps_for
from lotkeeper.lots.quantities import counted, round_size
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import Archived, AskLots, AskNeed, FindArchived, FindSpares, OrderVoid, Outcome, PurgeGoal
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.purging.books import Books, remarks_on
from lotkeeper.volume.purging.delete import BATCH, Deleter
from lotkeeper.volume.purging.empties import Empties
from lotkeeper.volume.purging.file_removal import DeleteResult
from lotkeeper.volume.purging.other_volumes import OtherVolumes
from lotkeeper.volume.purging.supply import CandidateSupply
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.candidates import Candidates
from lotkeeper.volume.scanning.journals import Databases
from lotkeeper.volume.scanning.orphans import why_orphans_stay
from lotkeeper.volume.scanning.recount import Recount, recount
from lotkeeper.volume.scanning.store_parts import counted_stores
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool

_MOST_FRUITLESS_PLANS = 3
_RELEASE_SECONDS = 15  # CephFS updates its figures every few seconds.
_PAUSE_SECONDS = 0.5
_ABOUT_A_TRIAL = "this is only a trial: if df shows the freed space, the purge goes on to the low mark"


class Purge:
    def __init__(self, run: VolumeRun, spool: Spool, totals: ScanTotals, recounted: Recount | None) -> None:
        """`recounted` is from just now, if there is one."""
        self.books = Books(run, totals, recounted.certain if recounted else Count())
        self._unused_recount = recounted
        self._run = run
        self._spool = spool
        self._totals = totals
        self._task = run.order.task
        self._walked_by = run.protection
        self._lots_digest = run.order.lots_digest
        self._candidates = Candidates(run, spool, totals)
        self._deleter = Deleter(run, totals.shares, counted_stores(spool))
        self._databases = Databases(run, spool)
        self._empties = Empties(run, spool, self._candidates, self._deleter.pruner, self.books)
        self._others = OtherVolumes(run)
        self._outdated: list[File] | None = None  # what the last plan left to the next; None before the first
        self._closed_lots: set[str] = set()
        self._remarks: list[str] = []  # About the last plan.

    def run(self) -> Outcome:
        outcome = self.books.outcome
        fill = self._run.fill(self._totals.file_bytes)
        if fill.problem:
            return Outcome(fault=fill.problem_reason, message=fill.problem)
        try:
            goal = self._purge()
            if goal.is_trial and not self._task.dry_run:
                self._await_release(fill.used)
                goal = self._purge()
            if goal.need.bytes and not fill.counts_files and fill.used == fill.capacity and not self._task.dry_run:
                # With no free byte, root's reserved blocks may have been in use, and passed for capacity.
                self._purge()
            self._empties.remove_asked_for()
        except OrderVoid as void:
            outcome.interrupted = True
            outcome.message = str(void)
            return outcome
        self._totals.inodes -= self._deleter.pruner.prune()
        self.books.forget_negligible_losses()
        outcome.fault, outcome.message = self._deleter.failures.fault()
        outcome.message = outcome.message or "; ".join(self.books.remarks(self._remarks))
        if any(outcome.shortfall):
            outcome.holding = self.books.what_holds(fill, had_failures=bool(outcome.fault))
        elif goal.fill.awaits_release and not any(goal.need):
            outcome.shortfall = replace(goal.fill, unreleased=Need()).need()
            outcome.holding = goal.fill.remark()
        elif not (goal.need.bytes or self._task.evict_path):
            outcome.shortfall = Need(replace(goal.fill, foreign=0).need(draining=self._task.draining).bytes)
            outcome.holding = goal.fill.crowding() if outcome.shortfall.bytes else ""
        return outcome

    def _await_release(self, used_before: int) -> None:
        """Give the filesystem time to show what a trial has freed."""
        deadline = time.monotonic() + _RELEASE_SECONDS
        while self.books.freed and self._run.cache.disk().used >= used_before and time.monotonic() < deadline:
            self._run.progress("waiting for the freed space to show")
            time.sleep(_PAUSE_SECONDS)

    def _purge(self) -> PurgeGoal:
        """Plans anew whenever the coordinator strikes files out because the lots have changed."""
        fruitless = 0
        while True:
            goal = self._get_goal()
            deleted_before = self.books.deleted
            planner = self._planner(goal.need, self._candidates, goal.fill.slack)
            if self._free(planner, goal.need, may_plan_anew=fruitless < _MOST_FRUITLESS_PLANS):
                self.books.outcome.shortfall = planner.shortfall
                self._remarks = [*remarks_on(planner), *[_ABOUT_A_TRIAL] * goal.is_trial]
                return goal
            fruitless = 0 if self.books.deleted > deleted_before else fruitless + 1

    def _get_goal(self) -> PurgeGoal:
        run = self._run
        others = self._others
        present = run.coordinator.ask(AskLots(self._lots_digest))
        if present.lots is not None:
            run.go_by(present.lots, present.in_grace, present.at)
            self._unused_recount = None
        if present.lots is not None or self._outdated is not None:
            self._candidates.sort_anew(self._outdated or [])
        self._lots_digest = present.lots_digest
        self._outdated = []
        if self._task.evict_path:
            return PurgeGoal(run.fill(self._totals.file_bytes), Need())
        goal = self._count_and_ask(self._task.incoming)
        if any(goal.need) or run.policy.purge.enforce_limits:
            goal = self._keep_unarchived(goal)
        if self._task.incoming and others.could_be_counted and not self._can_make_room(goal):
            others.await_counts()
            goal = self._count_and_ask(self._task.incoming)
        if any(goal.need) and goal.basis and (with_spares := self._lots_with_spares()):
            others.await_turn(after_counts_for=with_spares)  # it may last until the run ends, so that spares stay spare
            goal = self._count_and_ask(self._task.incoming)
            for lot in with_spares:
                self._candidates.set_spares_aside(lot, lambda paths: run.coordinator.ask(FindSpares(paths)))
        if self._task.incoming and not self._can_make_room(goal):
            return self._count_and_ask(0)
        return goal

    def _count_and_ask(self, incoming: int) -> PurgeGoal:
        run = self._run
        totals = self._totals
        recounted = self._unused_recount or recount(run, self._spool, totals.total, self._walked_by.claimed_paths)
        self._unused_recount = None
        self.books.count, file_bytes = recounted
        request = AskNeed(self._lots_digest, self.books.count, run.cache.disk(), file_bytes, totals.inodes, incoming)
        goal = run.coordinator.ask(request)
        self._others.go_by(goal)
        return goal

    def _keep_unarchived(self, goal: PurgeGoal) -> PurgeGoal:
        run = self._run
        lots = [lot for lot in run.tree.lots.values() if lot.archive and not lot.is_due(run.protection.at)]
        here = self.books.count.by_lot(run.protection) if lots else {}
        names = sorted(lot.name for lot in lots if lot.name in here)
        if awaited := [name for name in names if not run.is_archive_of(name)]:
            self._others.await_counts(awaited)
            goal = self._count_and_ask(self._task.incoming)
        for name in names:
            self._candidates.keep_unarchived(name, partial(self._find_archived, name))
        return goal

    def _find_archived(self, lot: str, paths: list[str]) -> Archived:
        return self._run.coordinator.ask(FindArchived(lot, paths))

    def _lots_with_spares(self) -> list[str]:
        """Those that may have some here."""
        run = self._run
        if not run.policy.inventory.enabled:
            return []
        lots = map(run.tree.__getitem__, self.books.count.by_lot(run.protection))
        active = (lot for lot in lots if lot.is_active(run.protection.at) and not run.is_archive_of(lot.name))
        return sorted(lot.name for lot in active if lot.may_have_spares)

    def _can_make_room(self, goal: PurgeGoal) -> bool:
        """Nobody loses files to a fetch that would be refused all the same."""
        missing = Need(goal.fill.used + self._task.incoming - goal.fill.capacity)
        trial = self._planner(missing, self._candidates.for_a_trial(), Need())
        for _ in trial.batches(self._steps(), BATCH):
            self._run.progress("looking for room")
        return not any(trial.shortfall)

    def _planner(self, need: Need, candidates: Candidates, slack: Need) -> Planner[File]:
        run = self._run
        here = self.books.count.by_lot(run.protection)
        overages = Overages(run.tree, run.protection.at, run.order.volume, here, {})
        overages.go_by(self._others.usage.certain, self._others.usage.presumed)
        closed = (self._closed_lots, self._deleter.closed_folders)
        supply = CandidateSupply(candidates, self._databases, self._totals, run.protection, overages, *closed)
        return Planner(overages, need, supply, slack)

    def _steps(self) -> list[Step]:
        if self._task.evict_path:
            return [Step(Stage.EVICTED, exhaustive=True)]
        purge = self._run.policy.purge
        steps = steps_for(purge.stages(), enforce_limits=purge.enforce_limits)
        collects_orphans = self._run.layout.has_halves and not why_orphans_stay(self._totals)
        return [step for step in steps if step.stage is not Stage.ORPHAN or collects_orphans]

    def _free(self, planner: Planner[File], need: Need, *, may_plan_anew: bool) -> bool:
        """False if it stops for a new plan."""
        steps = self._steps()
        if self._others.could_be_counted:
            # The harsher steps come only once it is known that no other lot is over, by its files elsewhere.
            mild = [step for step in steps if not step.may_break_a_guarantee]
            if not self._take_by(mild, planner, need, may_plan_anew=may_plan_anew):
                return False
            if not any(planner.shortfall):
                return True
            if planner.has_guaranteed_files:
                self._others.await_counts()
                self._candidates.sort_anew([])
        return self._take_by(steps, planner, need, may_plan_anew=may_plan_anew)

    def _batches(self, steps: list[Step], planner: Planner[File]) -> Iterator[list[Pick[File]]]:
        self._others.await_turn(planner)
        yield from self._empties.relieve_inodes(planner, is_last_chance=False)
        for batch in planner.batches(steps, BATCH):
            if batch:
                yield batch
                yield from self._empties.relieve_inodes(planner, is_last_chance=False)
            if planner.in_doubt:
                self._others.await_counts([planner.in_doubt])
            self._others.await_turn(planner)
        yield from self._empties.relieve_inodes(planner, is_last_chance=True)

    def _take_by(self, steps: list[Step], planner: Planner[File], need: Need, *, may_plan_anew: bool) -> bool:
        for batch in self._batches(steps, planner):
            outdated = self._take(batch, planner)
            if outdated and may_plan_anew:
                self._outdated = [pick.file for pick in outdated]
                return False
            self._closed_lots.update(pick.lot for pick in outdated)
            if need.inodes and not self._task.dry_run:
                self._count_inodes_anew(planner)
            of_need = f" of {round_size(need.bytes)}" if need.bytes else ""
            self._run.progress(
                f"freed {round_size(self.books.freed)}{of_need} in {counted(self.books.deleted, 'file')}"
            )
        return True

    def _count_inodes_anew(self, planner: Planner[File]) -> None:
        """Folders count too, and XFS has more inodes for each block that is freed."""
        pruned = self._deleter.pruner.prune()
        planner.credit(0, pruned)
        self._totals.inodes -= pruned
        planner.need_at_most(self._run.fill(0).need(draining=Pressure(inodes=True)).inodes)

    def _take(self, batch: list[Pick[File]], planner: Planner[File]) -> list[Pick[File]]:
        """Returns the picks that were outdated."""
        books = self.books
        outdated = []
        for pick, result in self._deleter.delete(batch, books.count):
            if result in (DeleteResult.REMOVED, DeleteResult.VANISHED):
                books.strike_off(pick, was_removed=result is DeleteResult.REMOVED)
                if pick.file.is_entry:
                    self._hand_on(pick, planner)
                continue
            planner.put_back(pick)
            if result is DeleteResult.OUTDATED:
                outdated.append(pick)
                continue
            self._candidates.note_waiting(pick.file)
            if result is DeleteResult.IN_USE:
                books.note_in_use(pick)
        for remains in self._deleter.finish_entries(books.count):
            books.put_back(remains)
        return outdated

    def _hand_on(self, pick: Pick[File], planner: Planner[File]) -> None:
        for heir, size, objects in self.books.strike_off_entry(pick.file):
            if (lot := self._run.protection.place_of(heir).lot) != pick.lot:
                planner.hand_on(pick.lot, lot, size, objects)
                self._deleter.has_handed_on = True
