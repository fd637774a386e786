"""The leader's round over one policy: mirror it, keep its pins, and start the runs that are due."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lotkeeper.keeper import records
from lotkeeper.keeper.holds import pins
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.runs.lifecycle import RunState, Trigger
from lotkeeper.keeper.runs.schedule import Schedule, emptied_lots, lots_over_limits
from lotkeeper.keeper.runs.transfers import OPEN_STATES
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage, UsageCache
from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import VERSION, Outcome, RunKind, Task
from lotkeeper.store import holds, runs
from lotkeeper.store.database import Database, Session
from lotkeeper.store.models import HoldState, RunRow, VolumeRow

_PINS_REST = 10_000  # milliseconds for which settled pins are not looked at again


@dataclass
class PassResult:
    """What the controller turns into Jobs, status and metrics."""

    records: Records  # as they were when the pass began
    usage: PolicyUsage
    pause: Cause | None
    running: list[RunRow]
    purges: list[RunRow]  # the latest that have ended, newest first
    pins: dict[str, pins.PinState]  # by uid
    emptied: list[str]  # lots past their deletion time that can now be marked reclaimed


class Scheduler:
    def __init__(self, database: Database, usage_cache: UsageCache) -> None:
        self._database, self._usage_cache = database, usage_cache
        self._mirrored: object = None
        self._pins: dict[str, pins.PinState] = {}
        self._pins_basis: object = None
        self._pins_good_until = 0
        self._over_limits: tuple[PolicyUsage | None, set[str]] = (None, set())

    def run_pass(
        self, snapshot: Snapshot, pinned: Sequence[pins.Pin], failures: Mapping[int, Outcome], now: int
    ) -> PassResult:
        """`failures` are the ends of runs, by id, whose Jobs will never report."""
        self._mirror(snapshot, now)
        before, usage = self._usage_cache.read(self._database, snapshot)
        usage.shown.total(snapshot.policy.default_lot)  # adds the usage up here, not on the event loop
        over_limits = self._lots_over_limits(snapshot, usage, now)
        with self._database.write(snapshot.mutex) as session:
            found = records.require(session, snapshot)
            unfinished = runs.unfinished(session, found.policy.id)
            self._end_lost_runs(session, snapshot, unfinished, failures, now)
            states = self._keep_pins(session, snapshot, found, pinned, now)
            pause = records.pause(snapshot, found.policy, now)
            # A run that reported since the usage was read would be judged by figures from before it.
            if not snapshot.conflict and _scan_times(found.volumes) == _scan_times(before.volumes):
                starter = _RunStarter(session, snapshot, found, [run for run in unfinished if not run.finished_at], now)
                starter.start_due(usage, over_limits, may_purge=pause is None)
            running = runs.unfinished(session, found.policy.id)
            purges = [run for run in runs.recent(session, found.policy.id, [RunKind.PURGE], 20) if run.finished_at]
        # A claim that is away may still hold files of a lot that is due.
        emptied = emptied_lots(snapshot, before, now) if snapshot.is_whole else []
        return PassResult(before, usage, pause, running, purges, states, emptied)

    def _mirror(self, snapshot: Snapshot, now: int) -> None:
        with self._database.read() as session:
            found = records.find(session, snapshot)
        if found is None or self._mirrored != (snapshot.accepted, snapshot.spec, snapshot.volumes):
            records.register(self._database, snapshot, now)
            self._mirrored = (snapshot.accepted, snapshot.spec, snapshot.volumes)

    def _keep_pins(
        self, session: Session, snapshot: Snapshot, found: Records, pinned: Sequence[pins.Pin], now: int
    ) -> dict[str, pins.PinState]:
        basis = (self._mirrored, found.policy.first_seen, pinned, _scan_times(found.volumes))
        if basis != self._pins_basis or now >= self._pins_good_until:
            self._pins = pins.synchronise(session, snapshot, found, pinned, now)
            changing = any(state.reason in ("Measuring", "Fetching") for state in self._pins.values())
            ends = [end for state in self._pins.values() if (end := state.expires_at) and end > now]
            self._pins_basis, self._pins_good_until = basis, now if changing else min([now + _PINS_REST, *ends])
        return self._pins

    def _lots_over_limits(self, snapshot: Snapshot, usage: PolicyUsage, now: int) -> set[str]:
        if not snapshot.policy.purge.enforce_limits:
            return set()
        if self._over_limits[0] is not usage:
            self._over_limits = usage, lots_over_limits(snapshot, usage, now)
        return self._over_limits[1]

    @staticmethod
    def _end_lost_runs(
        session: Session, snapshot: Snapshot, unfinished: list[RunRow], failures: Mapping[int, Outcome], now: int
    ) -> None:
        for run in unfinished:
            volume = session.get_one(VolumeRow, run.volume_id)
            if volume.name not in snapshot.volumes or snapshot.conflict:
                lifecycle.interrupt(session, run, volume, "the volume left the policy", now)
            elif run.slot and run.protocol != VERSION:
                if not runs.is_in_batch(run, now):  # its Job gets to say what became of those files
                    lifecycle.interrupt(session, run, volume, lifecycle.OTHER_RELEASE, now)
            elif run.id in failures:
                lifecycle.end(session, run, volume, failures[run.id], now)


def _scan_times(volumes: Mapping[str, VolumeRow]) -> list[int]:
    return [volume.scanned_at for volume in volumes.values()]


class _RunStarter:
    def __init__(
        self, session: Session, snapshot: Snapshot, found: Records, unfinished: list[RunRow], now: int
    ) -> None:
        self._session, self._snapshot, self._found, self._unfinished, self._now = (
            session,
            snapshot,
            found,
            unfinished,
            now,
        )
        self._busy = {run.slot: run for run in unfinished if run.slot}

    def start_due(self, usage: PolicyUsage, over_limits: set[str], *, may_purge: bool) -> None:
        session, policy_id, now = self._session, self._found.policy.id, self._now
        transfers = [transfer for transfer, _ in holds.transfers(session, policy_id, now, OPEN_STATES)]
        for transfer in transfers:  # one may have asked since `now`, and a purge that starts here still answers it
            transfer.room_asked_at = min(transfer.room_asked_at, now)
        unmeasured = [row.id for row in holds.of_pins(session, policy_id) if row.state != HoldState.GRANTED]
        waiting = [
            run.started_at for run in self._busy.values() if run.kind == RunKind.PURGE and not run.task.evict_path
        ]
        room_needed = {transfer.volume_id: transfer.room_needed for transfer in transfers if transfer.room_needed}
        schedule = Schedule(
            self._snapshot,
            usage,
            now,
            may_purge,
            over_limits,
            room_needed,
            max(unmeasured, default=0),
            max(waiting, default=0),
        )
        for volume in self._found.volumes.values():
            self._start_files_run(volume, schedule)
            fetch_due = volume.scanned_at and now >= lifecycle.retry_at(
                volume, Trigger.FETCH, self._snapshot.changed_at
            )
            if (
                fetch_due
                and lifecycle.slot_of(volume, RunKind.FETCH) not in self._busy
                and any(t.volume_id == volume.id for t in transfers)
            ):
                lifecycle.start(
                    lifecycle.enqueue(session, volume, RunKind.FETCH, Trigger.FETCH, Task(), now), volume, now
                )

    def _start_files_run(self, volume: VolumeRow, schedule: Schedule) -> None:
        session, now = self._session, self._now
        wanted, running = schedule.next_run(volume), self._busy.get(lifecycle.slot_of(volume, RunKind.SCAN))
        urgent = wanted is not None and wanted.trigger == Trigger.PRESSURE
        if running:
            reported_since = schedule.usage.reported_at.get(volume.name, 0) > running.started_at
            if not (urgent and reported_since and running.trigger == Trigger.SCHEDULE):
                return
            # A purge counts for itself, so it need not wait for a scan.
            lifecycle.interrupt(session, running, volume, "a purge took its place", now)
        queued = [run for run in self._unfinished if run.volume_id == volume.id and run.state == RunState.QUEUED]
        if queued and not urgent:
            lifecycle.start(queued[0], volume, now)
        elif wanted:
            lifecycle.start(lifecycle.enqueue(session, volume, *wanted, now), volume, now)
