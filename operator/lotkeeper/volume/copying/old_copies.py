"""Removes or replaces the copies that are evicted, outdated or corrupt, in batches that the keeper confirms."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

from lotkeeper.lots.counts import Count
from lotkeeper.lots.plan import Pick
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import AskLots, CopyOrder, CopyTrouble, Item, Outcome
from lotkeeper.volume.copying.entries import FoundEntries, find_entries
from lotkeeper.volume.copying.messages import CopyFailed
from lotkeeper.volume.folder_files import stat_at
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.parts import file_item, with_blobs
from lotkeeper.volume.purging.delete import Deleter
from lotkeeper.volume.purging.file_removal import DeleteResult
from lotkeeper.volume.purging.picks import ReplacingPick, add_to_outcome
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import Stat

Replace = Callable[[Stat], None]  # puts a file in the place of that one

_WHY_IT_STAYS = {
    DeleteResult.IN_USE: "a process holds a lock on the old copy",
    DeleteResult.VANISHED: "the old copy has gone by itself",
}


def _changed() -> CopyFailed:
    return CopyFailed("it has changed here since the last scan", CopyTrouble.CHANGED)


class OldCopies:
    """For the run's own thread."""

    def __init__(self, run: VolumeRun) -> None:
        self.outcome = Outcome()
        self._run = run
        self._batch = 0
        self._lots_digest = run.order.lots_digest

    def take(self, orders: Sequence[CopyOrder], replacements: Mapping[int, Replace]) -> dict[int, CopyFailed]:
        """Returns why some stay, by the ids of their orders."""
        if not orders:
            return {}
        run = self._run
        present = run.coordinator.ask(AskLots(self._lots_digest))
        if present.lots is not None:
            run.go_by(present.lots, present.in_grace, present.at)
        self._lots_digest = present.lots_digest
        entries = [order for order in orders if cast(Item, order.own).entry_files is not None]
        found = find_entries(run, [cast(Item, order.own).path for order in entries], with_neighbours=True)
        deleter = Deleter(run, found.shares, counted_stores=None, last_batch=self._batch)
        failures: dict[int, CopyFailed] = {}
        # Each entry is a batch of its own, since what goes with the next depends on it.
        for batch in ([order for order in orders if order not in entries], *([order] for order in entries)):
            picks: dict[int, Pick[File]] = {}
            for order in batch:
                try:
                    picks[order.id] = self._pick(order, found, replacements.get(order.id))
                except CopyFailed as failure:
                    failures[order.id] = failure
                except OSError as error:
                    failures[order.id] = CopyFailed(f"the old copy cannot be looked at ({error.strerror})")
            failures |= self._delete(deleter, picks, found)
        deleter.pruner.prune()
        self._batch = deleter.batch
        return failures

    def _pick(self, order: CopyOrder, found: FoundEntries, replace: Replace | None) -> Pick[File]:
        own = cast(Item, order.own)
        stage = cast(Stage, order.stage)
        if order.lot not in self._run.tree.lots:
            raise CopyFailed("its lot is gone")
        if own.entry_files is not None:
            return Pick(stage, order.lot, self._entry(own, found))
        file = self._run.look_at(own.path)
        seen = stat_at(self._run.cache, own.path)
        if not file or not seen or file.written != seen.st_mtime_ns or not own.is_same(file_item(own.path, seen)):
            raise _changed()
        if replace:
            return ReplacingPick(stage, order.lot, file, put_in_place=lambda: replace(seen))
        return Pick(stage, order.lot, file)

    def _entry(self, own: Item, found: FoundEntries) -> File:
        if not (entry := found.entries.get(own.path)):
            raise _changed()
        if not own.is_same(with_blobs(entry.summary, found.shares.blobs_of(own.path)).as_item(own.path)):
            raise _changed()
        if entry.stays:
            raise CopyFailed(f"the old copy stays, since {entry.stays.message}")
        return found.shares.sized(entry.file)

    def _delete(self, deleter: Deleter, picks: dict[int, Pick[File]], found: FoundEntries) -> dict[int, CopyFailed]:
        ids = {pick.file.path: number for number, pick in picks.items()}
        failures = {}
        for pick, result in deleter.delete(list(picks.values()), Count()):
            if result is DeleteResult.REMOVED:
                add_to_outcome(self.outcome, pick)
                found.shares.release(pick.file.path)
                continue
            why = _WHY_IT_STAYS.get(result, "the old copy is protected, or has changed")
            failures[ids[pick.file.path]] = CopyFailed(deleter.failures.message_for(pick.file.path) or why)
        deleter.finish_entries(Count())
        return failures
