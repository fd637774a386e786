"""The last word before files are deleted."""

from lotkeeper.keeper import inventory, records
from lotkeeper.keeper.context import Context
from lotkeeper.keeper.runs import Trigger
from lotkeeper.lots.paths import split
from lotkeeper.lots.plan import Stage
from lotkeeper.lots.protection import Protection
from lotkeeper.lots.times import MINUTE, SECOND
from lotkeeper.lots.usage import Tally, add_up
from lotkeeper.store import runs, usage
from lotkeeper.store.models import RunRow, VolumeRow
from lotkeeper.volume.protocol import BATCH_SECONDS, AskTurn, Confirm, Doomed, Kind, OrderVoid, Settle, Turn

_BATCH_MARGIN = 10 * SECOND
_WAIT_FOR_SCANS = 2 * MINUTE


def give_turn(context: Context, _: AskTurn) -> Turn:
    policy, run = context.policy, context.run
    if not context.task.dry_run:
        _check_order(context)
        if policy.turn_run not in (None, run.id) and _is_deleting(context, policy.turn_run):
            return Turn(granted=False)
    needs_others = run.kind == Kind.PURGE and not context.task.evict_path
    fresh = context.fresh_volumes
    if needs_others and any(row not in fresh and _worth_waiting_for(context, row) for row in context.other_volumes):
        return Turn(granted=False)
    if not context.task.dry_run:
        policy.turn_run, context.volume.outdated = run.id, True
    return Turn(granted=True, elsewhere=_usage_elsewhere(context) if needs_others else {})


def _is_deleting(context: Context, run_id: int | None) -> bool:
    holder = context.session.get(RunRow, run_id)
    unfinished = holder is not None and holder.finished_at is None
    return unfinished or runs.with_open_batch(context.session, context.policy.id, context.now) is not None


def _worth_waiting_for(context: Context, other: VolumeRow) -> bool:
    patience = _WAIT_FOR_SCANS + 2 * other.scan_duration
    return Trigger.SCHEDULE not in other.backoffs and context.now < context.run.started_at + patience


def _usage_elsewhere(context: Context) -> dict[str, Tally]:
    view = context.view
    elsewhere = add_up(*(usage.of_volume(context.session, row.id) for row in context.fresh_volumes))
    if not elsewhere:
        return {}
    elsewhere |= inventory.unique_elsewhere(context)
    # There is no telling how much of these lots' usage there is under paths that are in doubt.
    for doubt in records.doubts(context.session, view, context.policy.id, context.now):
        for name in {name for claim in doubt.claims for name in view.tree.holders_within(claim.path, context.at)}:
            elsewhere.pop(name, None)
    return elsewhere


def _check_order(context: Context) -> None:
    if pause := records.pause(context.view, context.policy, context.now):
        raise OrderVoid(pause.message)
    if context.run.policy_digest != context.view.digest:
        raise OrderVoid("the policy has changed since the plan")


def confirm(context: Context, request: Confirm) -> list[int]:
    run, view = context.run, context.view
    _check_order(context)
    if context.policy.turn_run != run.id or request.batch <= run.settled_batch:
        raise OrderVoid("it is not this run's turn to delete")
    for lot in {file.lot for file in request.files}:
        if lot in view.unsettled or request.fingerprints.get(lot) != view.snapshot.fingerprint(lot, context.at):
            raise OrderVoid(f"the lot {lot}, or one related to it, has changed since the plan")
    refused = _protected(context, request.files)
    run.batch, run.batch_deadline = request.batch, context.now + BATCH_SECONDS * SECOND + _BATCH_MARGIN
    run.batch_confirmed_at = context.now
    confirmed = [file for position, file in enumerate(request.files) if position not in refused]
    runs.write_batch(context.session, run, context.now, confirmed)
    return sorted(refused)


def _protected(context: Context, files: list[Doomed]) -> set[int]:
    tree, at = context.view.tree, context.at
    # A frozen hold was in the run's order, and only the run can see which files it still covers.
    holds = [hold for hold in records.holds_in_force(context.session, context.policy.id, at) if hold.frozen_at is None]
    protection = Protection(tree, at, (), holds, context.view.doubts)
    named = protection.named_paths()
    free_lot: dict[tuple[str, str], str | None] = {}  # whose file it is, if nothing protects it

    def is_free(file: Doomed) -> bool:
        alike = (file.path, "") if file.path in named else ("", split(file.path)[0])
        if alike not in free_lot:
            lot = tree.holder(file.path, at, until_emptied=True)
            free_lot[alike] = None if protection.holds_on(file.path, lot) or protection.doubted_by(file.path) else lot
        return free_lot[alike] == file.lot

    refused = {position for position, file in enumerate(files) if not is_free(file)}
    if spares := {file.path: position for position, file in enumerate(files) if file.stage == Stage.SPARE}:
        refused |= {spares[path] for path in spares.keys() - inventory.spare_among(context, list(spares))}
    return refused


def settle(context: Context, request: Settle) -> None:
    run = context.run
    if request.batch != run.batch or run.settled_batch == run.batch:
        return
    runs.strike_from_batch(context.session, run, request.spared)
    run.settled_batch = run.batch
    if context.view.policy.inventory.enabled:
        inventory.forget(context, runs.batch_paths(context.session, run))
