"""Takes in what a run counted on its volume."""

from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.keeper.usage.estimate import Estimate
from lotkeeper.lots.fill import NO_PRESSURE, Fill, Pressure
from lotkeeper.lots.times import HOUR, SECOND
from lotkeeper.lots.usage import add_up
from lotkeeper.protocol import Counted, RunKind
from lotkeeper.store import holds, usage
from lotkeeper.store.models import FillSample, VolumeRow


def note_scan(tx: RunTransaction, counted: Counted) -> None:
    run = tx.run
    volume = tx.volume
    shards = tx.task.shards
    parts = [counted]
    if shards > 1:
        run.shards = run.shards | {counted.shard: counted}
        if len(run.shards) < shards:
            return
        parts = list(run.shards.values())
    if _is_supposition(tx):
        return
    before = tx.snapshot.fill(volume.name, volume.disk, volume.file_bytes).used if volume.disk else None
    elapsed = tx.now - volume.scanned_at
    fill = record_usage(tx, parts)
    if before is not None and elapsed >= SECOND:
        volume.bytes_per_hour = (fill.used - before) * HOUR // elapsed
    volume.scan_started_at = _judged_at(tx)
    volume.scan_duration = tx.now - run.ordered_at
    volume.counted_from = run.ordered_at if _is_exact(tx, counted) else 0
    volume.top_owner = counted.owner
    _note_holds(tx, parts)
    _note_troubles(volume, parts)
    if not any(fill.need(draining=Pressure(bytes=True, inodes=True))):
        volume.draining = NO_PRESSURE
        volume.shortfall = ""


def _is_exact(tx: RunTransaction, counted: Counted) -> bool:
    """Whether other volumes may be purged by this count, and by the inventory as the run has left it."""
    run = tx.run
    inventoried = tx.snapshot.policy.inventory.enabled
    only_compared = inventoried and run.kind == RunKind.VALIDATE and not tx.task.repair
    return bool(counted.count.parts) and run.policy_digest == tx.snapshot.digest and not only_compared


def _note_holds(tx: RunTransaction, parts: list[Counted]) -> None:
    volume = tx.volume
    found = parts[0].holds  # every shard follows all the links
    volume.holds_through = tx.run.holds_through
    volume.held = [held for part in parts for held in part.held]
    volume.unheld = found.unheld
    usage.keep_linked(tx.session, volume.id, found.linked)
    if found.missing:
        holds.fetch_again(tx.session, volume.id, found.missing)


def _note_troubles(volume: VolumeRow, parts: list[Counted]) -> None:
    unreadable = sum(part.unreadable for part in parts)
    worst = max(parts, key=lambda part: part.unreadable)
    text = f"{unreadable} folders of {volume.name} could not be read, such as {worst.unreadable_example}"
    volume.unreadable = text if unreadable else ""
    volume.unreadable_reason = worst.unreadable_reason
    volume.orphans_kept = next((part.orphans_kept for part in parts if part.orphans_kept), None)


def _judged_at(tx: RunTransaction) -> int:
    return tx.run.ordered_at if tx.task.at is None else tx.task.at


def _is_supposition(tx: RunTransaction) -> bool:
    """On a cluster, a plan for another time must not pass for the present usage."""
    return tx.task.at is not None and tx.task.dry_run


def record_usage(tx: RunTransaction, parts: list[Counted]) -> Fill:
    """`parts` has what each shard counted."""
    session = tx.session
    volume = tx.volume
    now = tx.now
    lots = add_up(*(part.lots for part in parts))
    file_bytes = sum(tally.bytes for tally in lots.values())
    estimate = Estimate(volume, usage.of_volume(session, volume.id))
    estimate.absorb(usage.reports(session, volume.id, volume.scanned_at))
    drift = file_bytes - estimate.file_bytes if estimate.reported_at else None
    usage.replace(session, volume.id, lots, now)
    disk = tx.measured(parts[-1].disk, file_bytes, sum(part.inodes for part in parts))
    volume.disk = disk
    volume.file_bytes = file_bytes
    volume.scanned_at = now
    volume.outdated = False
    usage.keep_count(session, volume, parts[0].count)
    entries = [part.entries for part in parts]
    usage.keep_entries(session, volume.id, [seen for found in entries for seen in found.notable])
    volume.leftovers = sum(found.leftovers for found in entries)
    volume.entry_problem = next((found.problem for found in entries if found.problem), None)
    volume.emptied = dict(set.intersection(*(set(part.emptied.items()) for part in parts)))
    fill = tx.snapshot.fill(volume.name, disk, file_bytes)
    session.add(
        FillSample(
            volume_id=volume.id,
            time=now,
            drift=drift,
            used=fill.used,
            capacity=fill.capacity,
            high=fill.high,
            low=fill.low,
        )
    )
    tx.policy.duplicates = tx.duplicates
    return fill
