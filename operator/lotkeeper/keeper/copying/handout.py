"""Gives a copy run its next tasks, as far as they still hold."""

from collections.abc import Sequence
from dataclasses import replace

from lotkeeper.keeper.copying import from_peers
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.runs.needed_copies import STAGES
from lotkeeper.keeper.runs.terms import Terms
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.fill import Disk, Need
from lotkeeper.lots.times import MINUTE
from lotkeeper.protocol import (
    MOST_FOLDER_FILES,
    PATH_BUDGET,
    CopyBatch,
    CopyOrder,
    NextCopies,
    OrderVoid,
    RunKind,
    SenderAddress,
)
from lotkeeper.store import copy_tasks, inventory, replication, runs
from lotkeeper.store.copy_tasks import CopyRoute, CopyTask
from lotkeeper.store.inventory import Stored
from lotkeeper.store.models import CopyState, Purpose, RunRow

_MOST_TASKS = 1000
_MOST_BYTES = 128 * 2**20  # a run may hold that much in memory
_PATIENCE = MINUTE  # for a sender to start
_NO_ROOM = "the volume has filled since this was planned"

_Rows = dict[tuple[int | None, str], Stored]  # by volume id and path


def next_copies(tx: RunTransaction, request: NextCopies) -> CopyBatch:
    if tx.run.kind != RunKind.COPY:
        raise OrderVoid("only a copy run is given files to copy")
    if tx.run.policy_digest != tx.snapshot.digest:
        raise OrderVoid("the policy has changed; the next run goes on with its files")
    tx.run.token_digest = request.token_digest
    copy_tasks.take_back(tx.session, tx.run)  # if the last reply was lost
    is_early = False
    for route in copy_tasks.routes(tx.session, [tx.volume.id]) if tx.snapshot.compares_copies else ():
        source = tx.reach.volumes.get(route.source_id or 0)
        sender: SenderAddress | None = None
        if source and not tx.snapshot.policy.volumes.bucket(source.name):
            sending = runs.in_slot(tx.session, lifecycle.slot_of(source, RunKind.SEND))
            if not (sender := sending.sender if sending else None):
                is_early |= _is_starting(tx, sending)
                continue
        if batch := _hand_out(tx, route, request.disk):
            tx.volume.is_staging = True
            return replace(batch, source=source.name, sender=sender) if source else batch
    return CopyBatch(is_early=is_early)


def _is_starting(tx: RunTransaction, sending: RunRow | None) -> bool:
    return sending is not None and tx.now < sending.started_at + _PATIENCE


def _hand_out(tx: RunTransaction, route: CopyRoute, disk: Disk) -> CopyBatch | None:
    while tasks := _fitting_one_batch(copy_tasks.queued(tx.session, route, _MOST_TASKS)):
        if route.peer_volume_id:
            batch = _from_a_peer(tx, route.peer_volume_id, tasks, disk)
        else:
            batch = _from_a_volume(tx, route, tasks, disk)
        if batch.orders:
            return batch
    return None


def _from_a_volume(tx: RunTransaction, route: CopyRoute, tasks: list[CopyTask], disk: Disk) -> CopyBatch:
    found = inventory.at_paths(tx.session, list(filter(None, route)), [task.path for task in tasks])
    rows: _Rows = {(row.volume_id, row.path): row for copies in found.values() for row in copies}
    fitting = _sort_out(tx, tasks, _still_valid(tx, tasks, rows), disk)
    return CopyBatch(_as_orders(tx, fitting, rows))


def _from_a_peer(tx: RunTransaction, peer_volume_id: int, tasks: list[CopyTask], disk: Disk) -> CopyBatch:
    source, url, orders = from_peers.orders_for(tx, peer_volume_id, tasks)
    fitting = _sort_out(tx, tasks, [task for task in tasks if task.id in orders], disk)
    copy_tasks.save(tx.session, [_handed(tx, task, None) for task in fitting])
    return CopyBatch([orders[task.id] for task in fitting], source, url=url)


def _sort_out(tx: RunTransaction, tasks: list[CopyTask], valid: list[CopyTask], disk: Disk) -> list[CopyTask]:
    """Drops those that no longer hold, fails those without room, and returns the rest."""
    fitting, crowded_out = _by_room(tx, valid, disk)
    copy_tasks.remove(tx.session, sorted({task.id for task in tasks} - {task.id for task in valid}), CopyState.QUEUED)
    copy_tasks.save(tx.session, [failed(task, _NO_ROOM, tx.now) for task in crowded_out])
    tx.volume.file_revision += len(fitting) < len(tasks)
    tx.volume.outdated |= bool(crowded_out)
    return fitting


def failed(task: CopyTask, message: str, now: int) -> CopyTask:
    return task._replace(state=CopyState.FAILED, failures=task.failures + 1, message=message[:500], updated_at=now)


def _fitting_one_batch(tasks: list[CopyTask]) -> list[CopyTask]:
    size = length = listed = 0
    for count, task in enumerate(tasks):
        size += task.length
        length += 3 * len(task.path)
        listed += task.objects if task.peer_volume_id else 0
        if count and (size > _MOST_BYTES or length > PATH_BUDGET or listed > MOST_FOLDER_FILES):
            return tasks[:count]
    return tasks


def _still_valid(tx: RunTransaction, tasks: list[CopyTask], rows: _Rows) -> list[CopyTask]:
    terms = Terms(tx.snapshot, tx.policy, tx.reach, tx.now)
    evicted = replication.evictions(tx.session, tx.policy.id, [task.path for task in tasks])
    holds = {hold.id for hold in tx.holds} if any(task.hold_id for task in tasks) else set()

    def is_valid(task: CopyTask) -> bool:
        own, source = (rows.get((each, task.path)) for each in (task.volume_id, task.source_id))
        if (own and own.revision, source and source.revision) != (task.own_revision, task.source_revision):
            return False
        if source and (source.damage or (task.path in evicted and evicted[task.path].includes(source.lineage))):
            return False
        row = source or own
        is_its_lots = row is not None and tx.snapshot.tree.holder(row.item.path, tx.now, until_emptied=True) == task.lot
        return is_its_lots and task.terms == terms.of(task.lot) and (task.hold_id is None or task.hold_id in holds)

    return list(filter(is_valid, tasks))


def _by_room(tx: RunTransaction, tasks: Sequence[CopyTask], disk: Disk) -> tuple[list[CopyTask], list[CopyTask]]:
    """Those that leave the volume below its high marks, by its figures of now, and the others."""
    volume = tx.volume
    file_bytes = volume.file_bytes + copy_tasks.growth_since(tx.session, volume.id, volume.scan_started_at).bytes
    fill = tx.snapshot.fill(volume.name, volume.disk.after_report(disk) if volume.disk else disk, file_bytes)
    room = fill.room_below(Need(fill.high - 1, fill.inodes_high - 1))
    fitting: list[CopyTask] = []
    others: list[CopyTask] = []
    for task in tasks:
        fits = task.bytes <= max(room.bytes, 0) and task.objects <= max(room.inodes, 0)
        (fitting if fits else others).append(task)
        room = Need(room.bytes - task.bytes, room.inodes - task.objects) if fits else room
    return fitting, others


def _handed(tx: RunTransaction, task: CopyTask, version: str | None) -> CopyTask:
    return task._replace(state=CopyState.COPYING, run_id=tx.run.id, version=version, updated_at=tx.now)


def _as_orders(tx: RunTransaction, tasks: list[CopyTask], rows: _Rows) -> list[CopyOrder]:
    orders = []
    handed = []
    for task in tasks:
        own, source = (rows.get((each, task.path)) for each in (task.volume_id, task.source_id))
        handed.append(_handed(tx, task, str(source.lineage) if source else None))
        stage = STAGES.get(Purpose(task.purpose))
        orders.append(CopyOrder(task.id, task.lot, source.item if source else None, own.item if own else None, stage))
    copy_tasks.save(tx.session, handed)
    return orders
