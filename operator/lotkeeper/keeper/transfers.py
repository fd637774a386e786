"""Hands files to a fetch, and makes room for them."""

from lotkeeper.keeper import cap
from lotkeeper.keeper.context import Context
from lotkeeper.keeper.runs import Trigger
from lotkeeper.lots.quantities import round_size
from lotkeeper.store import holds, runs
from lotkeeper.store.models import HoldRow, TransferRow
from lotkeeper.volume.protocol import AskRoom, Clearance, Kind, NextTransfer, Transfer, TransferState, TransferUpdate

OPEN_STATES = (TransferState.QUEUED, TransferState.TRANSFERRING)


def next_transfer(context: Context, _: NextTransfer) -> Transfer | None:
    purging = runs.with_open_batch(context.session, context.policy.id, context.now)
    for row, _hold in holds.transfers(context.session, context.policy.id, context.now, OPEN_STATES):
        if row.volume_id == context.volume.id and not (
            purging and runs.batch_holds(context.session, purging, row.path)
        ):
            return Transfer(row.id, row.path, row.source, row.checksum, row.size, row.validator)
    return None


def _wanted(context: Context, transfer_id: int) -> tuple[TransferRow, HoldRow] | None:
    transfer = context.session.get(TransferRow, transfer_id)
    if transfer is None or transfer.volume_id != context.volume.id:
        return None
    hold = context.session.get_one(HoldRow, transfer.hold_id)
    return (transfer, hold) if hold.expires_at > context.now else None


def give_room(context: Context, request: AskRoom) -> Clearance:
    if not (found := _wanted(context, request.transfer)):
        return Clearance(granted=False, refusal="the pin or lock has ended")
    (transfer, hold), volume = found, context.volume
    volumes, more = [volume, *context.other_volumes], [(hold.id, hold.path, request.size)]
    if excess := cap.excess(context.session, context.view, volumes, context.policy.id, hold.lot, context.now, more):
        return Clearance(granted=False, refusal=excess)
    fill = context.view.fill(volume.name, request.disk, volume.file_bytes)
    if fill.pressure(request.missing)[0] and not fill.doubt:
        transfer.room_asked_at = transfer.room_asked_at or context.now
        if not _purged_since(context, transfer.room_asked_at):
            transfer.room_needed, transfer.state = request.missing, TransferState.QUEUED
            transfer.message = f"waiting for a purge to make room for {round_size(request.missing)}"
            return Clearance(granted=False)
        if fill.used + request.missing > fill.capacity:
            free = round_size(max(fill.capacity - fill.used, 0))
            return Clearance(False, f"it needs {round_size(request.missing)}, and even after a purge {free} is free")
    hold.expected_bytes, transfer.room_needed, transfer.room_asked_at = request.size, 0, 0
    volume.file_bytes += request.missing  # so that the next file sees it, before any scan does
    return Clearance(granted=True)


def _purged_since(context: Context, time: int) -> bool:
    return any(
        (run.volume_id, run.trigger) == (context.volume.id, Trigger.ROOM)
        and run.created_at >= time
        and run.finished_at
        and not run.outcome["interrupted"]
        for run in runs.recent(context.session, context.policy.id, [Kind.PURGE], 100)
    )


def note_update(context: Context, update: TransferUpdate) -> bool:
    if not (found := _wanted(context, update.transfer)):
        return False
    transfer, hold = found
    transfer.state, transfer.bytes_done, transfer.validator = update.state, update.bytes_done, update.validator
    transfer.message, transfer.room_needed = update.message[:1000], 0
    if update.state not in OPEN_STATES:
        hold.expected_bytes = update.bytes_done if update.state == TransferState.DONE else 0
    return True
