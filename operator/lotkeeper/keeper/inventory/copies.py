"""Works out from the inventory which files have copies on several volumes, and which of those are spare."""

from collections.abc import Iterator

from lotkeeper.keeper import records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.paths import is_entry_folder
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.protocol import FindSpares, bucket_of
from lotkeeper.store import inventory, mirror, runs
from lotkeeper.store.database import Database, Session
from lotkeeper.store.models import FileRow, VolumeRow


def find_spares(tx: RunTransaction, request: FindSpares) -> list[str]:
    return sorted(spare_among(tx, request.paths))


def spare_among(tx: RunTransaction, paths: list[str]) -> set[str]:
    """Those of which a copy that is as long, and no less complete, was seen elsewhere since this run began."""
    deleting = {run.volume_id for run in runs.unfinished(tx.session, tx.policy.id) if run.batch > run.settled_batch}
    volume_ids = [tx.volume.id, *(row.id for row in tx.fresh_volumes if row.id not in deleting)]
    copies = inventory.copies(tx.session, volume_ids, {path: bucket_of(path) for path in paths})
    here = {copy.path: copy for copy in copies if copy.volume_id == tx.volume.id and not copy.entry}
    entries = [copy.path for copy in copies if copy.volume_id == tx.volume.id and copy.entry]
    entries += filter(is_entry_folder, paths)
    sparse = tx.snapshot.policy.volumes.layout == "XRootD"
    elsewhere = [copy for copy in copies if copy.volume_id != tx.volume.id and copy.path in here]
    spares = {copy.path for copy in elsewhere if _is_as_good(copy, here[copy.path], may_be_sparse=sparse)}
    return spares | _spare_entries(tx, volume_ids, entries) if entries else spares


def _spare_entries(tx: RunTransaction, volume_ids: list[int], entries: list[str]) -> set[str]:
    """Those of which one other volume has every file."""
    having_all: dict[str, set[int]] = {}
    for copies in inventory.copies_in_entries(tx.session, volume_ids, entries):
        for own in copies:
            if own.volume_id == tx.volume.id and own.entry:
                good = {c.volume_id for c in copies if c is not own and _is_as_good(c, own, may_be_sparse=False)}
                having_all[own.entry] = having_all.get(own.entry, good) & good
    return {entry for entry, volumes in having_all.items() if volumes}


def _is_as_good(copy: FileRow, own: FileRow, *, may_be_sparse: bool) -> bool:
    if copy.length != own.length or (may_be_sparse and copy.bytes < own.bytes):
        return False
    return None in (own.checksum, copy.checksum) or own.checksum == copy.checksum


def unique_lots(snapshot: Snapshot) -> set[str]:
    """Those whose copies can be told apart: that takes the inventory, and more than one volume."""
    if not snapshot.policy.inventory.enabled or len(snapshot.volumes) < 2:
        return set()
    return {lot.name for lot in snapshot.accepted.lots if lot.counts_unique}


def _copies_by_lot(
    session: Session, snapshot: Snapshot, volumes: list[VolumeRow], at: int
) -> Iterator[tuple[str, dict[int, int]]]:
    """For each file of a Unique lot: that lot, and the file's bytes on each volume. It reads the whole inventory."""
    if len(volumes) > 1 and (lots := unique_lots(snapshot)):
        for path, sizes in inventory.by_path(session, [row.id for row in volumes]):
            if (lot := snapshot.tree.holder(path, at, until_emptied=True)) in lots:
                yield lot, sizes


def further_copies(tx: RunTransaction) -> dict[str, Tally]:
    """For each Unique lot, what the other volumes' counts have beyond one copy of the files that are not here."""
    tallies: dict[str, Tally] = {}
    for lot, sizes in _copies_by_lot(tx.session, tx.snapshot, [tx.volume, *tx.fresh_volumes], tx.at):
        others = sorted(size for volume_id, size in sizes.items() if volume_id != tx.volume.id)
        further = others if tx.volume.id in sizes else others[:-1]
        tallies[lot] = tallies.get(lot, EMPTY).plus(Tally(sum(further), len(further)))
    return tallies


def count_duplicates(database: Database, snapshot: Snapshot, now: int) -> dict[str, Tally]:
    """For each Unique lot, its copies beyond the first. Status shows them, and no deletion goes by them."""
    duplicates: dict[str, Tally] = {}
    if not unique_lots(snapshot):
        return duplicates
    with database.read() as session:
        policy = mirror.find_policy(session, snapshot.namespace, snapshot.name)
        volumes = records.current_volumes(session, snapshot, policy.id) if policy else []
        for lot, sizes in _copies_by_lot(session, snapshot, volumes, now):
            spare = Tally(sum(sizes.values()) - max(sizes.values()), len(sizes) - 1)
            duplicates[lot] = duplicates.get(lot, EMPTY).plus(spare)
    return duplicates
