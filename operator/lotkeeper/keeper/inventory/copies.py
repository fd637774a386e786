"""Works out from the inventory which copies count against no quota."""

from collections.abc import Iterable, Iterator

from lotkeeper.keeper import records
from lotkeeper.keeper.reach import Reach
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.store import inventory, mirror
from lotkeeper.store.database import Database, Session


def lots_with_free_copies(snapshot: Snapshot) -> set[str]:
    """Those whose copies can be told apart: that takes the inventory, and more than one volume."""
    if not snapshot.policy.inventory.enabled or len(snapshot.volumes) < 2:
        return set()
    return {lot.name for lot in snapshot.accepted.with_spares if lot.has_free_copies}


def _copies_by_lot(
    session: Session, snapshot: Snapshot, reach: Reach, volume_ids: Iterable[int], at: int
) -> Iterator[tuple[str, int, dict[int, int]]]:
    """For each file of a lot with free copies: that lot, how many count, and the file's bytes on each volume.

    It reads the whole inventory.
    """
    lots = {name: snapshot.tree[name] for name in lots_with_free_copies(snapshot)}
    required = {name: reach.required(lot) for name, lot in lots.items()}
    if len(ids := list(volume_ids)) > 1 and lots:
        for path, sizes in inventory.by_path(session, ids):
            if (lot := snapshot.tree.holder(path, at, until_emptied=True)) in lots:
                sizes.pop(reach.ids.get(lots[lot].archive, 0), None)
                yield lot, required[lot], sizes


def further_copies(tx: RunTransaction) -> dict[str, Tally]:
    """For each such lot, what the other volumes' counts have beyond the copies that count. One here always does."""
    tallies: dict[str, Tally] = {}
    ids = [row.id for row in (tx.volume, *tx.fresh_volumes)]
    for lot, required, sizes in _copies_by_lot(tx.session, tx.snapshot, tx.reach, ids, tx.at):
        others = sorted((size for volume_id, size in sizes.items() if volume_id != tx.volume.id), reverse=True)
        further = others[required - (tx.volume.id in sizes) :]
        tallies[lot] = tallies.get(lot, EMPTY).plus(Tally(sum(further), len(further)))
    return tallies


def free_copies(session: Session, snapshot: Snapshot, reach: Reach, ids: Iterable[int], now: int) -> dict[str, Tally]:
    """By lot, among those volumes."""
    free: dict[str, Tally] = {}
    for lot, required, sizes in _copies_by_lot(session, snapshot, reach, ids, now):
        further = sorted(sizes.values(), reverse=True)[required:]
        free[lot] = free.get(lot, EMPTY).plus(Tally(sum(further), len(further)))
    return free


def count_duplicates(database: Database, snapshot: Snapshot, now: int) -> dict[str, Tally]:
    """The free copies on all volumes. Status shows the usage without them, and no deletion goes by that."""
    if not lots_with_free_copies(snapshot):
        return {}
    with database.read() as session:
        policy = mirror.find_policy(session, snapshot.namespace, snapshot.name)
        reach = Reach(snapshot, records.current_volumes(session, snapshot, policy.id) if policy else [])
        return free_copies(session, snapshot, reach, reach.volumes, now)
