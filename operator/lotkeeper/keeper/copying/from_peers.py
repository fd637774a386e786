"""Makes orders of the tasks that fetch from a peer's volume, as far as they still hold."""

from collections.abc import Sequence
from typing import NamedTuple

from lotkeeper.keeper import records
from lotkeeper.keeper.peer_volumes import known_volumes
from lotkeeper.keeper.runs.terms import Terms
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.protocol import SHA256, CopyOrder, Item, PeerFile
from lotkeeper.store import absent_files, inventory, peers
from lotkeeper.store.copy_tasks import CopyTask


class PeerOrders(NamedTuple):
    source: str
    url: str
    orders: dict[int, CopyOrder]  # by the id of each task that still holds


def orders_for(tx: RunTransaction, peer_volume_id: int, tasks: Sequence[CopyTask]) -> PeerOrders:
    session = tx.session
    volume = known_volumes(session, tx.snapshot, records.require(session, tx.snapshot)).get(peer_volume_id)
    if not volume or not volume.url or volume.is_away or not volume.row.is_up:
        return PeerOrders("", "", {})
    paths = [task.path for task in tasks]
    offered = {copy.file.path: copy.file for copy in peers.at_paths(session, [peer_volume_id], paths)}
    present = inventory.at_paths(session, tx.reach.volumes, paths)
    in_entries = absent_files.files_of(session, peer_volume_id, [path for path in offered if path.endswith("/")])
    terms = Terms(tx.snapshot, tx.policy, tx.reach, tx.now)
    orders = {}
    for task in tasks:
        file = offered.get(task.path)
        if not file or task.path in present or (file.length, file.written_at) != (task.length, task.source_revision):
            continue
        parts = in_entries.get(task.path, [file])
        is_whole = (len(parts), sum(part.length for part in parts)) == (task.objects, task.length)
        if is_whole and tx.protection.place_of(task.path).lot == task.lot and task.terms == terms.of(task.lot):
            files = tuple(_item(part, tx.now) for part in parts)
            orders[task.id] = CopyOrder(task.id, task.lot, _item(file, tx.now), None, files=files)
    return PeerOrders(str(volume), volume.url, orders)


def _item(file: PeerFile, now: int) -> Item:
    """A date ahead would keep it from purges as young."""
    checksum = file.checksum if file.checksum and file.checksum.startswith(SHA256) else None
    return Item(file.path, file.length, min(max(file.written_at, 0), now), None, file.entry_files, checksum)
