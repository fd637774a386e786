"""Gives a run its order, and takes in what it counted and did."""

from dataclasses import asdict, replace

from lotkeeper.keeper import inventory, runs
from lotkeeper.keeper.context import Context
from lotkeeper.keeper.reports import Estimate
from lotkeeper.keeper.transfers import OPEN_STATES
from lotkeeper.lots.times import HOUR, SECOND
from lotkeeper.lots.usage import add_up
from lotkeeper.protocol import (
    VERSION,
    Counted,
    Finish,
    GetOrder,
    Kind,
    Order,
    OrderVoid,
    Outcome,
    Progress,
    TransferState,
    adapter,
)
from lotkeeper.store import holds, usage
from lotkeeper.store.models import FillSample, RunState, VolumeRow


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
        checksums=inventory.vouched_checksums(context) if context.task.checksums else {},
        lots_digest=context.lots_digest,
        exact=len(view.volumes) > 1 and context.task.shards == 1,
        wait=0 if run.kind == Kind.FETCH else max(volume.deleting_until - context.now, 0),
        fetched=[(transfer.id, hold.id, hold.path) for transfer, hold in done if transfer.volume_id == volume.id],
    )


def note_progress(context: Context, progress: Progress) -> None:
    context.run.activity = progress.activity


def note_census(context: Context, counted: Counted) -> None:
    run, volume, shards = context.run, context.volume, context.task.shards
    parts = [counted]
    if shards > 1:
        run.shards = run.shards | {str(counted.shard): adapter(Counted).dump_python(counted)}
        if len(run.shards) < shards:
            return
        parts = [adapter(Counted).validate_python(part) for part in run.shards.values()]
    if _is_supposition(context):
        return
    before = context.view.fill(volume.name, volume.disk, volume.file_bytes).used if volume.disk else None
    elapsed = context.now - volume.scanned_at
    _record(context, parts)
    fill = context.view.fill(volume.name, volume.disk, volume.file_bytes)
    if before is not None and elapsed >= SECOND:
        volume.bytes_per_hour = (fill.used - before) * HOUR // elapsed
    volume.scan_started_at, volume.scan_duration = _judged_at(context), context.now - run.ordered_at
    volume.counted_from = run.ordered_at if _is_exact(context, counted) else 0
    volume.top_owner = list(counted.owner)
    _note_holds(context, parts)
    _note_troubles(volume, parts)
    if not any(fill.need(draining=(True, True))):
        volume.draining, volume.shortfall = [False, False], ""


def _is_exact(context: Context, counted: Counted) -> bool:
    """Whether other volumes may be purged by this count, and by the inventory as the run has left it."""
    run, inventoried = context.run, context.view.policy.inventory.enabled
    only_compared = inventoried and run.kind == Kind.VALIDATE and not context.task.repair
    return bool(counted.count.parts) and run.policy_digest == context.view.digest and not only_compared


def _note_holds(context: Context, parts: list[Counted]) -> None:
    volume, found = context.volume, parts[0].holds  # every shard follows all the links
    volume.holds_through = context.run.holds_through
    volume.held = [[list(ids), size] for part in parts for ids, size in part.held]
    volume.unheld = {str(hold): told for hold, told in found.unheld.items()}
    usage.keep_linked(context.session, volume.id, [list(target) for target in found.linked])
    if found.missing:
        holds.fetch_again(context.session, volume.id, found.missing)


def _note_troubles(volume: VolumeRow, parts: list[Counted]) -> None:
    unreadable, worst = sum(part.unreadable for part in parts), max(parts, key=lambda part: part.unreadable)
    told = f"{unreadable} folders of {volume.name} could not be read, such as {worst.unreadable_example}"
    volume.unreadable, volume.unreadable_reason = told if unreadable else "", worst.unreadable_reason
    volume.orphans_kept = list(next(filter(None, (part.orphans_kept for part in parts)), ()))


def _judged_at(context: Context) -> int:
    return context.run.ordered_at if context.task.at is None else context.task.at


def _is_supposition(context: Context) -> bool:
    """On a cluster, a plan for another time must not pass for the present usage."""
    return context.task.at is not None and context.task.dry_run


def _record(context: Context, parts: list[Counted]) -> None:
    session, volume, now = context.session, context.volume, context.now
    lots = add_up(*(part.lots for part in parts))
    file_bytes = sum(tally.bytes for tally in lots.values())
    estimate = Estimate(volume, usage.of_volume(session, volume.id))
    estimate.absorb(usage.reports(session, volume.id, volume.scanned_at))
    drift = file_bytes - estimate.file_bytes if estimate.reported_at else None
    usage.replace(session, volume.id, lots, now)
    disk = context.measured(parts[-1].disk, file_bytes, sum(part.inodes for part in parts))
    volume.disk, volume.file_bytes, volume.scanned_at, volume.outdated = list(disk), file_bytes, now, False
    usage.keep_count(session, volume.id, parts[0].count.parts)
    volume.emptied = dict(set.intersection(*(set(part.emptied.items()) for part in parts)))
    fill = context.view.fill(volume.name, volume.disk, file_bytes)
    levels = {"used": fill.used, "capacity": fill.capacity, "high": fill.high, "low": fill.low}
    session.add(FillSample(volume_id=volume.id, time=now, drift=drift, **levels))
    inventory.count_duplicates(context)


def finish(context: Context, finish: Finish) -> None:
    run, outcome = context.run, finish.outcome
    if run.protocol != VERSION:  # its figures are not those that this release goes by
        outcome = Outcome(outcome.taken, interrupted=True, message=runs.OTHER_RELEASE)
        runs.end(context.session, run, context.volume, outcome, context.now)
        return
    if not (outcome.fault or outcome.interrupted) and context.task.shards > max(len(run.shards), 1):
        return
    if finish.after and context.is_current:
        _record(context, [finish.after])
        if not outcome.interrupted and not context.task.evict_path:
            _conclude_purge(context, outcome)
    if run.kind == Kind.PURGE and context.volume.orphans_kept and not outcome.message:
        _, outcome.message = context.volume.orphans_kept
    context.volume.outdated |= run.kind == Kind.FETCH
    runs.end(context.session, run, context.volume, outcome, context.now)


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
