"""Answers what a run asks. It keeps nothing in memory, so any replica can answer any request."""

from collections.abc import Callable
from typing import Any, cast

from lotkeeper import protocol
from lotkeeper.clock import clock
from lotkeeper.keeper import clock_jumps
from lotkeeper.keeper.copying import handout, results, senders
from lotkeeper.keeper.inventory import copies, merge, spares
from lotkeeper.keeper.runs import (
    arrivals,
    batches,
    elsewhere,
    goals,
    harvests,
    measurements,
    orders,
    plans,
    relay,
    scans,
    transfers,
    turns,
    watches,
)
from lotkeeper.keeper.runs.lifecycle import OTHER_RELEASE
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.times import is_in_future
from lotkeeper.protocol import Counted, Exchange, Finish, OrderVoid, Reply, Request, RunKind
from lotkeeper.store import runs
from lotkeeper.store.database import Database

_Handlers = dict[type, Callable[[RunTransaction, Any], object]]

_OF_EVERY_RUN: _Handlers = {
    protocol.GetOrder: orders.give_order,
    protocol.Progress: orders.note_progress,
    protocol.Finish: orders.finish,
}
_OF_HARVESTS: _Handlers = _OF_EVERY_RUN | {
    protocol.NotePeerVolumes: harvests.note_volumes,
    protocol.AskPeerDigests: harvests.give_digests,
    protocol.MergePeerFiles: harvests.merge_files,
    protocol.NoteHarvested: harvests.note_harvested,
}
_ON_VOLUMES: _Handlers = _OF_EVERY_RUN | {
    protocol.AskDeleting: orders.is_deleting,
    protocol.Arrive: arrivals.check_arrival,
    protocol.Exchange: relay.exchange,
    protocol.Counted: scans.note_scan,
    protocol.Measured: measurements.note_measured,
    protocol.Watched: watches.note_reading,
    protocol.AskTurn: turns.give_turn,
    protocol.AskLots: goals.give_lots,
    protocol.AskUses: goals.give_uses,
    protocol.AskNeed: goals.give_goal,
    protocol.AwaitCounts: elsewhere.await_counts,
    protocol.Confirm: batches.confirm,
    protocol.Settle: batches.settle,
    protocol.NotePlanned: plans.note_planned,
    protocol.FindSpares: spares.find_spares,
    protocol.FindArchived: spares.find_archived,
    protocol.NoteUses: scans.note_reads,
    protocol.Identify: merge.note_marker,
    protocol.CompareBuckets: merge.compare_buckets,
    protocol.MergeBuckets: merge.merge_buckets,
    protocol.NextTransfers: transfers.next_transfers,
    protocol.ReserveRoom: transfers.reserve_room,
    protocol.AskRoom: transfers.give_room,
    protocol.UpdateTransfers: transfers.note_updates,
    protocol.ListFolder: transfers.note_files,
    protocol.Replace: transfers.allow_replacing,
    protocol.NextCopies: handout.next_copies,
    protocol.NoteCopies: results.note_copies,
    protocol.Offer: senders.note_offer,
    protocol.AskSendable: senders.give_sendable,
}
# What was deleted is recorded even for a run that was given up on.
_HEARD_AFTER_THE_END = (protocol.Settle, Finish)


class RunCoordinator:
    def __init__(self, database: Database, snapshot: Snapshot, run_id: int) -> None:
        self._database = database
        self._snapshot = snapshot
        self._run_id = run_id

    def ask(self, request: Request[Reply]) -> Reply:
        # It reads the whole inventory, so it comes before the mutex, for which locks would wait.
        brings_a_count = isinstance(request, Counted) or (isinstance(request, Finish) and request.after)
        duplicates = copies.count_duplicates(self._database, self._snapshot, clock()) if brings_a_count else {}
        # What shards say to each other decides nothing, and is no sign that the run gets on.
        is_relayed = isinstance(request, Exchange)
        with self._database.write(None if is_relayed else self._snapshot.mutex) as session:
            if not (found := runs.find(session, self._run_id)):
                raise OrderVoid(f"there is no run {self._run_id}")
            tx = RunTransaction(session, self._snapshot, *found, clock(), duplicates)
            if tx.run.finished_at is not None and isinstance(request, Finish):
                return cast(Reply, None)
            if not is_relayed and is_in_future(tx.run.heard_at, tx.now):
                clock_jumps.rewind(session, self._snapshot, tx.policy, tx.now)
            if not isinstance(request, _HEARD_AFTER_THE_END):
                _check_goes_on(tx)
            handlers = _OF_HARVESTS if tx.run.kind == RunKind.HARVEST else _ON_VOLUMES
            if type(request) not in handlers:
                raise OrderVoid(f"a {tx.run.kind} may not ask that")
            reply = handlers[type(request)](tx, request)
            if not is_relayed:
                _note_heard(tx)
            return cast(Reply, reply)


def _check_goes_on(tx: RunTransaction) -> None:
    if tx.run.finished_at is not None:
        raise OrderVoid(f"run {tx.run.id} is over")
    if not tx.is_current:
        raise OrderVoid(f"{tx.volume.name} is no longer the volume that the run began on")
    if tx.run.protocol != protocol.VERSION:
        raise OrderVoid(OTHER_RELEASE)


def _note_heard(tx: RunTransaction) -> None:
    tx.run.heard_at = tx.now
    if tx.goes_by_usage and not tx.task.dry_run and tx.volume.counted_from == tx.run.ordered_at:
        tx.volume.count_used_at = tx.now
