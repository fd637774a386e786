"""Records the files that a dry run would delete, and bounds how many such lists are kept.

A policy with purge.dryRun repeats its dry run for as long as a volume is full. Lists that people asked for are
counted apart from those, so that the repeats cannot displace a plan that someone is reviewing.
"""

from lotkeeper.keeper.runs.batches import rows_to_record
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.protocol import NotePlanned, OrderVoid
from lotkeeper.store import plans
from lotkeeper.store.values import Trigger

LISTS_KEPT = 3  # For each volume, this many requested dry runs keep their files, and as many automatic ones.

# Locks wait while this transaction holds the policy's mutex, so a long list is removed over several batches.
_MAX_ROWS_DROPPED = 50_000


def note_planned(tx: RunTransaction, request: NotePlanned) -> None:
    """Record one batch of a dry run, and prune the volume's older lists. Repeating the request changes nothing."""
    if not tx.task.dry_run:
        raise OrderVoid(f"run {tx.run.id} is not a dry run, so it must have its batches confirmed")
    plans.write_batch(tx.session, tx.run.id, request.batch, tx.now, rows_to_record(tx, request.files))
    listed = plans.runs_with_files(tx.session, tx.volume.id)
    requested = [run_id for run_id, trigger in listed if trigger == Trigger.REQUEST]
    automatic = [run_id for run_id, trigger in listed if trigger != Trigger.REQUEST]
    outdated = {*requested[LISTS_KEPT:], *automatic[LISTS_KEPT:]} - {tx.run.id}
    plans.drop_files(tx.session, outdated, _MAX_ROWS_DROPPED)
