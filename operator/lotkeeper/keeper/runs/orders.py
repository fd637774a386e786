"""Gives a run its order, and takes in how it ended."""

from dataclasses import replace

from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.runs.scans import record_usage
from lotkeeper.keeper.transaction import RunTransaction, is_for_room
from lotkeeper.lots.fill import NO_PRESSURE, Fill
from lotkeeper.protocol import (
    VERSION,
    AskDeleting,
    FetchedFile,
    Finish,
    GetOrder,
    Order,
    OrderVoid,
    Outcome,
    Progress,
    RunKind,
    TransferState,
)
from lotkeeper.store import holds, runs, usage
from lotkeeper.store.models import TransferRow


def give_order(tx: RunTransaction, request: GetOrder) -> Order:
    session = tx.session
    snapshot = tx.snapshot
    run = tx.run
    volume = tx.volume
    if snapshot.conflict:
        raise OrderVoid(snapshot.conflict)
    if not run.ordered_at:
        lifecycle.mark_running(run, tx.now)
        run.lead_shard = request.shard
        run.policy_digest = snapshot.digest
        run.holds_through = holds.last_id(session, tx.policy.id)
        if run.kind == RunKind.PURGE and snapshot.policy.purge.dry_run:  # it may have been set since the run was made
            run.task = replace(run.task, dry_run=True)
    if run.kind == RunKind.HARVEST:
        return Order(run.id, RunKind.HARVEST, tx.task, tx.at, tx.now, volume.name, snapshot.spec, lots=[])
    if run.kind == RunKind.MEASURE:
        return _measuring_order(tx)
    if run.kind in (RunKind.COPY, RunKind.SEND):  # each batch's verdict has the holds
        return replace(_plain_order(tx), holds=[])
    done = holds.transfers(session, tx.policy.id, tx.now, [TransferState.DONE])
    is_purging = any(map(is_for_room, runs.unfinished(session, tx.policy.id)))
    return replace(
        _plain_order(tx),
        checksums=holds.checksums(session, tx.policy.id, tx.now) if tx.task.checksums else {},
        exact=len(snapshot.volumes) > 1 and is_purging,
        wait=0 if run.kind == RunKind.FETCH else max(volume.deleting_until - tx.now, 0),
        uses_since=volume.scan_started_at if snapshot.accepted.has_popular_files else 0,
        filled_until=volume.filled_until,
        purged_at=volume.deleting_until,
        fetched=[_as_fetched(transfer) for transfer, _ in done if transfer.volume_id == volume.id],
    )


def _as_fetched(transfer: TransferRow) -> FetchedFile:
    """The files of a folder that has no source may come and go."""
    files = transfer.files if transfer.source else 0
    return FetchedFile(transfer.id, transfer.hold_id, transfer.path, files if transfer.is_folder else None)


def _measuring_order(tx: RunTransaction) -> Order:
    """It is told where the earlier holds' links lead, since following them could take as long as a scan."""
    linked = usage.linked_on(tx.session, tx.volume.id)
    return replace(_plain_order(tx), holds=tx.holds + linked, measured_through=tx.volume.holds_through)


def _plain_order(tx: RunTransaction) -> Order:
    snapshot = tx.snapshot
    return Order(
        run=tx.run.id,
        kind=RunKind(tx.run.kind),
        task=tx.task,
        at=tx.at,
        now=tx.now,
        volume=tx.volume.name,
        policy=snapshot.spec,
        lots=list(snapshot.accepted.lots),
        claim_size=snapshot.volumes[tx.volume.name].size,
        holds=tx.holds,
        in_grace=tx.in_grace,
        lots_digest=tx.lots_digest,
        lead_shard=tx.run.lead_shard,
    )


def is_deleting(tx: RunTransaction, _: AskDeleting) -> bool:
    return tx.volume.deleting_until > tx.now


def note_progress(tx: RunTransaction, progress: Progress) -> None:
    tx.run.activity = progress.activity


def finish(tx: RunTransaction, finish: Finish) -> None:
    run = tx.run
    outcome = finish.outcome
    if run.protocol != VERSION:  # its figures are not those that this release goes by
        outcome = Outcome(outcome.taken, interrupted=True, message=lifecycle.OTHER_RELEASE)
        lifecycle.cut_off(tx.session, run, tx.volume, outcome, tx.now)
        return
    if finish.after and tx.is_current:
        fill = record_usage(tx, finish.after)
        if not outcome.interrupted and not tx.task.evict_path:
            _conclude_purge(tx, outcome, fill)
    if run.kind == RunKind.PURGE and tx.volume.orphans_kept and not outcome.message:
        outcome.message = tx.volume.orphans_kept.message
    if run.kind == RunKind.COPY and not (outcome.fault or outcome.interrupted):
        tx.volume.is_staging = False
    if run.kind == RunKind.HARVEST and not (outcome.fault or outcome.interrupted) and tx.is_current:
        tx.volume.scanned_at = tx.now
        tx.volume.backoffs = {}
    tx.volume.outdated |= run.kind == RunKind.FETCH and not finish.has_written_nothing
    lifecycle.end(tx.session, run, tx.volume, outcome, tx.now)


def _conclude_purge(tx: RunTransaction, outcome: Outcome, fill: Fill) -> None:
    volume = tx.volume
    volume.draining = NO_PRESSURE
    if tx.task.incoming:  # what room there can be is made; the fetch looks for itself
        volume.room_wanted = 0
        for transfer, _ in holds.transfers(tx.session, tx.policy.id, tx.now, holds.OPEN_STATES):
            if transfer.volume_id == volume.id and transfer.room_asked_at <= tx.run.created_at:
                transfer.room_needed = 0
    text = f"{volume.name} is {outcome.shortfall} short of its low mark: {outcome.holding}"
    volume.shortfall = text if any(outcome.shortfall) else ""
    # Only a scan can tell freed space that has not shown from what was written during the purge.
    volume.outdated = fill.awaits_release and bool(outcome.taken)
    if not outcome.message and not any(outcome.shortfall):
        outcome.message = fill.remark()
