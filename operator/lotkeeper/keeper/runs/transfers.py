"""Hands files to a fetch, and makes room for them."""

from collections.abc import Iterable
from contextlib import suppress

from lotkeeper.keeper import records
from lotkeeper.keeper.holds import cap
from lotkeeper.keeper.inventory import merge
from lotkeeper.keeper.runs import batches
from lotkeeper.keeper.runs.outcomes import outcome_of
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.fill import Disk, Fill
from lotkeeper.lots.paths import join, printable, upwards
from lotkeeper.lots.quantities import round_size, saturated
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.sources import parse_source
from lotkeeper.protocol import (
    AskRoom,
    ListFolder,
    NextTransfers,
    OrderVoid,
    Replace,
    ReserveRoom,
    RoomGrant,
    RoomWanted,
    RunKind,
    Transfer,
    TransferState,
    TransferUpdate,
    UpdateTransfers,
)
from lotkeeper.store import holds, runs
from lotkeeper.store.holds import OPEN_STATES, HeldTransfer, HoldSize
from lotkeeper.store.models import HoldRow, TransferRow
from lotkeeper.store.values import Trigger

_MOST_HANDED_OUT = 200
_ENDED = "the pin or lock has ended"


def next_transfers(tx: RunTransaction, request: NextTransfers) -> list[Transfer]:
    """One that writes or copies a file which an earlier one is to write has to wait for that."""
    purging = runs.with_open_batches(tx.session, tx.policy.id, tx.now)
    under_way = set(request.under_way)
    rows = holds.oldest_transfers(tx.session, tx.policy.id, tx.volume.id, tx.now, len(under_way) + _MOST_HANDED_OUT)
    if tx.run.policy_digest != tx.snapshot.digest:
        raise OrderVoid("the policy has changed; the next run goes on with its files")
    if secrets_needed(tx.snapshot.policy, rows) - set(tx.task.secrets):
        raise OrderVoid("a new file needs a Secret that this Job does not have; the next run goes on with its files")
    to_be_written = _Paths(row.path for row in rows if row.id in under_way)
    ready = []
    for row in rows:
        if not any(map(to_be_written.overlap, _files_of(row))) and not runs.any_batch_holds(
            tx.session, purging, row.path
        ):
            ready.append(
                Transfer(row.id, row.path, row.source, row.checksum, row.size, row.validator, row.is_folder, row.mounts)
            )
        to_be_written.add(row.path)
    return ready


class _Paths:
    def __init__(self, paths: Iterable[str]) -> None:
        self._paths: set[str] = set()
        self._above: set[str] = set()
        for path in paths:
            self.add(path)

    def add(self, path: str) -> None:
        self._paths.add(path)
        self._above.update(upwards(path))

    def overlap(self, path: str) -> bool:
        return path in self._above or not self._paths.isdisjoint(upwards(path))


def secrets_needed(policy: PolicySpec, transfers: Iterable[TransferRow]) -> set[str]:
    credentials = (policy.sources.credential_for(each.source, each.path) for each in transfers if each.source)
    return {each.secret_name for each in credentials if each and each.secret_name}


def _files_of(transfer: TransferRow) -> list[str]:
    with suppress(ValueError):  # the fetch says what is wrong with the source
        if transfer.source and (source := parse_source(transfer.source)).is_copy:
            return [transfer.path, source.path]
    return [transfer.path]


def _wanted(tx: RunTransaction, transfer_id: int) -> HeldTransfer | None:
    return holds.with_holds(tx.session, tx.volume.id, [transfer_id], tx.now).get(transfer_id)


def reserve_room(tx: RunTransaction, request: ReserveRoom) -> bool:
    wanted = holds.with_holds(tx.session, tx.volume.id, [room.transfer for room in request.rooms], tx.now)
    if len(wanted) < len(request.rooms) or _excess(tx, [(room, wanted[room.transfer].hold) for room in request.rooms]):
        return False
    fill = _fill(tx, request.disk)
    if fill.pressure(request.unwritten + sum(room.missing for room in request.rooms)).bytes and not fill.problem:
        return False
    for room in request.rooms:
        _grant(tx, room, wanted[room.transfer])
    return True


def give_room(tx: RunTransaction, request: AskRoom) -> RoomGrant:
    room = request.room
    if not (found := _wanted(tx, room.transfer)):
        return RoomGrant(granted=False, refusal=_ENDED)
    transfer, hold = found
    if excess := _excess(tx, [(room, hold)]):
        return RoomGrant(granted=False, refusal=excess)
    fill = _fill(tx, request.disk)
    if fill.pressure(room.missing).bytes and not fill.problem:
        transfer.room_asked_at = transfer.room_asked_at or tx.now
        # Nobody is purged for a file that cannot fit, nor for one that may never end.
        may_purge = request.is_whole and room.size <= fill.capacity
        if may_purge and not _purged_since(tx, transfer.room_asked_at):
            transfer.room_needed = room.missing
            transfer.state = TransferState.QUEUED
            transfer.message = f"waiting for a purge to make room for {round_size(room.missing)}"
            return RoomGrant(granted=False)
    if fill.used + room.missing > fill.capacity and not fill.problem:
        needed = round_size(room.missing)
        free = round_size(max(fill.capacity - fill.used, 0))
        if not request.is_whole:
            return RoomGrant(False, f"only {free} is free, and the source does not tell its size; give the file's size")
        return RoomGrant(False, f"it needs {needed}, {free} is free, and no purge can make that much room")
    _grant(tx, room, found)
    return RoomGrant(granted=True)


def _excess(tx: RunTransaction, rooms: list[tuple[RoomWanted, HoldRow]]) -> str:
    volumes = [tx.volume, *tx.other_volumes]
    more = [HoldSize(hold.id, hold.path, room.size, hold.lot) for room, hold in rooms]
    lots = sorted({hold.lot for hold in more})
    return max(cap.excess(tx.session, tx.snapshot, volumes, tx.policy.id, lot, tx.now, more) for lot in lots)


def _fill(tx: RunTransaction, disk: Disk) -> Fill:
    volume = tx.volume
    return tx.snapshot.fill(volume.name, volume.disk.after_report(disk) if volume.disk else disk, volume.file_bytes)


def _grant(tx: RunTransaction, room: RoomWanted, wanted: HeldTransfer) -> None:
    wanted.hold.expected_bytes = room.size
    wanted.transfer.room_needed = 0
    wanted.transfer.room_asked_at = 0
    tx.volume.file_bytes += room.missing  # so that the next file sees it, before any scan does


def _purged_since(tx: RunTransaction, time: int) -> bool:
    return any(
        (run.volume_id, run.trigger) == (tx.volume.id, Trigger.ROOM)
        and run.created_at >= time
        and run.finished_at
        and not outcome_of(run).interrupted
        for run in runs.recent(tx.session, tx.policy.id, [RunKind.PURGE], 100)
    )


def note_updates(tx: RunTransaction, request: UpdateTransfers) -> list[bool]:
    wanted = holds.with_holds(tx.session, tx.volume.id, [update.transfer for update in request.updates], tx.now)
    for update in request.updates:
        if update.transfer in wanted:
            _note_update(update, *wanted[update.transfer])
    return [update.transfer in wanted for update in request.updates]


def _note_update(update: TransferUpdate, transfer: TransferRow, hold: HoldRow) -> None:
    transfer.state = update.state
    transfer.bytes_done = saturated(update.bytes_done)
    transfer.validator = update.validator
    transfer.message = update.message[:1000]
    transfer.room_needed = 0
    transfer.files = update.files
    transfer.files_begun = update.files_begun
    if update.state not in OPEN_STATES:
        hold.expected_bytes = transfer.bytes_done if update.state == TransferState.DONE else 0
        # It was given room within the cap, so it is held even if its blocks then take the lot above that.
        hold.fitted_at = max(hold.fitted_at, update.changed)


def note_files(tx: RunTransaction, request: ListFolder) -> str:
    """Why they may not be written. A pin does not hold the files of others' lots, and must not make any."""
    if not (found := _wanted(tx, request.transfer)):
        return _ENDED
    transfer, hold = found
    absent = [join(transfer.path, file.name) for file in request.files if not file.is_there] if hold.strangers else []
    for path in absent:
        if (lot := tx.snapshot.tree.holder(path, tx.now, until_emptied=True)) in hold.strangers:
            return f"{printable(path[:300])} would be in the lot {lot}, which is another's; fetch to another folder"
    holds.list_files(tx.session, transfer.id, request.start, request.files)
    return ""


def allow_replacing(tx: RunTransaction, request: Replace) -> str:
    """Why not. A file that is replaced is a file deleted, except that the pin which asks for it does not object."""
    if not (found := _wanted(tx, request.transfer)):
        return _ENDED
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
