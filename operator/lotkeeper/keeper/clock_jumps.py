"""Recovers from a clock that was set back.

Schedules, backoffs, grace periods and deadlines are all measured from stored times. A time that was stored while the
clock was ahead would hold them up until that time comes, so it is moved to the present: each wait starts again, and
lasts for its normal span. Repairing the rows in one place spares every reader from having to distrust them.
"""

from collections.abc import Iterator
from dataclasses import replace

from lotkeeper.keeper.records import Records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.times import MINUTE, is_in_future
from lotkeeper.store import clock_repair, mirror, runs, usage
from lotkeeper.store.database import Session
from lotkeeper.store.models import PolicyRow, RunRow, VolumeRow

# A replica whose clock is always a little ahead must not have its scans repeated without a pause.
_RESCAN_IF_AHEAD_BY = 5 * MINUTE


def has_future_times(found: Records, now: int) -> bool:
    """Return whether the rows of the policy, its volumes or its peers show that the clock was set back."""
    return any(is_in_future(time, now) for time in _past_times(found))


def _past_times(found: Records) -> Iterator[int]:
    yield from (found.policy.first_seen, found.policy.turn_given_at)
    for row in (*found.volumes.values(), *found.peers.values()):
        yield from (row.scanned_at, row.counted_from, row.count_used_at)
        yield row.deleting_until - clock_repair.MAX_BATCH_TIME
        yield from (backoff.last_at for backoff in row.backoffs.values())


def rewind(session: Session, snapshot: Snapshot, policy: PolicyRow, now: int) -> None:
    """Move all of the policy's times that lie in the future to the present. Call it under the policy's mutex."""
    policy.turn_given_at = _not_after(policy.turn_given_at, now)
    for volume in mirror.volumes(session, policy.id).values():
        _rewind_volume(session, volume, now)
    for run in runs.unfinished(session, policy.id):
        _rewind_run(run, now)
    clock_repair.rewind_batches(session, policy.id, now)
    clock_repair.rewind_policy(session, policy.id, now)
    # If the present time is the wrong one, files would lose their protection once it is corrected.
    if not snapshot.clock_problem:
        policy.first_seen = _not_after(policy.first_seen, now)
        clock_repair.rewind_protection(session, policy.id, now)


def _not_after(time: int, latest: int) -> int:
    return latest if is_in_future(time, latest) else time


def _rewind_volume(session: Session, volume: VolumeRow, now: int) -> None:
    if is_in_future(volume.scanned_at, now):
        volume.outdated |= volume.scanned_at > now + _RESCAN_IF_AHEAD_BY
        volume.scanned_at = now
        volume.scan_started_at = min(volume.scan_started_at, now)
        volume.emptied = {}
    if is_in_future(max(volume.counted_from, volume.count_used_at), now):
        # A count of unknown age must not pass for a fresh one, which could lift a guarantee.
        volume.counted_from = volume.count_used_at = 0
    volume.deleting_until = _not_after(volume.deleting_until, now + clock_repair.MAX_BATCH_TIME)
    volume.backoffs = {
        trigger: backoff._replace(last_at=_not_after(backoff.last_at, now))
        for trigger, backoff in volume.backoffs.items()
    }
    if clock_repair.rewind_reports(session, volume.id, now):
        usage.mark_changed(session, volume.id)
    if clock_repair.rewind_copy_tasks(session, volume.id, now):
        volume.file_revision += 1  # This causes a new review.


def _rewind_run(run: RunRow, now: int) -> None:
    run.created_at = _not_after(run.created_at, now)
    run.started_at = _not_after(run.started_at, now)
    run.heard_at = _not_after(run.heard_at, now)
    run.awaited_since = _not_after(run.awaited_since, now)
    run.batch_confirmed_at = _not_after(run.batch_confirmed_at, now)
    if is_in_future(run.batch_deadline, now + clock_repair.MAX_BATCH_TIME):
        run.batch_deadline = now + clock_repair.MAX_BATCH_TIME
    if is_in_future(run.ordered_at, now):
        run.ordered_at = now - 1  # Its count began before any run that starts now.
    if is_in_future(run.task.asked_at, now):
        run.task = replace(run.task, asked_at=now)
