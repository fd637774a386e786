"""Merges what a run found into the inventory, and notes what a validation finds wrong."""

from collections.abc import Iterator

from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.paths import is_entry_folder
from lotkeeper.protocol import CompareBuckets, Listed, MergeBuckets, RunKind, TransferState, bucket_of
from lotkeeper.store import holds, inventory
from lotkeeper.store.inventory import Discrepancy, Stored

_UNKNOWN_DIGEST = -1


def compare_buckets(tx: RunTransaction, request: CompareBuckets) -> list[int]:
    stored = inventory.digests(tx.session, tx.volume.id)
    return [bucket for bucket, digest in enumerate(request.digests) if stored.get(bucket, 0) != digest]


def merge_buckets(tx: RunTransaction, request: MergeBuckets) -> list[str]:
    session = tx.session
    volume_id = tx.volume.id
    stored = inventory.in_buckets(session, volume_id, request.digests.keys())
    corrupt: set[str] = set()
    validating = tx.run.kind == RunKind.VALIDATE
    if validating:
        # Asked for anew each time: a pin that has ended since the order must not make a file corrupt.
        vouched = holds.checksums(session, tx.policy.id, tx.now) if tx.task.checksums else {}
        findings = list(_findings(request.files, stored, vouched))
        inventory.add_findings(session, tx.run.id, findings)
        corrupt = {finding.path for finding in findings if finding.kind == "corrupt"}
    # A validation changes nothing unless it repairs, apart from noting the checksums of files that are as listed.
    correcting = not validating or tx.task.repair
    outdated = []
    fresh = []
    for file in request.files:
        old = stored.pop(file.path, None)
        unchanged = old is not None and _is_unchanged(old, file)
        if file.path in corrupt or (old and unchanged and file.checksum in (None, old.checksum)):
            continue  # a corrupt file's row keeps the right checksum, to show it up again if it stays
        if correcting or unchanged:
            fresh.append(file)
            if old:
                outdated.append(old.id)
    inventory.remove(session, outdated + ([old.id for old in stored.values()] if correcting else []))
    inventory.add(session, volume_id, fresh)
    if correcting:
        # A corrupt file's row was left as it is, so the next scan must look at its bucket again.
        unknown = dict.fromkeys(map(bucket_of, corrupt), _UNKNOWN_DIGEST)
        inventory.set_digests(session, volume_id, request.digests | unknown)
    return _replace_or_hand_back(tx, corrupt) if tx.task.repair else []


def _is_unchanged(old: Stored, file: Listed) -> bool:
    return (old.length, old.bytes, old.written_at, old.entry) == (file.length, file.size, file.written, file.entry)


def _findings(files: list[Listed], stored: dict[str, Stored], vouched: dict[str, str]) -> Iterator[Discrepancy]:
    for path in stored.keys() - {file.path for file in files}:
        yield Discrepancy(path, "missing", "it is in the inventory, but not on the volume")
    for file in files:
        old = stored.get(file.path)
        is_as_listed = old is not None and (old.length, old.written_at) == (file.length, file.written)
        expected = vouched.get(file.path) or (old.checksum if old and is_as_listed else None)
        if _differ(file.checksum, expected):
            yield Discrepancy(file.path, "corrupt", f"its checksum is {file.checksum}, and should be {expected}")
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


def _replace_or_hand_back(tx: RunTransaction, corrupt: set[str]) -> list[str]:
    """A file that a pin or lock fetched is fetched again. The others are the run's to remove."""
    if not corrupt:
        return []
    removable = set(corrupt)
    for transfer, _ in holds.transfers(tx.session, tx.policy.id, tx.now):
        can_fetch_again = transfer.volume_id == tx.volume.id and transfer.source and transfer.checksum
        if transfer.path in corrupt and can_fetch_again:
            transfer.state = TransferState.QUEUED
            transfer.bytes_done = 0
            removable.discard(transfer.path)
    return sorted(removable)


def forget(tx: RunTransaction, paths: list[str]) -> None:
    buckets = {path: bucket_of(path) for path in paths}
    inventory.remove(tx.session, [row.id for row in inventory.copies(tx.session, [tx.volume.id], buckets)])
    folders = list(filter(is_entry_folder, paths))
    thinned = inventory.remove_folders(tx.session, tx.volume.id, folders) if folders else set()
    inventory.set_digests(tx.session, tx.volume.id, dict.fromkeys(thinned.union(buckets.values()), _UNKNOWN_DIGEST))
