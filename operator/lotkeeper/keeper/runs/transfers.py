"""Hands files to a fetch, and makes room for them."""

from lotkeeper.keeper import records
from lotkeeper.keeper.holds import cap
from lotkeeper.keeper.inventory import merge
from lotkeeper.keeper.runs import batches
from lotkeeper.keeper.runs.lifecycle import Trigger
from lotkeeper.keeper.runs.outcomes import outcome_of
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.quantities import round_size
from lotkeeper.protocol import (
    AskRoom,
    NextTransfer,
    Replace,
    RoomGrant,
    RunKind,
    Transfer,
    TransferState,
    TransferUpdate,
)
from lotkeeper.store import holds, runs
from lotkeeper.store.holds import HoldSize
from lotkeeper.store.models import HoldRow, TransferRow

OPEN_STATES = (TransferState.QUEUED, TransferState.TRANSFERRING)


def next_transfer(tx: RunTransaction, _: NextTransfer) -> Transfer | None:
    purging = runs.with_open_batches(tx.session, tx.policy.id, tx.now)
    for row, _hold in holds.transfers(tx.session, tx.policy.id, tx.now, OPEN_STATES):
        if row.volume_id == tx.volume.id and not runs.any_batch_holds(tx.session, purging, row.path):
            return Transfer(row.id, row.path, row.source, row.checksum, row.size, row.validator)
    return None


def _wanted(tx: RunTransaction, transfer_id: int) -> tuple[TransferRow, HoldRow] | None:
    transfer = tx.session.get(TransferRow, transfer_id)
    if transfer is None or transfer.volume_id != tx.volume.id:
        return None
    hold = tx.session.get_one(HoldRow, transfer.hold_id)
    return (transfer, hold) if hold.expires_at > tx.now else None


def give_room(tx: RunTransaction, request: AskRoom) -> RoomGrant:
    if not (found := _wanted(tx, request.transfer)):
        return RoomGrant(granted=False, refusal="the pin or lock has ended")
    transfer, hold = found
    volume = tx.volume
    volumes = [volume, *tx.other_volumes]
    more = [HoldSize(hold.id, hold.path, request.size, hold.lot)]
    if excess := cap.excess(tx.session, tx.snapshot, volumes, tx.policy.id, hold.lot, tx.now, more):
        return RoomGrant(granted=False, refusal=excess)
    disk = volume.disk.after_report(request.disk) if volume.disk else request.disk
    fill = tx.snapshot.fill(volume.name, disk, volume.file_bytes)
    if fill.pressure(request.missing).bytes and not fill.problem:
        transfer.room_asked_at = transfer.room_asked_at or tx.now
        # Nobody is purged for a file that cannot fit, nor for one that may never end.
        may_purge = request.is_whole and request.size <= fill.capacity
        if may_purge and not _purged_since(tx, transfer.room_asked_at):
            transfer.room_needed = request.missing
            transfer.state = TransferState.QUEUED
            transfer.message = f"waiting for a purge to make room for {round_size(request.missing)}"
            return RoomGrant(granted=False)
    if fill.used + request.missing > fill.capacity and not fill.problem:
        needed = round_size(request.missing)
        free = round_size(max(fill.capacity - fill.used, 0))
        if not request.is_whole:
            return RoomGrant(False, f"only {free} is free, and the source does not tell its size; give the file's size")
        return RoomGrant(False, f"it needs {needed}, {free} is free, and no purge can make that much room")
    hold.expected_bytes = request.size
    transfer.room_needed = 0
    transfer.room_asked_at = 0
    volume.file_bytes += request.missing  # so that the next file sees it, before any scan does
    return RoomGrant(granted=True)


def _purged_since(tx: RunTransaction, time: int) -> bool:
    return any(
        (run.volume_id, run.trigger) == (tx.volume.id, Trigger.ROOM)
        and run.created_at >= time
        and run.finished_at
        and not outcome_of(run).interrupted
        for run in runs.recent(tx.session, tx.policy.id, [RunKind.PURGE], 100)
    )


def note_update(tx: RunTransaction, update: TransferUpdate) -> bool:
    if not (found := _wanted(tx, update.transfer)):
        return False
    transfer, hold = found
    transfer.state = update.state
    transfer.bytes_done = update.bytes_done
    transfer.validator = update.validator
    transfer.message = update.message[:1000]
    transfer.room_needed = 0
    if update.state not in OPEN_STATES:
        hold.expected_bytes = update.bytes_done if update.state == TransferState.DONE else 0
        # It was given room within the cap, so it is held even if its blocks then take the lot above that.
        hold.fitted_at = max(hold.fitted_at, update.changed)
    return True


def allow_replacing(tx: RunTransaction, request: Replace) -> str:
    """Why not. A file that is replaced is a file deleted, except that the pin which asks for it does not object."""
    if not (found := _wanted(tx, request.transfer)):
        return "the pin or lock has ended"
    transfer, hold = found
    session = tx.session
    if pause := records.pause(tx.snapshot, tx.policy, tx.now):
        return pause.message
    if tx.snapshot.policy.purge.dry_run:
        return records.DRY_RUN
    if [name for file in request.files for name in file.names] != [transfer.path]:
        return "it is not the file that is being fetched"
    own = {row.id for row in holds.in_force(session, tx.policy.id, tx.now) if row.key == hold.key}
    (file,) = request.files
    for objection in tx.protection.objections(file.path, file.written, file.changed):
        if not (objection.hold and objection.hold.id in own):
            return objection.detail
    purging = [run for run in runs.with_open_batches(session, tx.policy.id, tx.now) if run is not tx.run]
    if runs.any_batch_holds(session, purging, file.path):  # it may be the copy that makes another spare
        return "a purge is deleting a copy of it just now"
    if request.batch:
        batches.open_batch(tx, request.batch, request.files)
        merge.forget(tx, [file.path])
        tx.volume.counted_from = 0
    return ""
