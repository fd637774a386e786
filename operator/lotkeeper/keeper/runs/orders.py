"""Gives a run its order, and takes in how it ended."""

from dataclasses import asdict, replace

from lotkeeper.keeper.inventory import merge
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.runs.scans import record_usage
from lotkeeper.keeper.runs.transfers import OPEN_STATES
from lotkeeper.keeper.transaction import Context
from lotkeeper.protocol import (
    VERSION,
    Finish,
    GetOrder,
    Kind,
    Order,
    OrderVoid,
    Outcome,
    Progress,
    TransferState,
)
from lotkeeper.store import holds
from lotkeeper.store.models import RunState


def give_order(context: Context, _: GetOrder) -> Order:
    session, view, run, volume = context.session, context.view, context.run, context.volume
    if view.barred:
        raise OrderVoid(view.barred)
    if not run.ordered_at:  # the first shard's order is the oldest
        run.state, run.ordered_at, run.policy_digest = RunState.RUNNING, context.now, view.digest
        run.holds_through = holds.last_id(session, context.policy.id)
        if run.kind == Kind.PURGE and view.policy.purge.dry_run:  # it may have been set since the run was made
            context.task = replace(context.task, dry_run=True)
            run.task = asdict(context.task)
    done = holds.transfers(session, context.policy.id, context.now, [TransferState.DONE])
    return Order(
        run=run.id,
        kind=Kind(run.kind),
        task=context.task,
        at=context.at,
        now=context.now,
        volume=volume.name,
        policy=view.spec,
        lots=list(view.snapshot.lots),
        claim_size=view.volumes[volume.name].size,
        holds=context.holds,
        doubts=context.doubts,
        checksums=merge.vouched_checksums(context) if context.task.checksums else {},
        lots_digest=context.lots_digest,
        exact=len(view.volumes) > 1 and context.task.shards == 1,
        wait=0 if run.kind == Kind.FETCH else max(volume.deleting_until - context.now, 0),
        fetched=[(transfer.id, hold.id, hold.path) for transfer, hold in done if transfer.volume_id == volume.id],
    )


def note_progress(context: Context, progress: Progress) -> None:
    context.run.activity = progress.activity


def finish(context: Context, finish: Finish) -> None:
    run, outcome = context.run, finish.outcome
    if run.protocol != VERSION:  # its figures are not those that this release goes by
        outcome = Outcome(outcome.taken, interrupted=True, message=lifecycle.OTHER_RELEASE)
        lifecycle.end(context.session, run, context.volume, outcome, context.now)
        return
    if not (outcome.fault or outcome.interrupted) and context.task.shards > max(len(run.shards), 1):
        return
    if finish.after and context.is_current:
        record_usage(context, [finish.after])
        if not outcome.interrupted and not context.task.evict_path:
            _conclude_purge(context, outcome)
    if run.kind == Kind.PURGE and context.volume.orphans_kept and not outcome.message:
        _, outcome.message = context.volume.orphans_kept
    context.volume.outdated |= run.kind == Kind.FETCH
    lifecycle.end(context.session, run, context.volume, outcome, context.now)


def _conclude_purge(context: Context, outcome: Outcome) -> None:
    volume = context.volume
    volume.draining = [False, False]
    if context.task.incoming:  # what room there can be is made; the fetch looks for itself
        for transfer, _ in holds.transfers(context.session, context.policy.id, context.now, OPEN_STATES):
            if transfer.volume_id == volume.id and transfer.room_asked_at <= context.run.created_at:
                transfer.room_needed = 0
    told = f"{volume.name} is {outcome.shortfall} short of its low mark: {outcome.holding}"
    volume.shortfall = told if any(outcome.shortfall) else ""
    # Only a scan can tell freed space that has not shown from what was written during the purge.
    fill = context.view.fill(volume.name, volume.disk, volume.file_bytes)
    volume.outdated = fill.awaits_release and bool(outcome.taken)
    if not outcome.message and not any(outcome.shortfall):
        outcome.message = fill.remark()
