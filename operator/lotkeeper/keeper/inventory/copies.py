"""Works out from the inventory which files have copies on several volumes, and which of those are spare."""

from collections.abc import Iterator

from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.protocol import FindSpares, bucket_of
from lotkeeper.store import inventory
from lotkeeper.store.models import VolumeRow


def find_spares(tx: RunTransaction, request: FindSpares) -> list[str]:
    return sorted(spare_among(tx, request.paths))


def spare_among(tx: RunTransaction, paths: list[str]) -> set[str]:
    """Those of which a copy that is as long, and no less complete, was seen elsewhere since this run began."""
    volume_ids = [tx.volume.id, *(row.id for row in tx.fresh_volumes)]
    copies = inventory.copies(tx.session, volume_ids, {path: bucket_of(path) for path in paths})
    here = {copy.path: copy for copy in copies if copy.volume_id == tx.volume.id}
    sparse = tx.snapshot.policy.volumes.layout == "XRootD"
    return {
        copy.path
        for copy in copies
        if (own := here.get(copy.path)) and copy is not own and copy.length == own.length
        if not (sparse and copy.bytes < own.bytes)
        if None in (own.checksum, copy.checksum) or own.checksum == copy.checksum
    }


def _unique_lots(tx: RunTransaction) -> set[str]:
    enabled = tx.snapshot.policy.inventory.enabled
    return {lot.name for lot in tx.snapshot.accepted.lots if lot.counts_unique} if enabled else set()


def _copies_by_lot(tx: RunTransaction, others: list[VolumeRow]) -> Iterator[tuple[str, dict[int, int]]]:
    if others and (lots := _unique_lots(tx)):
        for path, sizes in inventory.by_path(tx.session, [tx.volume.id, *(row.id for row in others)]):
            if (lot := tx.snapshot.tree.holder(path, tx.at, until_emptied=True)) in lots:
                yield lot, sizes


def further_copies(tx: RunTransaction) -> dict[str, Tally]:
    """For each Unique lot, what the other volumes' counts have beyond one copy of the files that are not here."""
    tallies: dict[str, Tally] = {}
    for lot, sizes in _copies_by_lot(tx, tx.fresh_volumes):
        others = sorted(size for volume_id, size in sizes.items() if volume_id != tx.volume.id)
        further = others if tx.volume.id in sizes else others[:-1]
        tallies[lot] = tallies.get(lot, EMPTY).plus(Tally(sum(further), len(further)))
    return tallies


def count_duplicates(tx: RunTransaction) -> None:
    duplicates: dict[str, Tally] = {}
    for lot, sizes in _copies_by_lot(tx, tx.other_volumes):
        spare = Tally(sum(sizes.values()) - max(sizes.values()), len(sizes) - 1)
        duplicates[lot] = duplicates.get(lot, EMPTY).plus(spare)
    tx.policy.duplicates = duplicates
