"""Gives one run of a policy at a time the turn to delete, and the figures to plan by."""

from dataclasses import replace

from lotkeeper.keeper import records
from lotkeeper.keeper.inventory import copies
from lotkeeper.keeper.runs.allowance import Allowance
from lotkeeper.keeper.runs.lifecycle import WAITING_FOR_A_NODE, Trigger, slot_of
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.counts import Count
from lotkeeper.lots.times import MINUTE, SECOND
from lotkeeper.lots.usage import EMPTY, Tally, add_up
from lotkeeper.protocol import AskNeed, AskTurn, Confirm, OrderVoid, PurgeGoal, RunKind, Turn
from lotkeeper.store import runs, usage
from lotkeeper.store.models import RunRow, VolumeRow

_WAIT_FOR_SCANS = 2 * MINUTE
# A run tells of its progress every 2 s. Kubernetes takes about a minute to notice that a node is gone.
_WAIT_FOR_SILENT_RUNS = 40 * SECOND


def check_order(tx: RunTransaction) -> None:
    if pause := records.pause(tx.snapshot, tx.policy, tx.now):
        raise OrderVoid(pause.message)
    if tx.run.policy_digest != tx.snapshot.digest:
        raise OrderVoid("the policy has changed since the plan")
    if tx.snapshot.policy.purge.dry_run:
        raise OrderVoid(records.DRY_RUN)


def give_turn(tx: RunTransaction, request: AskTurn) -> Turn:
    policy = tx.policy
    run = tx.run
    if not tx.task.dry_run:
        check_order(tx)
        if policy.turn_run not in (None, run.id) and _is_deleting(tx, policy.turn_run):
            return Turn(granted=False)
    stale = [row for row in tx.other_volumes if row not in tx.fresh_volumes]
    if _goes_by_usage(tx) and any(_worth_waiting_for(tx, row) for row in stale):
        return Turn(granted=False)
    if not tx.task.dry_run:
        policy.turn_run = run.id
        tx.volume.outdated = True
    lots = None if request.lots_digest == tx.lots_digest else list(tx.snapshot.accepted.lots)
    return Turn(True, tx.lots_digest, tx.at, lots, [] if lots is None else tx.in_grace)


def _goes_by_usage(tx: RunTransaction) -> bool:
    return tx.run.kind == RunKind.PURGE and not tx.task.evict_path


def _is_deleting(tx: RunTransaction, run_id: int | None) -> bool:
    holder = tx.session.get(RunRow, run_id)
    if holder is None:
        return False
    return runs.is_in_batch(holder, tx.now) or (holder.finished_at is None and not _is_stuck(holder, tx.now))


def _is_stuck(run: RunRow, now: int) -> bool:
    return run.activity == WAITING_FOR_A_NODE or now > run.heard_at + _WAIT_FOR_SILENT_RUNS


def _worth_waiting_for(tx: RunTransaction, other: VolumeRow) -> bool:
    patience = _WAIT_FOR_SCANS + 2 * other.scan_duration * tx.snapshot.policy.scan.shards  # one pod must see it all
    if Trigger.SCHEDULE in other.backoffs or other.fault == "NodeLost" or tx.now >= tx.run.started_at + patience:
        return False
    its_run = runs.in_slot(tx.session, slot_of(other, RunKind.SCAN))
    return not (its_run and _is_stuck(its_run, tx.now))


def give_goal(tx: RunTransaction, request: AskNeed) -> PurgeGoal:
    volume = tx.volume
    task = tx.task
    disk = tx.measured(request.disk, request.file_bytes, request.inodes)
    fill = tx.snapshot.fill(volume.name, disk, request.file_bytes)
    if fill.problem:
        raise OrderVoid(fill.problem)
    if not task.dry_run:  # should this run be cut off, the next one goes on to the low mark
        volume.draining = volume.draining.either(fill.pressure())
    draining = task.draining.either(Allowance.of(tx.run).draining).either(fill.pressure())
    allowance = _with_present_usage(tx, Allowance(), request.count)
    allowance.need = fill.need(min(request.incoming, task.incoming), draining)
    allowance.draining = draining
    allowance.orphans = max(sum(weight.objects for part in request.count.parts.values() for weight in part) // 4, 2)
    allowance.is_planned_by = request.lots_digest == tx.lots_digest
    allowance.store(tx.run)
    return PurgeGoal(fill, allowance.need, allowance.elsewhere)


def present_allowance(tx: RunTransaction, request: Confirm) -> Allowance:
    """The run's allowance, with its usage worked out anew if the lots or a volume's count have changed."""
    allowance = Allowance.of(tx.run)
    if _goes_by_usage(tx) and (allowance.basis != _basis(tx) or request.has_handed_on):
        allowance = _with_present_usage(tx, allowance, request.count)
        allowance.store(tx.run)
    return allowance


def _basis(tx: RunTransaction) -> str:
    return " ".join([tx.lots_digest, *(f"{row.id}@{row.scanned_at}" for row in tx.fresh_volumes)])


def _with_present_usage(tx: RunTransaction, allowance: Allowance, count: Count) -> Allowance:
    here = count.by_lot(tx.protection)
    elsewhere = _usage_elsewhere(tx)
    return replace(allowance, here=here, elsewhere=elsewhere, basis=_basis(tx), is_planned_by=False)


def _usage_elsewhere(tx: RunTransaction) -> dict[str, Tally]:
    counts = [usage.count_of(tx.session, row.id) for row in tx.fresh_volumes]
    elsewhere = add_up(*(count.by_lot(tx.protection) for count in counts))
    for lot, further in copies.further_copies(tx).items():
        elsewhere[lot] = elsewhere.get(lot, EMPTY).minus(further).at_least_zero()
    return elsewhere
