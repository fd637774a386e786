"""Hands files to a fetch, and makes room for them."""

from lotkeeper.keeper import records
from lotkeeper.keeper.holds import cap
from lotkeeper.keeper.inventory import merge
from lotkeeper.keeper.runs import batches
from lotkeeper.keeper.runs.lifecycle import Trigger
from lotkeeper.keeper.transaction import Context
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.quantities import round_size
from lotkeeper.protocol import AskRoom, Clearance, Kind, NextTransfer, Replace, Transfer, TransferState, TransferUpdate
from lotkeeper.store import holds, runs
from lotkeeper.store.models import HoldRow, TransferRow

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
    volumes, more = [volume, *context.other_volumes], [cap.Sized(hold.id, hold.path, request.size, hold.lot)]
    if excess := cap.excess(context.session, context.view, volumes, context.policy.id, hold.lot, context.now, more):
        return Clearance(granted=False, refusal=excess)
    disk = Disk(*volume.disk).after_report(request.disk) if volume.disk else request.disk
    fill = context.view.fill(volume.name, disk, volume.file_bytes)
    if fill.pressure(request.missing)[0] and not fill.doubt:
        transfer.room_asked_at = transfer.room_asked_at or context.now
        # Nobody is purged for a file that cannot fit, nor for one that may never end.
        may_purge = request.is_whole and request.size <= fill.capacity
        if may_purge and not _purged_since(context, transfer.room_asked_at):
            transfer.room_needed, transfer.state = request.missing, TransferState.QUEUED
            transfer.message = f"waiting for a purge to make room for {round_size(request.missing)}"
            return Clearance(granted=False)
    if fill.used + request.missing > fill.capacity and not fill.doubt:
        needed, free = round_size(request.missing), round_size(max(fill.capacity - fill.used, 0))
        if not request.is_whole:
            return Clearance(False, f"only {free} is free, and the source does not tell its size; give the file's size")
        return Clearance(False, f"it needs {needed}, {free} is free, and no purge can make that much room")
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
        # It was given room within the cap, so it is held even if its blocks then take the lot above that.
        hold.fitted_at = max(hold.fitted_at, update.changed)
    return True


def allow_replacing(context: Context, request: Replace) -> str:
    """Why not. A file that is replaced is a file deleted, except that the pin which asks for it does not object."""
    if not (found := _wanted(context, request.transfer)):
        return "the pin or lock has ended"
    (transfer, hold), session = found, context.session
    if pause := records.pause(context.view, context.policy, context.now):
        return pause.message
    if context.view.policy.purge.dry_run:
        return records.DRY_RUN
    if [name for file in request.files for name in file.names] != [transfer.path]:
        return "it is not the file that is being fetched"
    own = {row.id for row in holds.in_force(session, context.policy.id, context.now) if row.key == hold.key}
    (file,) = request.files
    for objection in context.protection.objections(file.path, file.written, file.changed):
        if not (objection.hold and objection.hold.id in own):
            return objection.detail
    purging = runs.with_open_batch(session, context.policy.id, context.now)
    if purging and runs.batch_holds(session, purging, file.path):  # it may be the copy that makes another spare
        return "a purge is deleting a copy of it just now"
    if request.batch:
        batches.open_batch(context, request.batch, request.files)
        merge.forget(context, [file.path])
    return ""
