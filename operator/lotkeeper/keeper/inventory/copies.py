"""Works out from the inventory which files have copies on several volumes, and which of those are spare."""

from collections.abc import Iterator

from lotkeeper.keeper.transaction import Context
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.protocol import FindSpares, bucket_of
from lotkeeper.store import inventory
from lotkeeper.store.models import VolumeRow


def find_spares(context: Context, request: FindSpares) -> list[str]:
    return sorted(spare_among(context, request.paths))


def spare_among(context: Context, paths: list[str]) -> set[str]:
    """Those of which a copy that is as long, and no less complete, was seen elsewhere since this run began."""
    volume_ids = [context.volume.id, *(row.id for row in context.fresh_volumes)]
    copies = inventory.copies(context.session, volume_ids, {path: bucket_of(path) for path in paths})
    here = {copy.path: copy for copy in copies if copy.volume_id == context.volume.id}
    sparse = context.view.policy.volumes.layout == "XRootD"
    return {
        copy.path
        for copy in copies
        if (own := here.get(copy.path)) and copy is not own and copy.length == own.length
        if not (sparse and copy.bytes < own.bytes)
        if None in (own.checksum, copy.checksum) or own.checksum == copy.checksum
    }


def _unique_lots(context: Context) -> set[str]:
    enabled = context.view.policy.inventory.enabled
    return {lot.name for lot in context.view.snapshot.lots if lot.counts_unique} if enabled else set()


def _copies_by_lot(context: Context, others: list[VolumeRow]) -> Iterator[tuple[str, dict[int, int]]]:
    if others and (lots := _unique_lots(context)):
        for path, sizes in inventory.by_path(context.session, [context.volume.id, *(row.id for row in others)]):
            if (lot := context.view.tree.holder(path, context.at, until_emptied=True)) in lots:
                yield lot, sizes


def further_copies(context: Context) -> dict[str, Tally]:
    """For each Unique lot, what the other volumes' counts have beyond one copy of the files that are not here."""
    tallies: dict[str, Tally] = {}
    for lot, sizes in _copies_by_lot(context, context.fresh_volumes):
        others = sorted(size for volume_id, size in sizes.items() if volume_id != context.volume.id)
        further = others if context.volume.id in sizes else others[:-1]
        tallies[lot] = tallies.get(lot, EMPTY).plus(Tally(sum(further), len(further)))
    return tallies


def count_duplicates(context: Context) -> None:
    duplicates: dict[str, Tally] = {}
    for lot, sizes in _copies_by_lot(context, context.other_volumes):
        spare = Tally(sum(sizes.values()) - max(sizes.values()), len(sizes) - 1)
        duplicates[lot] = duplicates.get(lot, EMPTY).plus(spare)
    context.policy.duplicates = {lot: list(tally) for lot, tally in duplicates.items()}
