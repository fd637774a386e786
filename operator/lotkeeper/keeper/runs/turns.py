"""Gives one purge of a policy at a time the turn to choose a batch. They delete side by side.

The turn keeps the choice fair: each batch is chosen by what the batches before it have left, so the lot that is
furthest over gives first. No guarantee depends on it, since a batch is judged again if the figures have changed.
"""

from lotkeeper.keeper.inventory import copies
from lotkeeper.keeper.runs import elsewhere, goals, lifecycle
from lotkeeper.keeper.runs.allowance import Allowance
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.times import SECOND
from lotkeeper.protocol import AskTurn, AwaitCounts, Turn
from lotkeeper.store.models import RunRow

_LONGEST_TURN = 5 * SECOND


def give_turn(tx: RunTransaction, request: AskTurn) -> Turn:
    if not tx.task.dry_run:
        goals.check_order(tx)
        if _is_anothers(tx):
            if _lasts_a_whole_run(tx):
                tx.run.awaited = []  # found anew afterwards, since a purge that dies leaves its volume to be counted
            return Turn(granted=False)
    if request.after_counts_for and not elsewhere.await_counts(tx, AwaitCounts(request.after_counts_for)):
        return Turn(granted=False)
    if not tx.task.dry_run:
        tx.policy.turn_run = tx.run.id
        tx.policy.turn_given_at = tx.now
    basis = elsewhere.basis(tx)
    if request.basis == basis:
        return Turn(True, None, basis)
    allowance = goals.with_present_elsewhere(tx, Allowance.of(tx.run))
    allowance.planned_basis = basis
    allowance.store(tx.run)
    return Turn(True, elsewhere.with_old_figures(tx, allowance.elsewhere), basis)


def end_turn(tx: RunTransaction) -> None:
    if tx.policy.turn_run == tx.run.id and not _lasts_a_whole_run(tx):
        tx.policy.turn_run = None


def _lasts_a_whole_run(tx: RunTransaction) -> bool:
    """For lots with free copies, each of another volume's batches would mean reading the whole inventory again."""
    return bool(copies.lots_with_free_copies(tx.snapshot))


def _is_anothers(tx: RunTransaction) -> bool:
    holder = tx.session.get(RunRow, tx.policy.turn_run) if tx.policy.turn_run else None
    if holder is None or holder is tx.run or holder.finished_at is not None:
        return False
    if _lasts_a_whole_run(tx):
        return not lifecycle.is_stuck(holder, tx.now)
    return tx.now < tx.policy.turn_given_at + _LONGEST_TURN
