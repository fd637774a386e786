"""Deletes files in batches, each of which the coordinator confirms first (keeper/runs/batches.py).

A file goes only before its batch's time is over, and only if it is still the file that was picked: in the same folder,
with the same inode and modification time, and neither open nor locked. That is checked just before each unlink. An
entry is confirmed as one file, and goes by the steps of volume/purging/entry_removal.py.
"""

import errno
import os
import time
from bisect import bisect
from collections.abc import Iterator
from itertools import accumulate

from lotkeeper.lots.counts import Count
from lotkeeper.lots.plan import Pick
from lotkeeper.lots.protection import Hold
from lotkeeper.lots.stages import BY_NAME, Stage
from lotkeeper.protocol import BATCH_SECONDS, PATH_BUDGET, BatchFile, Confirm, NotePlanned, OrderVoid, Settle, Verdict
from lotkeeper.volume.entries.recognition import StoreKey
from lotkeeper.volume.layouts.base import InUse
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.purging.entry_removal import EntryRemover, TooLate
from lotkeeper.volume.purging.failures import Failures
from lotkeeper.volume.purging.file_removal import DeleteResult, Removal, RemovalResult, remove_in_shards
from lotkeeper.volume.purging.new_entries import NewEntries
from lotkeeper.volume.purging.picks import BlobPick, Remains, ReplacingPick, batch_file
from lotkeeper.volume.purging.pruning import Pruner
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.shares import Shares
from lotkeeper.volume.storage.base import GONE, Changed

BATCH = 8000

_PAUSE_SECONDS = 0.25
_WAITS_FOR_JUDGING = 12


def _fitting_one_request(picks: list[Pick[File]]) -> int:
    return max(bisect(list(accumulate(_length_of_names(pick.file) for pick in picks)), PATH_BUDGET), 1)


def _length_of_names(file: File) -> int:
    length = (len(file.folder) + len(file.name)) * (1 + len(file.journals)) + sum(map(len, file.other_names))
    return length + sum(len(companion.path) for companion in file.companions) if file.facts else length


class Deleter:
    """In a dry run it looks at each file as it would, deletes nothing, and records what would go."""

    def __init__(
        self, run: VolumeRun, shares: Shares, counted_stores: set[StoreKey] | None, last_batch: int = 0
    ) -> None:
        self.failures = Failures(run.cache)
        self.pruner = Pruner(run, counted_stores or ())
        self.has_handed_on = False  # see Confirm
        self.closed_folders: set[str] = set()  # in which nothing may be deleted
        self.batch = last_batch
        self._run = run
        self._dry_run = run.order.task.dry_run
        self._deadline = float("inf")
        self._unlinked: set[str] = set()  # in this batch
        self._shares = shares
        self._entries = EntryRemover(run, shares)
        self._new_entries = NewEntries(run, counted_stores)
        self._hidden: list[tuple[str, Pick[File]]] = []
        self._blobs: list[Pick[File]] = []  # of the hidden entries

    def delete(self, picks: list[Pick[File]], count: Count) -> Iterator[tuple[Pick[File], DeleteResult]]:
        """Yields what became of each pick. Raises OrderVoid if the coordinator withdraws the order."""
        waiting = list(picks)
        while waiting:  # more than once only where paths are very long, or the storage very slow
            self._entries.begin_batch()
            self.failures.begin_batch()
            fitting = _fitting_one_request(waiting)
            batch = waiting[:fitting]
            waiting = waiting[fitting:]
            results = self._plan(batch) if self._dry_run else self._delete_confirmed(batch, count)
            waiting[:0] = [pick for pick, result in zip(batch, results, strict=True) if result is DeleteResult.TOO_LATE]
            yield from (
                (pick, result)
                for pick, result in zip(batch, results, strict=True)
                if result is not DeleteResult.TOO_LATE
            )
        self.pruner.prune_if_many()

    def finish_entries(self, count: Count) -> list[Remains]:
        """Remove the entries that `delete` has hidden, and their blobs. Return the files that had to stay."""
        staying = []
        while self._blobs:
            batch = self._blobs[:BATCH]
            del self._blobs[:BATCH]
            for pick, result in self.delete(batch, count):
                if isinstance(pick, BlobPick) and result not in (DeleteResult.REMOVED, DeleteResult.VANISHED):
                    staying += [
                        Remains(pick.follows, each.path, each.size) for each in (pick.file, *pick.file.companions)
                    ]
        while self._hidden:
            path, pick = self._hidden.pop()
            try:
                staying += [Remains(pick, pick.file.path, size) for size in self._entries.remove_hidden(path)]
            except OSError as error:
                if error.errno not in GONE:
                    self.failures.note(path, error)
        return staying

    def _plan(self, picks: list[Pick[File]]) -> list[DeleteResult]:
        self.batch += 1
        results = self._remove_all(picks, {})
        going = [pick for pick, result in zip(picks, results, strict=True) if result is DeleteResult.REMOVED]
        self._run.coordinator.ask(NotePlanned(self.batch, list(map(batch_file, going))))
        return results

    def _delete_confirmed(self, picks: list[Pick[File]], count: Count) -> list[DeleteResult]:
        self.batch += 1
        files = list(map(batch_file, picks))
        in_new_entries = self._new_entries.among([pick.file for pick in picks])
        handing_on = {file.path: self._shares.left_to_others(file.path) for file in files if file.entry_kind}
        verdict = self._confirm(Confirm(self.batch, files, count, self.has_handed_on, handing_on))
        self.has_handed_on = False
        refused = [*verdict.refused, *in_new_entries, *self._held_through_links(files, verdict.holds)]
        decided = dict.fromkeys(refused, DeleteResult.STAYS) | dict.fromkeys(verdict.outdated, DeleteResult.OUTDATED)
        self._unlinked = set()
        if self.batch == 1:
            self._run.cache.await_fresh_folders()
        results = self._remove_all(picks, decided)
        spared = [name for file in files for name in file.names if name not in self._unlinked]
        self._run.coordinator.ask(Settle(self.batch, spared))
        return results

    def _confirm(self, request: Confirm) -> Verdict:
        for _ in range(_WAITS_FOR_JUDGING):
            verdict = self._ask(request)
            while verdict.is_early:
                self._run.progress("waiting for the purges to end")
                time.sleep(_PAUSE_SECONDS)
                verdict = self._ask(request)
            if verdict.stop:
                raise OrderVoid(verdict.stop)
            if not verdict.unjudged:
                return verdict
            time.sleep(_PAUSE_SECONDS)
        raise OrderVoid(f"the lot {verdict.unjudged} has a change that is still to be judged")

    def _ask(self, request: Confirm) -> Verdict:
        self._deadline = time.monotonic() + BATCH_SECONDS
        return self._run.coordinator.ask(request)

    def _held_through_links(self, files: list[BatchFile], holds: list[Hold]) -> list[int]:
        """Only a run can see where the links lead that were pinned or locked since its order."""
        run = self._run
        at = self._run.protection.at
        new = set(holds).difference(run.order.holds)
        if not (targets := [target for hold in new for target in run.follow(hold, run.tree, at).holds]):
            return []
        protection = run.protection_by(run.tree, at, targets, ())
        return [
            position
            for position, file in enumerate(files)
            if any(protection.objection(name, file.written, file.changed) for name in file.names)
        ]

    def _remove_all(self, picks: list[Pick[File]], decided: dict[int, DeleteResult]) -> list[DeleteResult]:
        results = dict(decided)
        for position, pick in enumerate(picks):
            if (pick.file.facts or isinstance(pick, ReplacingPick)) and position not in decided:
                results[position] = self._take_entry(pick)
        positions = [position for position in range(len(picks)) if position not in results]
        removals = [Removal(picks[position].file, picks[position].stage in BY_NAME) for position in positions]
        removed = remove_in_shards(self._run, self.batch, removals, self._deadline)
        results.update(zip(positions, map(self._note_removal, removals, removed), strict=True))
        return [results[position] for position in range(len(picks))]

    def _note_removal(self, removal: Removal, removed: RemovalResult) -> DeleteResult:
        names = removal.names
        for name in names[: removed.unlinked]:
            self._unlinked.add(name.path)
            self.pruner.note_gone(name)
        if removed.error is not None:
            name = names[removed.failed]
            self.failures.note(name.path, OSError(removed.error, os.strerror(removed.error)))
            if removed.error in (errno.EACCES, errno.EROFS):
                self.closed_folders.add(name.folder)
        return removed.result

    def _take_entry(self, pick: Pick[File]) -> DeleteResult:
        """Or a blob, or a file that is replaced."""
        file = pick.file
        if time.monotonic() > self._deadline:
            return DeleteResult.TOO_LATE
        try:
            if isinstance(pick, ReplacingPick):
                self._run.layout.check(self._run.cache.open_as_it_is_now(file.folder), file, by_name=True)
                pick.put_in_place()
            elif file.is_entry:
                self._hide(pick)
            else:
                self._entries.remove_blob(pick, self._deadline, self._unlinked)
        except TooLate:
            return DeleteResult.TOO_LATE
        except Changed:
            return DeleteResult.STAYS
        except InUse:
            return DeleteResult.IN_USE
        except OSError as error:
            if error.errno in GONE and error.errno != errno.EXDEV:  # which a rename may say too
                return DeleteResult.STAYS if file.other_names else DeleteResult.VANISHED
            self.failures.note(file.path, error)
            return DeleteResult.STAYS
        if not self._dry_run:
            self._unlinked.add(file.path)
            self.pruner.note_gone(file)
        return DeleteResult.REMOVED

    def _hide(self, pick: Pick[File]) -> None:
        hidden = self._entries.hide(pick, self._deadline, self._unlinked)
        if not self._dry_run:
            blobs = self._shares.last_blobs(pick.file.path)
            self._hidden.append((hidden, pick))
            self._blobs += [BlobPick(Stage.ENTRY_PART, pick.lot, blob, follows=pick) for blob in blobs]
