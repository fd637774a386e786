"""Gives a purge the lots and the figures to plan by, and keeps its allowance in step with them."""

from lotkeeper.keeper import records
from lotkeeper.keeper.reach import twins
from lotkeeper.keeper.runs import elsewhere, release_trials
from lotkeeper.keeper.runs.allowance import Allowance
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.fill import Need
from lotkeeper.protocol import AskLots, AskNeed, AskUses, Confirm, LastUse, OrderVoid, PresentLots, PurgeGoal
from lotkeeper.store import uses


def check_order(tx: RunTransaction) -> None:
    if pause := records.pause(tx.snapshot, tx.policy, tx.now):
        raise OrderVoid(pause.message)
    if twin := twins(tx.snapshot, [tx.volume, *tx.other_volumes]).get(tx.volume.name):
        raise OrderVoid(twin)
    if tx.run.policy_digest != tx.snapshot.digest:
        raise OrderVoid("the policy has changed since the plan")
    if tx.snapshot.policy.purge.dry_run:
        raise OrderVoid(records.DRY_RUN)


def give_lots(tx: RunTransaction, request: AskLots) -> PresentLots:
    if not tx.task.dry_run:
        check_order(tx)
    if request.lots_digest == tx.lots_digest:
        return PresentLots(tx.lots_digest, tx.at)
    return PresentLots(tx.lots_digest, tx.at, list(tx.snapshot.accepted.lots), tx.in_grace)


def give_uses(tx: RunTransaction, request: AskUses) -> list[LastUse]:
    return uses.last_uses(tx.session, tx.policy.id, request.after)


def give_goal(tx: RunTransaction, request: AskNeed) -> PurgeGoal:
    volume = tx.volume
    task = tx.task
    earlier = Allowance.of(tx.run)
    if earlier.trial and (freed := earlier.trial - earlier.need.bytes) > 0:
        release_trials.conclude(volume, freed, request.disk, request.file_bytes)
    disk = tx.measured(request.disk, request.file_bytes, request.inodes)
    fill = tx.snapshot.fill(volume.name, disk, request.file_bytes)
    if fill.problem:
        raise OrderVoid(fill.problem)
    if not task.dry_run:  # should this run be cut off, the next one goes on to the low mark
        volume.draining = volume.draining.either(fill.pressure())
    allowance = with_present_elsewhere(tx, Allowance())
    allowance.draining = task.draining.either(earlier.draining).either(fill.pressure())
    allowance.need = fill.need(min(request.incoming, task.incoming), allowance.draining)
    if earlier.trial and earlier.need.bytes == earlier.trial:  # It plans again before it has deleted anything.
        allowance.trial = earlier.trial
    elif not (any(allowance.need) or tx.run.batch):
        allowance.trial = release_trials.begin(volume, fill, tx.now, dry_run=task.dry_run)
    if allowance.trial:
        allowance.need = Need(allowance.trial)
    allowance.orphans = max(sum(weight.objects for part in request.count.parts.values() for weight in part) // 4, 2)
    allowance.here = request.count.by_lot(tx.protection)
    allowance.lots_digest = tx.lots_digest
    allowance.is_planned_by_here = request.lots_digest == tx.lots_digest
    allowance.planned_basis = allowance.basis
    allowance.store(tx.run)
    others = elsewhere.with_old_figures(tx, allowance.elsewhere)
    return PurgeGoal(fill, allowance.need, others, allowance.basis, is_trial=bool(allowance.trial))


def present_allowance(tx: RunTransaction, request: Confirm) -> Allowance:
    """The run's allowance, with its usage worked out anew as far as the lots or a volume's count have changed."""
    allowance = Allowance.of(tx.run)
    if not tx.goes_by_usage:
        return allowance
    if allowance.lots_digest != tx.lots_digest or request.has_handed_on:
        allowance.here = request.count.by_lot(tx.protection)
        allowance.lots_digest = tx.lots_digest
        allowance.is_planned_by_here = False
    with_present_elsewhere(tx, allowance).store(tx.run)
    return allowance


def with_present_elsewhere(tx: RunTransaction, allowance: Allowance) -> Allowance:
    if allowance.basis != (basis := elsewhere.basis(tx)):
        allowance.elsewhere = elsewhere.certain(tx)
        allowance.basis = basis
    return allowance
