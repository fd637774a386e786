"""Gives a run its order, and takes in what it counted and did."""

from lotkeeper.keeper import inventory, records, runs
from lotkeeper.keeper.context import Context
from lotkeeper.keeper.reports import Estimate
from lotkeeper.keeper.transfers import OPEN_STATES
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.times import HOUR, SECOND
from lotkeeper.lots.usage import add_up
from lotkeeper.store import holds, usage
from lotkeeper.store.models import FillSample, RunState
from lotkeeper.volume.protocol import (
    VERSION,
    Counted,
    Finish,
    GetOrder,
    Kind,
    Order,
    OrderVoid,
    Outcome,
    Progress,
    adapter,
)


def give_order(context: Context, _: GetOrder) -> Order:
    session, view, run, policy_id = context.session, context.view, context.run, context.policy.id
    if view.barred:
        raise OrderVoid(view.barred)
    if not run.ordered_at:  # the first shard's order is the oldest
        run.state, run.ordered_at, run.policy_digest = RunState.RUNNING, context.now, view.digest
        run.holds_through = holds.last_id(session, policy_id)
    return Order(
        run=run.id,
        kind=Kind(run.kind),
        task=context.task,
        at=context.at,
        volume=context.volume.name,
        policy=view.spec,
        lots=list(view.snapshot.lots),
        claim_size=view.volumes[context.volume.name].size,
        holds=records.holds_in_force(session, policy_id, context.at),
        doubts=records.doubts(session, view, policy_id, context.now),
        checksums=inventory.vouched_checksums(context) if context.task.checksums else {},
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
    volume.holds_through = run.holds_through
    volume.held = [[list(ids), size] for part in parts for ids, size in part.held]
    volume.top_owner = list(counted.owner)
    unreadable, example = sum(part.unreadable for part in parts), max(part.unreadable_example for part in parts)
    volume.unreadable = (
        f"{unreadable} folders of {volume.name} could not be read, such as {example}" if unreadable else ""
    )
    if run.kind == Kind.PURGE and not context.task.dry_run and not context.task.evict_path and not fill.doubt:
        volume.draining = [now or still for now, still in zip(fill.pressure(), volume.draining, strict=True)]
    if not any(fill.need(draining=(True, True))):
        volume.draining, volume.shortfall = [False, False], ""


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
    context.volume.outdated |= run.kind == Kind.FETCH
    runs.end(context.session, run, context.volume, outcome, context.now)


def _conclude_purge(context: Context, outcome: Outcome) -> None:
    volume, (size, inodes) = context.volume, outcome.shortfall
    volume.draining = [False, False]
    if context.task.incoming:  # what room there can be is made; the fetch looks for itself
        for transfer, _ in holds.transfers(context.session, context.policy.id, context.now, OPEN_STATES):
            if transfer.volume_id == volume.id and transfer.room_asked_at <= context.run.created_at:
                transfer.room_needed = 0
    missing = " and ".join([round_size(size)] * bool(size) + [f"{inodes} inodes"] * bool(inodes))
    volume.shortfall = f"{volume.name} is {missing} short of its low mark: {outcome.holding}" if missing else ""
    if not outcome.fault:
        # By now even the last file written before that time was old enough to go.
        volume.reclaimed_through = _judged_at(context) - context.view.policy.purge.min_age
