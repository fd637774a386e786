"""The part of a batch's check that is about copies: which files must stay for the sake of those, and what follows."""

from collections.abc import Mapping

from lotkeeper.keeper.inventory import spares
from lotkeeper.keeper.inventory.lineage import shared_lineages
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.transaction import RunTransaction, is_for_room
from lotkeeper.lots.paths import is_unfinished
from lotkeeper.lots.stages import BY_NAME, Stage
from lotkeeper.protocol import BatchFile, RunKind
from lotkeeper.store import copy_tasks, replication, runs
from lotkeeper.store.models import Purpose

STAGES = {Purpose.EVICTION: Stage.EVICTED, Purpose.REPAIR: Stage.CORRUPT, Purpose.UPDATE: Stage.SUPERSEDED}

Files = Mapping[int, BatchFile]  # by their positions in the batch


def needed(tx: RunTransaction, files: Files) -> list[int]:
    if tx.run.kind == RunKind.COPY:
        return _not_ordered(tx, files)
    return sorted({*_not_spare(tx, files), *_not_archived(tx, files)})


def _further_files(file: BatchFile) -> tuple[str, ...]:
    """Return its other names and its journals. An entry's companions can be fetched again, and are not copied."""
    return file.other_names if file.entry_kind or file.blob_of else (*file.other_names, *file.companions)


def _not_spare(tx: RunTransaction, files: Files) -> list[int]:
    """A file with further names is never spare, since those may be on no other volume."""
    picked = {file.path: position for position, file in files.items() if file.stage is Stage.SPARE}
    alone = [path for path, position in picked.items() if not _further_files(files[position])]
    return [picked[path] for path in picked.keys() - spares.spare_among(tx, alone)] if picked else []


def _not_archived(tx: RunTransaction, files: Files) -> list[int]:
    """In the archive itself, that is all of them."""
    if not any(lot.archive for lot in tx.snapshot.accepted.with_copies):
        return []
    by_lot: dict[str, dict[str, int]] = {}
    for position, file in files.items():
        for name in () if file.stage in BY_NAME else (file.path, *_further_files(file)):
            lot = tx.snapshot.tree[tx.protection.place_of(name).lot]
            if lot.archive and not is_unfinished(name):
                by_lot.setdefault(lot.name, {})[name] = position
    return [
        names[name]
        for lot, names in by_lot.items()
        for name in names.keys() - spares.archived_among(tx, tx.snapshot.tree[lot], list(names))
    ]


def _not_ordered(tx: RunTransaction, files: Files) -> list[int]:
    """A copy run takes only the version that its task was planned for. An entry's blobs follow it."""
    tasks = {task.path: task for task in copy_tasks.handed_to(tx.session, tx.run)}
    items = spares.items_at(tx.session, [tx.volume.id], [file.path for file in files.values()])

    def is_ordered(file: BatchFile) -> bool:
        for row in items.get(file.path, ()):
            if (task := tasks.get(row.path)) and task.own_revision == row.revision and task.lot == file.lot:
                return STAGES.get(Purpose(task.purpose)) is file.stage and not file.other_names
        return False

    return [position for position, file in files.items() if not file.blob_of and not is_ordered(file)]


def must_wait(tx: RunTransaction) -> bool:
    """A purge goes by counts, and what a copy run took meanwhile would still be in them."""
    if tx.run.kind != RunKind.COPY:
        return False
    started = (run for run in runs.unfinished(tx.session, tx.policy.id) if run.slot and is_for_room(run))
    return any(not run.task.dry_run and not lifecycle.is_stuck(run, tx.now) for run in started)


def note_evictions(tx: RunTransaction, files: Files) -> None:
    """Before they go, so that no copy of those versions is ever taken to restore them."""
    if tx.task.is_everywhere and tx.snapshot.compares_copies:
        paths = [file.path for file in files.values() if not file.blob_of and tx.snapshot.tree[file.lot].copies]
        rows = [row for found in spares.items_at(tx.session, [tx.volume.id], paths).values() for row in found]
        replication.add_evictions(tx.session, tx.policy.id, shared_lineages(tx, rows))
