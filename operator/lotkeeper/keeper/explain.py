"""Answers "where did my file go?" and "what protects it?"."""

from collections.abc import Iterator
from typing import Any

from lotkeeper.keeper import records
from lotkeeper.keeper.gauges import Reading
from lotkeeper.keeper.view import View
from lotkeeper.lots.plan import RULES, Stage
from lotkeeper.lots.protection import Protection, Shield
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.standing import Standing
from lotkeeper.lots.times import format_second, rfc3339
from lotkeeper.store import holds, inventory, runs
from lotkeeper.store.database import Session
from lotkeeper.volume.protocol import bucket_of


def explain(
    session: Session, view: View, reading: Reading, path: str, at: int, written: int | None = None
) -> dict[str, Any]:
    """`written` is the file's modification time, where the caller can see the file."""
    policy_id = reading.records.policy.id
    present = None if written is None else True
    if written is None and view.policy.inventory.enabled:
        copies = inventory.copies(
            session, [row.id for row in reading.records.volumes.values()], {path: bucket_of(path)}
        )
        present, written = bool(copies), max((copy.written_at for copy in copies), default=None)
    deletions = [
        {
            "time": rfc3339(deletion.time),
            "volume": volume,
            "lot": deletion.lot,
            "stage": deletion.stage,
            "rule": RULES[Stage(deletion.stage)],
            "bytes": deletion.bytes,
            "run": run.id,
            "requestedBy": run.requested_by,
            "certain": deletion.batch <= run.settled_batch,
        }
        for deletion, run, volume in runs.deletions_of(session, policy_id, path, 10)
    ]
    lot = view.tree.holder(path, at, until_emptied=True)
    guaranteed, risk = _standing(view, reading, lot, at)
    protections = [*_shields(session, view, reading, path, lot, at, written), *([("Guarantee", risk)] * guaranteed)]
    return {
        "path": path,
        "lot": lot,
        "present": present,
        "deletions": deletions,
        "protections": [{"kind": kind, "detail": detail} for kind, detail in protections],
        "risk": None if guaranteed else risk,
    }


def _shields(
    session: Session, view: View, reading: Reading, path: str, lot: str, at: int, written: int | None
) -> Iterator[tuple[str, str]]:
    policy = reading.records.policy
    rows = {row.id: row for row in holds.in_force(session, policy.id, at)}
    doubts = records.doubts(session, view, policy.id, at)
    protection = Protection(view.tree, at, view.policy.purge.keep, map(records.as_hold, rows.values()), doubts)
    for hold in protection.holds_on(path, lot):
        row = rows[hold.id]
        if hold.frozen_at != 0:
            unless = f", unless it changed after {format_second(hold.frozen_at)}" if hold.frozen_at else ""
            kind = "Pin" if row.is_pin else "Lock"
            yield kind, f"the {kind.lower()} of {row.holder} holds it until {format_second(row.expires_at)}{unless}"
    if glob := protection.kept_by(path):
        yield Shield.KEPT, f"it matches {glob} in purge.keep"
    if written is not None and (old_at := written + view.policy.purge.min_age) > at:
        yield Shield.YOUNG, f"it counts as being written until {format_second(old_at)}"
    if doubted := protection.doubted_by(path):
        yield Shield.DOUBTED, f"the Lot {doubted[0].name} was just deleted, or is not accepted yet"
    if pause := records.pause(view, policy, at):
        yield pause
    if view.policy.purge.dry_run:
        yield "DryRun", "spec.purge.dryRun is set, so purges delete nothing"


def _standing(view: View, reading: Reading, name: str, at: int) -> tuple[bool, str]:
    """Whether the lot's guarantee holds, and why, or else what may take its files."""
    tree, ledger = view.tree, reading.figures.committed
    lot, stages = tree[name], view.policy.purge.stages()
    if lot.is_due(at):
        return False, f"{name} is past its deletionTime, so the next purge takes the file"
    if lot.expiration <= at and Stage.EXPIRED in stages:
        return False, f"{name} has expired: the file goes when the volume fills, or at {format_second(lot.deletion)}"
    standing = Standing(tree, at, "", {other: ledger.own(other) for other in tree.lots}, {})
    oldest = "a purge takes its least recently used files"
    if lot.quota.dedicated == 0:
        return False, f"{name} has nothing dedicated: when the volume fills, {oldest}"
    if (over := standing.over(name, "dedicated")) > 0:
        return False, f"{name} is {round_size(over)} above its dedicated bytes: when the volume fills, {oldest}"
    for limited in (name, *tree.ancestors(name)):
        if (over := standing.over(limited, "objects")) > 0 and name in standing.pool(limited):
            return False, f"{limited} is {over} files above its object limit: when the volume fills, {oldest}"
    used = f"{name} uses {round_size(ledger.total(name).bytes)} of its {round_size(lot.quota.dedicated)} dedicated"
    if Stage.WITHIN_DEDICATED in stages:
        return False, f"{used}, but the policy's WithinDedicated stage may take the file once nothing else is left"
    return True, f"{used}, and its own files are within what is theirs"
