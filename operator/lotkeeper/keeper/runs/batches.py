"""Confirms each batch of files before a run deletes it.

The guarantee: when a file's batch was confirmed, nothing protected the file and its lot owed it, by the lots, pins and
locks of that moment. And no lock or pin is granted on a file that a confirmed batch may still take. It holds because:

- A run plans by the lots that it was last sent, and each file is judged again here. What has become protected, or is
  no longer owed, is struck out and the rest goes ahead, so no change to a lot can stall a purge.
- A replica that may have missed a change answers no Job (api/app.py), and a batch waits for a change to its lots that
  is still to be judged.
- This runs under the policy's mutex, as the granting of holds does, and the batch is on record before the run hears
  the verdict. So of a batch and a hold, the later sees the earlier. A later hold waits until the batch is over.
- A batch is over when the run settles it, or at its deadline. The run stops deleting BATCH_SECONDS after it asked, by
  its own clock, and the deadline here is that long after the answer, plus a margin for a slow unlink.
- Volumes delete side by side, but each batch is taken off its volume's count here, before the run hears the verdict
  (keeper/runs/elsewhere.py). So two volumes never take the same overage. Nor do they take each other's last copy: a
  file in a batch that is not settled is no copy that makes another spare (keeper/inventory/spares.py).
- What a lot's archive lacks stays, and a copy run takes only what its tasks name (needed_copies.py).
- An entry is judged as one file, with all that protects a path in it. Its blobs follow in later batches.
- Plain sums must explain the batch too (audit.py), or the run ends.

A Lot that is accepted after a confirmation does not stop that batch. Whether each file is still the one that was
confirmed is for the run to check (volume/purging/delete.py).
"""

from lotkeeper.keeper.inventory import merge
from lotkeeper.keeper.runs import elsewhere, goals, lifecycle, needed_copies, turns
from lotkeeper.keeper.runs.allowance import Allowance
from lotkeeper.keeper.runs.audit import unexplained
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.protection import Protection
from lotkeeper.lots.stages import BY_NAME, Stage
from lotkeeper.lots.times import SECOND
from lotkeeper.protocol import BATCH_SECONDS, BatchFile, Confirm, OrderVoid, Outcome, RunKind, Settle, Verdict
from lotkeeper.store import runs
from lotkeeper.store.batch_files import RecordedFile

_BATCH_MARGIN = 10 * SECOND


def confirm(tx: RunTransaction, request: Confirm) -> Verdict:
    run = tx.run
    snapshot = tx.snapshot
    goals.check_order(tx)
    if request.batch <= run.settled_batch:
        raise OrderVoid("that batch is over")
    if unjudged := snapshot.unsettled & {file.lot for file in request.files}:
        return Verdict(unjudged=min(unjudged))
    if needed_copies.must_wait(tx):
        return Verdict(is_early=True)
    allowance = goals.present_allowance(tx, request)
    protection = tx.protection
    files = dict(enumerate(request.files))
    outdated = _take_out(files, [at for at, file in files.items() if _is_anothers(protection, file)])
    refused = _take_out(files, [at for at, file in files.items() if _is_protected(protection, file)])
    refused += _take_out(files, needed_copies.needed(tx, files))
    if not allowance.is_planned_by:
        outdated += _take_out(files, _not_owed(tx, allowance, files))
    if cause := unexplained(tx, allowance, list(files.values())):
        message = f"the run was stopped before it took {cause}; please report this as a bug, with the Job's log"
        lifecycle.end(tx.session, run, tx.volume, Outcome(fault="Unexplained", message=message), tx.now)
        return Verdict(stop=message)
    open_batch(tx, request.batch, list(files.values()))
    needed_copies.note_evictions(tx, files)
    elsewhere.take_off_own_count(tx, request, set(files))
    turns.end_turn(tx)
    tx.volume.outdated = True
    tx.volume.deleting_until = run.batch_deadline
    return Verdict(sorted(refused), sorted(outdated), tx.holds)


def _take_out(files: dict[int, BatchFile], positions: list[int]) -> list[int]:
    for position in positions:
        del files[position]
    return positions


def _is_anothers(protection: Protection, file: BatchFile) -> bool:
    """A blob follows its entry, in whichever lot it lies."""
    return not file.blob_of and protection.place_of(file.path).lot != file.lot


def _is_protected(protection: Protection, file: BatchFile) -> bool:
    return any(protection.objection(name, file.written, file.changed) for name in file.names)


def _not_owed(tx: RunTransaction, allowance: Allowance, files: dict[int, BatchFile]) -> list[int]:
    """Goes through the picks as the planner would have, under the present lots and figures."""
    overages = Overages(tx.snapshot.tree, tx.at, tx.volume.name, allowance.here, allowance.elsewhere)
    positions = []
    for position, file in files.items():
        if file.blob_of:
            continue
        others = [tx.protection.place_of(name).lot for name in file.other_names]
        entry_files = file.objects if file.entry_kind else None
        is_owed = overages.owes(file.stage, file.lot) and overages.fits(
            file.stage, file.lot, file.size, entry_files, file.overshoot
        )
        if is_owed and all(overages.may_lose_link(file.stage, other, file.lot) for other in others):
            overages.remove(file.lot, file.size, file.objects, spare=file.stage is Stage.SPARE)
        else:
            positions.append(position)
    return positions


def open_batch(tx: RunTransaction, batch: int, files: list[BatchFile]) -> None:
    run = tx.run
    run.batch = batch
    run.batch_confirmed_at = tx.now
    run.batch_holds_through = max((hold.id for hold in tx.holds), default=0)
    run.batch_deadline = tx.now + BATCH_SECONDS * SECOND + _BATCH_MARGIN
    runs.write_batch(tx.session, run, tx.now, rows_to_record(tx, files))


def rows_to_record(tx: RunTransaction, files: list[BatchFile]) -> list[RecordedFile]:
    """Return a row for each file or entry, and for each hard link and companion that goes with one."""
    place_of = tx.protection.place_of
    rows = [(file.path, file.lot, file.stage, file.size, file.objects, file.entry_kind) for file in files]
    rows += [(name, place_of(name).lot, Stage.HARD_LINK, 0, 1, "") for file in files for name in file.other_names]
    rows += [(name, file.lot, Stage.ENTRY_PART, 0, 0, "") for file in files for name in file.companions]
    return rows


def settle(tx: RunTransaction, request: Settle) -> None:
    session = tx.session
    run = tx.run
    volume = tx.volume
    if request.batch != run.batch or run.settled_batch == run.batch:
        return
    runs.strike_from_batch(session, run, request.spared)
    run.settled_batch = run.batch
    if run.kind == RunKind.FETCH:
        return
    if volume.deleting_until == run.batch_deadline:  # else a later run has had a batch since
        volume.deleting_until = max([min(tx.now, run.batch_deadline), *_other_deadlines(tx)])
    allowance = Allowance.of(run)
    with_free_copies = {lot.name for lot in tx.snapshot.accepted.with_spares if lot.has_free_copies}
    for lot, stages in runs.taken_by(session, run, first_batch=run.batch).items():
        for stage, (size, objects) in stages.items():
            # What goes by name may be a further hard link, which is no object.
            counted = 0 if stage in (*BY_NAME, Stage.HARD_LINK) else objects
            allowance.spend(lot, Stage(stage), size, counted, has_free_copies=lot in with_free_copies)
    allowance.store(run)
    if tx.snapshot.policy.inventory.enabled:
        merge.forget(tx, runs.batch_paths(session, run))


def _other_deadlines(tx: RunTransaction) -> list[int]:
    """Of the volume's open batches. A copy run has its own beside those of a purge, or of a run that was cut off."""
    others = (run for run in runs.with_open_batches(tx.session, tx.policy.id, tx.now) if run is not tx.run)
    return [run.batch_deadline for run in others if run.volume_id == tx.volume.id and run.kind != RunKind.FETCH]
