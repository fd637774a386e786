"""What a purge knows of the policy's other volumes, and how it has them counted anew."""

from lotkeeper.keeper.inventory import copies
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.transaction import RunTransaction, is_fresh_for
from lotkeeper.lots.counts import Count
from lotkeeper.lots.times import MINUTE
from lotkeeper.lots.tree import reach
from lotkeeper.lots.usage import EMPTY, Tally, add_up, charged
from lotkeeper.protocol import AwaitCounts, Confirm, Elsewhere, RunKind
from lotkeeper.store import runs, usage
from lotkeeper.store.models import VolumeRow
from lotkeeper.store.values import Trigger

_WAIT_FOR_SCANS = 2 * MINUTE


def basis(tx: RunTransaction) -> str:
    """Changes with anything that `certain` comes from. Empty where there is no other volume."""
    counts = [f"{row.id}@{row.count_revision}" for row in tx.fresh_volumes]
    return " ".join([tx.lots_digest, *counts]) if tx.other_volumes else ""


def certain(tx: RunTransaction) -> dict[str, Tally]:
    ids = [row.id for row in tx.fresh_volumes]
    by_volume = usage.counts_by_lot(tx.session, ids, tx.lots_digest) if ids else {}
    for volume_id in set(ids) - by_volume.keys():
        by_volume[volume_id] = usage.count_of(tx.session, volume_id).by_lot(tx.protection)
        usage.keep_count_by_lot(tx.session, volume_id, tx.lots_digest, by_volume[volume_id])
    lots = _added_up(tx, by_volume)
    for lot, further in copies.further_copies(tx).items():
        lots[lot] = lots.get(lot, EMPTY).minus(further).at_least_zero()
    return lots


def _added_up(tx: RunTransaction, by_volume: dict[int, dict[str, Tally]]) -> dict[str, Tally]:
    return add_up(*(charged(tx.snapshot.tree, tx.reach.volumes[each].name, lots) for each, lots in by_volume.items()))


def with_old_figures(tx: RunTransaction, certain_lots: dict[str, Tally]) -> Elsewhere:
    """A lot with free copies has none, since they do not say which of its files are those."""
    if not (stale := _stale_volumes(tx)):
        return Elsewhere(certain_lots)
    with_free = copies.lots_with_free_copies(tx.snapshot)
    old = _added_up(tx, usage.of_volumes(tx.session, [row.id for row in stale]))
    return Elsewhere(certain_lots, {lot: old[lot] for lot in old.keys() - with_free}, has_old_figures=True)


def take_off_own_count(tx: RunTransaction, request: Confirm, positions: set[int]) -> None:
    """The files at these positions are confirmed, so from now on no other volume's purge counts them."""
    if not tx.goes_by_usage:  # what goes by name may leave its bytes to another lot
        tx.volume.counted_from = 0
    elif tx.volume.counted_from:
        count = Count(dict(request.count.parts))
        for file in (request.files[position] for position in positions):
            left = request.handing_on.get(file.path, EMPTY)
            count.remove(file.path, file.size + left.bytes, file.objects + left.objects)
        usage.keep_count(tx.session, tx.volume, count)


def await_counts(tx: RunTransaction, request: AwaitCounts) -> bool:
    """The scheduler starts a scan of each volume that a run awaits."""
    run = tx.run
    if tx.policy.turn_run == run.id:
        tx.policy.turn_run = None
    if not run.awaited:
        run.awaited = [row.id for row in _bearing_on(tx, request.lots)]
        run.awaited_since = tx.now
    awaited = [row for row in _stale_volumes(tx) if row.id in run.awaited]
    if any(_is_worth_waiting_for(tx, row) for row in awaited):
        return False
    run.awaited = []
    return True


def _stale_volumes(tx: RunTransaction) -> list[VolumeRow]:
    return [row for row in tx.other_volumes if not is_fresh_for(tx.run, row)]


def _bearing_on(tx: RunTransaction, lots: list[str] | None) -> list[VolumeRow]:
    """A lot's overage depends on its descendants, and on all that shares an object limit with it."""
    if lots is None:
        return _stale_volumes(tx)
    tree = tx.snapshot.tree
    known = [lot for lot in lots if lot in tree.lots]
    limiting = [above for lot in known for above in tree.lineage(lot) if tree[above].quota.objects is not None]
    family = set(reach([*known, *limiting], tree.children))
    archives = {tree[lot].archive for lot in known}
    return [
        row
        for row in _stale_volumes(tx)
        if not row.scanned_at or row.name in archives or not family.isdisjoint(usage.of_volume(tx.session, row.id))
    ]


def _is_worth_waiting_for(tx: RunTransaction, other: VolumeRow) -> bool:
    patience = _WAIT_FOR_SCANS + 2 * other.scan_duration
    if Trigger.SCHEDULE in other.backoffs or other.fault == "NodeLost" or tx.now >= tx.run.awaited_since + patience:
        return False
    its_run = runs.in_slot(tx.session, lifecycle.slot_of(other, RunKind.SCAN))
    return not (its_run and lifecycle.is_stuck(its_run, tx.now))
