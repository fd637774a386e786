"""Takes in what a run counted on its volume."""

from lotkeeper.keeper.runs import release_trials
from lotkeeper.keeper.runs.measurements import note_scanned_holds
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.keeper.usage.estimate import Estimate
from lotkeeper.lots.fill import NO_PRESSURE, Fill, Pressure
from lotkeeper.lots.quantities import saturated
from lotkeeper.lots.times import HOUR, SECOND
from lotkeeper.protocol import Counted, NoteUses, RunKind
from lotkeeper.store import usage, uses
from lotkeeper.store.models import FillSample, VolumeRow
from lotkeeper.store.values import Trigger


def note_scan(tx: RunTransaction, counted: Counted) -> None:
    run = tx.run
    volume = tx.volume
    if _is_supposition(tx):
        return
    before = tx.snapshot.fill(volume.name, volume.disk, volume.file_bytes).used if volume.disk else None
    elapsed = tx.now - volume.scanned_at
    fill = record_usage(tx, counted)
    if before is not None and elapsed >= SECOND:
        volume.bytes_per_hour = saturated((fill.used - before) * HOUR // elapsed)
    volume.scan_started_at = _judged_at(tx)
    volume.scan_duration = counted.duration
    volume.counted_from = run.ordered_at if _is_exact(tx, counted) else 0
    volume.is_listed = _has_listed(tx) or (volume.is_listed and tx.snapshot.policy.inventory.enabled)
    # Whatever the run was for, it has shown that the volume can be scanned.
    volume.backoffs = {trigger: each for trigger, each in volume.backoffs.items() if trigger != Trigger.SCHEDULE}
    volume.top_owner = counted.owner
    volume.capabilities = counted.capabilities
    volume.filled_until = counted.filled_until or volume.filled_until
    note_scanned_holds(tx, counted)
    _note_troubles(volume, counted)
    if not any(fill.need(draining=Pressure(bytes=True, inodes=True))):
        volume.draining = NO_PRESSURE
        volume.shortfall = ""


def _is_exact(tx: RunTransaction, counted: Counted) -> bool:
    """Whether other volumes may be purged by this count, and by the inventory as the run has left it."""
    is_in_step = _has_listed(tx) or not tx.snapshot.policy.inventory.enabled
    return bool(counted.count.parts) and tx.run.policy_digest == tx.snapshot.digest and is_in_step


def _has_listed(tx: RunTransaction) -> bool:
    """Whether the run has brought the inventory up to date."""
    only_compared = tx.run.kind == RunKind.VALIDATE and not tx.task.repair
    return tx.snapshot.policy.inventory.enabled and tx.run.policy_digest == tx.snapshot.digest and not only_compared


def note_reads(tx: RunTransaction, request: NoteUses) -> None:
    """An access time that is no later than the last recorded use may be of that one."""
    uses.add(tx.session, tx.policy.id, {path: (min(at, tx.now), 1) for path, at in request.uses}, only_later=True)


def _note_troubles(volume: VolumeRow, counted: Counted) -> None:
    text = f"{counted.unreadable} folders of {volume.name} could not be read, such as {counted.unreadable_example}"
    volume.unreadable = text if counted.unreadable else ""
    volume.unreadable_reason = counted.unreadable_reason
    volume.orphans_kept = counted.orphans_kept
    volume.unmatched = counted.unmatched


def _judged_at(tx: RunTransaction) -> int:
    return tx.run.ordered_at if tx.task.at is None else tx.task.at


def _is_supposition(tx: RunTransaction) -> bool:
    """On a cluster, a plan for another time must not pass for the present usage."""
    return tx.task.at is not None and tx.task.dry_run


def record_usage(tx: RunTransaction, counted: Counted) -> Fill:
    session = tx.session
    volume = tx.volume
    now = tx.now
    lots = {name: tally.saturated() for name, tally in counted.lots.items()}
    file_bytes = saturated(sum(tally.bytes for tally in lots.values()))
    estimate = Estimate(volume, usage.of_volume(session, volume.id))
    estimate.absorb(usage.reports(session, volume.id, volume.scanned_at))
    drift = file_bytes - estimate.file_bytes if estimate.reported_at else None
    usage.replace(session, volume.id, lots, now)
    disk = tx.measured(counted.disk, file_bytes, counted.inodes)
    volume.disk = disk
    volume.file_bytes = file_bytes
    volume.scanned_at = now
    volume.outdated = False
    usage.keep_count(session, volume, counted.count)
    usage.keep_entries(session, volume.id, counted.entries.notable)
    volume.leftovers = counted.entries.leftovers
    volume.entry_problem = counted.entries.problem
    volume.emptied = counted.emptied
    fill = tx.snapshot.fill(volume.name, disk, file_bytes)
    release_trials.forget_if_released(volume, fill)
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
