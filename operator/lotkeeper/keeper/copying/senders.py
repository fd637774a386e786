"""Tells a sender what it may give, and to whom."""

from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.protocol import AskSendable, Item, Offer, OrderVoid, RunKind
from lotkeeper.store import copy_tasks, inventory, runs
from lotkeeper.store.models import RunRow


def _receivers(tx: RunTransaction) -> list[RunRow]:
    if tx.run.kind != RunKind.SEND:
        raise OrderVoid("only a sender may ask that")
    copying = (runs.in_slot(tx.session, lifecycle.slot_of(row, RunKind.COPY)) for row in tx.other_volumes)
    return list(filter(None, copying))


def note_offer(tx: RunTransaction, request: Offer) -> bool:
    routes = copy_tasks.routes(tx.session, [run.volume_id for run in _receivers(tx)])
    is_needed = any(route.source_id == tx.volume.id for route in routes)
    tx.run.sender = request.address if is_needed else None
    return is_needed


def give_sendable(tx: RunTransaction, request: AskSendable) -> dict[int, Item]:
    bearers = [run for run in _receivers(tx) if run.token_digest and run.token_digest == request.token_digest]
    tasks = [
        task for run in bearers for task in copy_tasks.handed_to(tx.session, run) if task.source_id == tx.volume.id
    ]
    rows = inventory.at_paths(tx.session, [tx.volume.id], [task.path for task in tasks])
    return {
        task.id: row.item for task in tasks for row in rows.get(task.path, ()) if row.revision == task.source_revision
    }
