"""Notes what a validation finds wrong, and says what a repair is to do about it."""

from collections.abc import Iterator

from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.protocol import Listed, TransferState, bucket_of
from lotkeeper.store import changes, holds, inventory
from lotkeeper.store.inventory import Discrepancy, Stored
from lotkeeper.store.models import Damage, FileRow


def note_findings(tx: RunTransaction, files: list[Listed], stored: dict[str, Stored]) -> set[str]:
    """Returns the paths of the corrupt files and entries."""
    # Asked for anew each time: a pin that has ended since the order must not make a file corrupt.
    vouched = holds.checksums(tx.session, tx.policy.id, tx.now) if tx.task.checksums else {}
    findings = list(_findings(files, stored, vouched))
    inventory.add_findings(tx.session, tx.run.id, findings)
    corrupt = {finding.path for finding in findings if finding.kind == "corrupt"}
    found = Damage.TO_REPAIR if tx.task.repair else Damage.CORRUPT
    if damaged := {stored[path].id: int(max(found, stored[path].damage)) for path in corrupt & stored.keys()}:
        inventory.amend(tx.session, FileRow.damage, damaged)
        changes.note(tx.session, tx.volume, map(bucket_of, corrupt), tx.now)
        tx.volume.file_revision += 1
    return corrupt


def _findings(files: list[Listed], stored: dict[str, Stored], vouched: dict[str, str]) -> Iterator[Discrepancy]:
    """Of a whole entry it tells only that it is corrupt. The rest shows in its files."""
    for path in stored.keys() - {file.path for file in files}:
        if stored[path].entry_files is None:
            yield Discrepancy(path, "missing", "it is in the inventory, but not on the volume")
    for file in files:
        old = stored.get(file.path)
        is_as_listed = old is not None and (old.length, old.written_at) == (file.length, file.written)
        is_as_listed &= old is not None and old.stamp in (None, file.stamp)
        expected = vouched.get(file.path) or (old.checksum if old and is_as_listed else None)
        if _differ(file.checksum, expected):
            yield Discrepancy(file.path, "corrupt", f"its checksum is {file.checksum}, and should be {expected}")
        elif file.entry_files is not None:
            continue
        elif old is None:
            yield Discrepancy(file.path, "unknown", "it is on the volume, but not in the inventory")
        elif old.length != file.length:
            yield Discrepancy(file.path, "resized", f"it has {file.length} bytes, and had {old.length}")
        elif not is_as_listed and _differ(file.checksum, old.checksum):
            yield Discrepancy(file.path, "rewritten", "it was written since its checksum was noted")


def _differ(found: str | None, expected: str | None) -> bool:
    """Checksums by different algorithms say nothing."""
    if not found or not expected:
        return False
    algorithm, _, _ = expected.partition(":")
    return found != expected and found.startswith(f"{algorithm}:")


def replace_or_hand_back(tx: RunTransaction, corrupt: set[str]) -> list[str]:
    """A file that a pin or lock fetched is fetched again, and one of a lot with copies is left to the next review.

    The others are the run's to remove.
    """
    if not corrupt:
        return []
    tree = tx.snapshot.tree
    rows = inventory.at_paths(tx.session, [tx.volume.id], corrupt)
    homes = {path: rows[path][0].entry or path if path in rows else path for path in corrupt if path[-1] != "/"}
    removable = {path for path, home in homes.items() if not tree[tx.protection.place_of(home).lot].copies}
    for transfer, _ in holds.transfers(tx.session, tx.policy.id, tx.now):
        can_fetch_again = transfer.volume_id == tx.volume.id and transfer.source and transfer.checksum
        if transfer.path in corrupt and can_fetch_again:
            transfer.state = TransferState.QUEUED
            transfer.bytes_done = 0
            removable.discard(transfer.path)
    return sorted(removable)
