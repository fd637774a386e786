"""Merges what a run found into the inventory."""

from lotkeeper.keeper.inventory import validation
from lotkeeper.keeper.inventory.lineage import shared_lineages
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.paths import is_entry_folder
from lotkeeper.protocol import SHA256, CompareBuckets, Identify, Listed, MergeBuckets, RunKind, bucket_of
from lotkeeper.store import changes, copy_tasks, inventory, replication
from lotkeeper.store.inventory import NewRow, Stored


def note_marker(tx: RunTransaction, request: Identify) -> None:
    """Under another marker, these are other files, whatever their names and dates."""
    volume = tx.volume
    if volume.marker and volume.marker != request.marker:
        inventory.clear(tx.session, volume.id)
        copy_tasks.clear(tx.session, volume.id)
        volume.file_revision += 1
        # What is written here from now on does not descend from what was, so that gets a number that is no volume's.
        replication.rename_writer(tx.session, tx.policy.id, volume.id, -(volume.id << 32) - volume.file_revision)
        volume.is_listed = False
        volume.outdated = True
        volume.counted_from = 0
    volume.marker = request.marker


def compare_buckets(tx: RunTransaction, request: CompareBuckets) -> list[int]:
    stored = inventory.digests(tx.session, tx.volume.id)
    return [bucket for bucket, digest in enumerate(request.digests) if stored.get(bucket, 0) != digest]


def merge_buckets(tx: RunTransaction, request: MergeBuckets) -> list[str]:
    session = tx.session
    volume_id = tx.volume.id
    stored = inventory.in_buckets(session, volume_id, request.digests.keys())
    files = request.files
    # What a copy run has told since the walk began is later than what the walk saw.
    if copied := copy_tasks.done_since(session, volume_id, tx.run.ordered_at):
        stored = {path: row for path, row in stored.items() if path not in copied}
        files = [file for file in files if file.path not in copied]
    validating = tx.run.kind == RunKind.VALIDATE
    corrupt = validation.note_findings(tx, files, stored) if validating else set()
    # A validation changes nothing unless it repairs, apart from noting the checksums of files that are as listed.
    correcting = not validating or tx.task.repair
    new: list[Listed] = []
    changed: list[tuple[Stored, Listed]] = []
    for file in files:
        if (old := stored.pop(file.path, None)) is None:
            if correcting and file.path not in corrupt:
                new.append(file)
        elif file.path in corrupt:
            continue  # its row keeps the right checksum, to show it up again if it stays
        elif _is_unchanged(old, file):
            if file.checksum and (file.checksum != old.checksum or old.damage):
                changed.append((old, file))
        elif correcting:
            changed.append((old, file))
    _replace_rows(tx, new, changed, list(stored.values()) if correcting else [])
    if correcting:
        # Where a row was left as it is, the next scan must look at its bucket again.
        unknown = request.digests.keys() & map(bucket_of, corrupt | copied)
        inventory.set_digests(session, volume_id, request.digests | dict.fromkeys(unknown, inventory.UNKNOWN_DIGEST))
    return validation.replace_or_hand_back(tx, corrupt) if tx.task.repair else []


def _has_same_content(old: Stored, file: Listed) -> bool:
    return (old.length, old.written_at) == (file.length, file.written) and old.stamp in (None, file.stamp)


def _is_unchanged(old: Stored, file: Listed) -> bool:
    return _has_same_content(old, file) and (old.bytes, old.entry) == (file.size, file.entry)


def _replace_rows(
    tx: RunTransaction, new: list[Listed], changed: list[tuple[Stored, Listed]], gone: list[Stored]
) -> None:
    if not (new or changed or gone):
        return
    volume = tx.volume
    revision = volume.file_revision = volume.file_revision + 1
    lineages = shared_lineages(tx, [old for old, file in changed if not _has_same_content(old, file)])
    rows = [NewRow(file, revision) for file in new]
    for old, file in changed:
        if _has_same_content(old, file):
            damage = 0 if file.checksum else old.damage
            is_better = file.checksum and (not old.sha256 or file.checksum.startswith(SHA256))
            checksum = file.checksum if is_better else old.checksum
            rows.append(NewRow(file._replace(checksum=checksum), old.revision, old.version, damage))
        else:
            version = lineages[old.path].rewritten(volume.id, revision, file.written)
            rows.append(NewRow(file, revision, str(version) if len(version.writes) > 1 else None))
    inventory.remove(tx.session, [old.id for old, _ in changed] + [old.id for old in gone])
    inventory.add(tx.session, volume.id, rows)
    buckets = [*(row.file.bucket for row in rows), *(bucket_of(old.path) for old in gone)]
    changes.note(tx.session, volume, buckets, tx.now)


def forget(tx: RunTransaction, paths: list[str]) -> None:
    """Of files and entries that are gone."""
    session = tx.session
    volume = tx.volume
    rows = [row for found in inventory.at_paths(session, [volume.id], paths).values() for row in found]
    as_entries = [f"{row.path}/" for row in rows if row.entry == row.path and not row.is_item]
    rows += [row for found in inventory.at_paths(session, [volume.id], as_entries).values() for row in found]
    inventory.remove(session, [row.id for row in rows])
    folders = list(filter(is_entry_folder, paths))
    thinned = inventory.remove_folders(session, volume.id, folders) if folders else set()
    buckets = thinned.union(map(bucket_of, [*paths, *as_entries]))
    inventory.forget_digests(session, volume.id, buckets)
    changes.note(session, volume, buckets, tx.now)
    volume.file_revision += 1
