"""Merges what a run found into the inventory, and works out which copies are spare."""

from collections.abc import Iterator

from lotkeeper.keeper.context import Context
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.protocol import CompareBuckets, FindSpares, Kind, Listed, MergeBuckets, TransferState, bucket_of
from lotkeeper.store import holds, inventory
from lotkeeper.store.inventory import Stored
from lotkeeper.store.models import VolumeRow

_UNKNOWN_DIGEST = -1


def compare_buckets(context: Context, request: CompareBuckets) -> list[int]:
    stored = inventory.digests(context.session, context.volume.id, request.first, len(request.digests))
    return [bucket for bucket, digest in enumerate(request.digests, request.first) if stored.get(bucket, 0) != digest]


def merge_buckets(context: Context, request: MergeBuckets) -> list[str]:
    session, volume_id = context.session, context.volume.id
    stored = inventory.in_buckets(session, volume_id, request.digests.keys())
    corrupt: list[str] = []
    validating = context.run.kind == Kind.VALIDATE
    if validating:
        findings = list(_findings(request.files, stored, vouched_checksums(context)))
        inventory.add_findings(session, context.run.id, findings)
        corrupt = [path for path, kind, _ in findings if kind == "corrupt"]
    # A validation changes nothing unless it repairs, apart from noting the checksums of files that are as listed.
    correcting = not validating or context.task.repair
    outdated, fresh = [], []
    for file in request.files:
        old = stored.pop(file.path, None)
        unchanged = old is not None and old[1:4] == file[2:5]
        if file.path in corrupt or (old and unchanged and file.checksum in (None, old.checksum)):
            continue  # a corrupt file's row keeps the right checksum, to show it up again if it stays
        if correcting or unchanged:
            fresh.append(file)
            outdated += [old.id] if old else []
    inventory.remove(session, outdated + ([old.id for old in stored.values()] if correcting else []))
    inventory.add(session, volume_id, fresh)
    if correcting:
        # A corrupt file's row was left as it is, so the next scan must look at its bucket again.
        unknown = dict.fromkeys(map(bucket_of, corrupt), _UNKNOWN_DIGEST)
        inventory.set_digests(session, volume_id, request.digests | unknown)
    return _replace_or_hand_back(context, corrupt) if context.task.repair else []


def _findings(
    files: list[Listed], stored: dict[str, Stored], vouched: dict[str, str]
) -> Iterator[tuple[str, str, str]]:
    for path in stored.keys() - {file.path for file in files}:
        yield path, "missing", "it is in the inventory, but not on the volume"
    for file in files:
        old = stored.get(file.path)
        is_as_listed = old is not None and (old.length, old.written_at) == (file.length, file.written)
        expected = vouched.get(file.path) or (old.checksum if old and is_as_listed else None)
        if _differ(file.checksum, expected):
            yield file.path, "corrupt", f"its checksum is {file.checksum}, and should be {expected}"
        elif old is None:
            yield file.path, "unknown", "it is on the volume, but not in the inventory"
        elif old.length != file.length:
            yield file.path, "resized", f"it has {file.length} bytes, and had {old.length}"
        elif not is_as_listed and _differ(file.checksum, old.checksum):
            yield file.path, "rewritten", "it was written since its checksum was noted"


def _differ(found: str | None, expected: str | None) -> bool:
    """Checksums by different algorithms say nothing."""
    return bool(found and expected and found != expected and found.partition(":")[0] == expected.partition(":")[0])


def vouched_checksums(context: Context) -> dict[str, str]:
    done = holds.transfers(context.session, context.policy.id, context.now, [TransferState.DONE])
    return {transfer.path: transfer.checksum for transfer, _ in done if transfer.checksum}


def _replace_or_hand_back(context: Context, corrupt: list[str]) -> list[str]:
    """A file that a pin or lock fetched is fetched again. The others are the run's to remove."""
    removable = set(corrupt)
    for transfer, _ in holds.transfers(context.session, context.policy.id, context.now) if corrupt else ():
        if (
            transfer.path in corrupt
            and transfer.volume_id == context.volume.id
            and transfer.source
            and transfer.checksum
        ):
            transfer.state, transfer.bytes_done = TransferState.QUEUED, 0
            removable.discard(transfer.path)
    return sorted(removable)


def forget(context: Context, paths: list[str]) -> None:
    buckets = {path: bucket_of(path) for path in paths}
    inventory.remove(
        context.session, [row.id for row in inventory.copies(context.session, [context.volume.id], buckets)]
    )
    inventory.set_digests(context.session, context.volume.id, dict.fromkeys(buckets.values(), _UNKNOWN_DIGEST))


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
