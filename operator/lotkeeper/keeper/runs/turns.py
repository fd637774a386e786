"""Gives one run of a policy at a time the turn to delete, and the figures to plan by."""

from dataclasses import replace

from lotkeeper.keeper import records
from lotkeeper.keeper.inventory import copies
from lotkeeper.keeper.runs.allowance import Allowance
from lotkeeper.keeper.runs.lifecycle import Trigger
from lotkeeper.keeper.transaction import Context
from lotkeeper.lots.counts import Count
from lotkeeper.lots.times import MINUTE
from lotkeeper.lots.usage import EMPTY, Tally, add_up
from lotkeeper.protocol import AskNeed, AskTurn, Kind, OrderVoid, Terms, Turn, adapter
from lotkeeper.store import runs, usage
from lotkeeper.store.models import RunRow, VolumeRow

_WAIT_FOR_SCANS = 2 * MINUTE


def check_order(context: Context) -> None:
    if pause := records.pause(context.view, context.policy, context.now):
        raise OrderVoid(pause.message)
    if context.run.policy_digest != context.view.digest:
        raise OrderVoid("the policy has changed since the plan")
    if context.view.policy.purge.dry_run:
        raise OrderVoid(records.DRY_RUN)


def give_turn(context: Context, request: AskTurn) -> Turn:
    policy, run = context.policy, context.run
    if not context.task.dry_run:
        check_order(context)
        if policy.turn_run not in (None, run.id) and _is_deleting(context, policy.turn_run):
            return Turn(granted=False)
    stale = [row for row in context.other_volumes if row not in context.fresh_volumes]
    if _goes_by_usage(context) and any(_worth_waiting_for(context, row) for row in stale):
        return Turn(granted=False)
    if not context.task.dry_run:
        policy.turn_run, context.volume.outdated = run.id, True
    lots = None if request.lots_digest == context.lots_digest else list(context.view.snapshot.lots)
    return Turn(True, context.lots_digest, context.at, lots, [] if lots is None else context.doubts)


def _goes_by_usage(context: Context) -> bool:
    return context.run.kind == Kind.PURGE and not context.task.evict_path


def _is_deleting(context: Context, run_id: int | None) -> bool:
    holder = context.session.get(RunRow, run_id)
    return holder is not None and (holder.finished_at is None or runs.is_in_batch(holder, context.now))


def _worth_waiting_for(context: Context, other: VolumeRow) -> bool:
    patience = _WAIT_FOR_SCANS + 2 * other.scan_duration * context.view.policy.scan.shards  # one pod must see it all
    return Trigger.SCHEDULE not in other.backoffs and context.now < context.run.started_at + patience


def give_terms(context: Context, request: AskNeed) -> Terms:
    volume, task = context.volume, context.task
    disk = context.measured(request.disk, request.file_bytes, request.inodes)
    fill = context.view.fill(volume.name, disk, request.file_bytes)
    if fill.doubt:
        raise OrderVoid(fill.doubt)
    if not task.dry_run:  # should this run be cut off, the next one goes on to the low mark
        volume.draining = list(_either(fill.pressure(), (volume.draining[0], volume.draining[1])))
    draining = _either(_either(task.draining, Allowance.of(context.run).draining), fill.pressure())
    allowance = _with_present_usage(context, Allowance(), request.count)
    allowance.need, allowance.draining = fill.need(min(request.incoming, task.incoming), draining), draining
    allowance.orphans = max(sum(weight.objects for part in request.count.parts.values() for weight in part) // 4, 2)
    allowance.is_planned_by = request.lots_digest == context.lots_digest
    allowance.store(context.run)
    return Terms(fill, allowance.need, allowance.elsewhere)


def _either(first: tuple[bool, bool], second: tuple[bool, bool]) -> tuple[bool, bool]:
    return first[0] or second[0], first[1] or second[1]


def present_allowance(context: Context, count: Count) -> Allowance:
    """The run's allowance, with its usage worked out anew if the lots or the other volumes' counts have changed."""
    allowance = Allowance.of(context.run)
    if _goes_by_usage(context) and allowance.basis != _basis(context):
        allowance = _with_present_usage(context, allowance, count)
        allowance.store(context.run)
    return allowance


def _basis(context: Context) -> str:
    return " ".join([context.lots_digest, *(f"{row.id}@{row.scanned_at}" for row in context.fresh_volumes)])


def _with_present_usage(context: Context, allowance: Allowance, count: Count) -> Allowance:
    here, elsewhere = count.by_lot(context.protection), _usage_elsewhere(context)
    return replace(allowance, here=here, elsewhere=elsewhere, basis=_basis(context), is_planned_by=False)


def _usage_elsewhere(context: Context) -> dict[str, Tally]:
    stored = (usage.count_of(context.session, row.id) for row in context.fresh_volumes)
    counts: list[Count] = [adapter(Count).validate_python({"parts": parts}) for parts in stored]
    elsewhere = add_up(*(count.by_lot(context.protection) for count in counts))
    for lot, further in copies.further_copies(context).items():
        elsewhere[lot] = elsewhere.get(lot, EMPTY).minus(further).at_least_zero()
    return elsewhere
