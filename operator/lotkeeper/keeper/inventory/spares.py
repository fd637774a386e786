"""Whether a file may go because other volumes hold it: as a spare copy, or as one that is archived.

It relies only on a copy that a scan has seen since the purge began, on a marked volume, with the same checksum, and
that no confirmed batch may still take. A batch that would take that copy later finds this one gone in its turn.
"""

from collections.abc import Iterable, Mapping

from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.model import Lot
from lotkeeper.protocol import Archived, FindArchived, FindSpares
from lotkeeper.store import copy_tasks, inventory, replication, runs
from lotkeeper.store.database import Session
from lotkeeper.store.inventory import Stored
from lotkeeper.store.models import CopyState

_ARCHIVE_REASONS = ("ArchiveFull", "ArchiveAway", "CopyFailed", "Conflict", "Corrupt")


def items_at(session: Session, volume_ids: list[int], paths: Iterable[str]) -> Mapping[str, list[Stored]]:
    """The rows of files and whole entries, by the paths that a purge knows them by."""
    rows = inventory.at_paths(session, volume_ids, paths)
    files = (row for found in rows.values() for row in found if not row.is_item)
    as_entries = [f"{row.path}/" for row in files if row.entry == row.path]
    rows |= inventory.at_paths(session, volume_ids, as_entries)
    items: dict[str, list[Stored]] = {}
    for row in (row for found in rows.values() for row in found if row.is_item):
        items.setdefault(row.entry or row.path, []).append(row)
    return items


def _with_held_copies(tx: RunTransaction, paths: Iterable[str]) -> dict[str, tuple[Stored, list[Stored]]]:
    """By path: its row here, and those of the copies that it could rely on."""
    session = tx.session
    ids = [row.id for row in tx.fresh_volumes]
    if not tx.snapshot.policy.inventory.enabled:
        return {}
    if tx.snapshot.policy.volumes.layout != "XRootD":
        ids = [each for each in ids if {each, tx.volume.id} <= tx.reach.usable]
    unsettled = [run for run in runs.unfinished(session, tx.policy.id) if run.batch > run.settled_batch]
    busy = runs.paths_in_batches(session, {*unsettled, *runs.with_open_batches(session, tx.policy.id, tx.now)})
    busy |= {(task.volume_id, task.path) for task in copy_tasks.on_volumes(session, ids, [CopyState.COPYING])}
    found = {}
    for path, rows in items_at(session, [tx.volume.id, *ids], paths).items():
        for own in (row for row in rows if row.volume_id == tx.volume.id):
            free = (row for row in rows if busy.isdisjoint([(row.volume_id, path), (row.volume_id, row.path)]))
            found[path] = own, [row for row in free if row is not own and not row.damage]
    return found


def _is_as_good(copy: Stored, own: Stored, *, is_xrootd: bool) -> bool:
    """XRootD fetches its files anew, so there one will do that is as long, and has as many of its blocks."""
    if is_xrootd:
        is_alike = None in (own.checksum, copy.checksum) or own.checksum == copy.checksum
        return copy.length == own.length and copy.bytes >= own.bytes and is_alike
    return own.sha256 is not None and own.sha256 == copy.sha256


def find_spares(tx: RunTransaction, request: FindSpares) -> list[str]:
    return sorted(spare_among(tx, request.paths))


def spare_among(tx: RunTransaction, paths: list[str]) -> set[str]:
    is_xrootd = tx.snapshot.policy.volumes.layout == "XRootD"
    needs: dict[str, tuple[frozenset[int], int]] = {}
    spares = set()
    for path, (own, others) in _with_held_copies(tx, paths).items():
        lot = tx.snapshot.tree[tx.protection.place_of(path).lot]
        if lot.name not in needs:
            needs[lot.name] = tx.reach.selected(lot), tx.reach.required(lot)
        selected, required = needs[lot.name]
        if sum(row.volume_id in selected and _is_as_good(row, own, is_xrootd=is_xrootd) for row in others) >= required:
            spares.add(path)
    return spares


def find_archived(tx: RunTransaction, request: FindArchived) -> Archived:
    lot = tx.snapshot.tree.lots.get(request.lot, Lot(request.lot))
    return Archived(sorted(archived_among(tx, lot, request.paths)), _obstacle(tx, lot))


def archived_among(tx: RunTransaction, lot: Lot, paths: list[str]) -> set[str]:
    """Those of which the lot's archive has the same version, or a later one."""
    archive = tx.reach.ids.get(lot.archive)
    return {
        path
        for path, (own, others) in _with_held_copies(tx, paths).items()
        for row in others
        if row.volume_id == archive and (_is_as_good(row, own, is_xrootd=False) or row.lineage.supersedes(own.lineage))
    }


def _obstacle(tx: RunTransaction, lot: Lot) -> str:
    archive = tx.reach.ids.get(lot.archive)
    if tx.snapshot.policy.no_copies:
        return tx.snapshot.policy.no_copies
    if archive is None:
        return "the policy has no such volume"
    if archive in tx.reach.away or archive not in {row.id for row in tx.fresh_volumes}:
        return "it is out of reach"
    report = replication.reports(tx.session, tx.policy.id, [lot.name]).get(lot.name)
    details = (each.detail for each in (report.examples if report else ()) if each.reason in _ARCHIVE_REASONS)
    return next(details, "they are still to be copied")
