"""One pass over a policy, which the leader repeats: mirror it, keep its pins, and start the runs that are due."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from lotkeeper.answers.peers import PeerInfo
from lotkeeper.clock import clock
from lotkeeper.keeper import clock_jumps, records
from lotkeeper.keeper.holds import pins
from lotkeeper.keeper.queries.peers import peer_list
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.runs.schedule import emptied_lots, lots_over_limits
from lotkeeper.keeper.runs.starter import RunStarter
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage, UsageCache
from lotkeeper.keeper.usage.unmatched import unmatched_everywhere
from lotkeeper.lots.times import MINUTE, NEVER, is_in_future
from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import VERSION, Outcome, RunKind, UnmatchedPath
from lotkeeper.store import runs
from lotkeeper.store.database import Database, Session
from lotkeeper.store.models import RunRow, VolumeRow

_PINS_REST = 10_000  # milliseconds for which settled pins are not looked at again
_STARTING_WATCH_REST = 6000
_REWIND_INTERVAL = 10 * MINUTE


@dataclass
class PassResult:
    """What the controller turns into Jobs, status and metrics."""

    records: Records  # as they were when the pass began
    usage: PolicyUsage
    pause: Cause | None
    running: list[RunRow]
    purges: list[RunRow]  # the latest that have ended and show in the usage, newest first
    pins: dict[str, pins.PinState]  # by uid
    emptied: list[str]  # lots past their deletion time that can now be marked reclaimed
    peers: list[PeerInfo]
    next_at: int  # when the next pass is due, unless the snapshot changes or there is a wakeup
    unmatched: list[UnmatchedPath] = field(default_factory=list)  # on every volume


class Scheduler:
    def __init__(self, database: Database, usage_cache: UsageCache) -> None:
        self._database = database
        self._usage_cache = usage_cache
        self._mirrored: object = None
        self._pins: dict[str, pins.PinState] = {}
        self._pins_basis: object = None
        self._pins_good_until = 0
        self._pins_due_at = NEVER
        self._over_limits: set[str] = set()
        self._over_limits_basis: PolicyUsage | None = None
        self._last_pass_at = 0
        self._rewind_due_at = 0

    def run_pass(
        self, snapshot: Snapshot, pinned: Sequence[pins.Pin], failures: Mapping[int, Outcome], now: int
    ) -> PassResult:
        """`failures` are the ends of runs, by id, whose Jobs will never report."""
        self._mirror(snapshot, now)
        before, usage = self._read(snapshot, now)
        usage.shown.total(snapshot.policy.default_lot)  # adds the usage up here, not on the event loop
        over_limits = self._lots_over_limits(snapshot, usage, now)
        with self._database.write(snapshot.mutex) as session:
            now = max(now, clock())  # a batch may have been confirmed while it waited for the mutex
            found = records.require(session, snapshot)
            unfinished = runs.unfinished(session, found.policy.id)
            if any(is_in_future(max(run.created_at, run.heard_at), now) for run in unfinished):
                clock_jumps.rewind(session, snapshot, found.policy, now)
            self._end_lost_runs(session, snapshot, unfinished, failures, now)
            _note_pods(snapshot, found)
            pins_basis = self._keep_pins(session, snapshot, found, pinned, now)
            pause = records.pause(snapshot, found.policy, now)
            next_start = NEVER if snapshot.conflict else now
            # A run that reported since the usage was read would be judged by figures from before it.
            if not snapshot.conflict and _scan_times(found.volumes) == _scan_times(before.volumes):
                starter = RunStarter(session, snapshot, found, [run for run in unfinished if not run.finished_at], now)
                next_start = starter.start_due(usage, over_limits, may_purge=pause is None)
            running = runs.unfinished(session, found.policy.id)
            purges = _ended_purges(session, before, found)
            of_peers = peer_list(session, snapshot, found).peers
            unmatched = unmatched_everywhere(session, snapshot, before.volumes.values())
        self._pins_basis = pins_basis  # only now, since the commit may fail
        # A claim that is away may still hold files of a lot that is due.
        emptied = emptied_lots(snapshot, before, now) if snapshot.is_whole and not snapshot.clock_problem else []
        grace_ends = found.policy.first_seen + snapshot.grace
        deadlines = [
            next_start,
            self._pins_due_at,
            snapshot.accepted.era_ends(now),
            grace_ends if grace_ends > now else NEVER,
        ]
        deadlines += [_next_look(run, now) for run in [*unfinished, *running]]
        return PassResult(
            before, usage, pause, running, purges, self._pins, emptied, of_peers, min(deadlines), unmatched
        )

    def _read(self, snapshot: Snapshot, now: int) -> tuple[Records, PolicyUsage]:
        """Read the policy's rows and usage, after repairing the times that a clock which was ahead has left in them."""
        # Another replica, or an earlier process, may have left such times in rows that a pass does not read.
        if now >= self._rewind_due_at or is_in_future(self._last_pass_at, now):
            self._rewind(snapshot, now)
        self._last_pass_at = now
        found, usage = self._usage_cache.read(self._database, snapshot)
        if is_in_future(max(usage.reported_at.values(), default=0), now) or clock_jumps.has_future_times(found, now):
            self._rewind(snapshot, now)
            return self._usage_cache.read(self._database, snapshot)
        return found, usage

    def _rewind(self, snapshot: Snapshot, now: int) -> None:
        with self._database.write(snapshot.mutex) as session:
            clock_jumps.rewind(session, snapshot, records.require(session, snapshot).policy, max(now, clock()))
        self._rewind_due_at = now + _REWIND_INTERVAL
        self._pins_basis = None

    def _mirror(self, snapshot: Snapshot, now: int) -> None:
        with self._database.read() as session:
            found = records.find(session, snapshot)
        if found is None or self._mirrored != (snapshot.accepted, snapshot.spec, snapshot.volumes):
            records.register(self._database, snapshot, now)
            self._mirrored = (snapshot.accepted, snapshot.spec, snapshot.volumes)

    def _keep_pins(
        self, session: Session, snapshot: Snapshot, found: Records, pinned: Sequence[pins.Pin], now: int
    ) -> object:
        """Returns what their states rest on."""
        basis = (
            self._mirrored,
            found.policy.first_seen,
            pinned,
            _scan_times(found.volumes),
            snapshot.accepted.era(now),
        )
        if basis != self._pins_basis or now >= self._pins_good_until:
            self._pins_basis = None
            self._pins = pins.synchronise(session, snapshot, found, pinned, now)
            self._pins_due_at = min((_next_change(state, now) for state in self._pins.values()), default=NEVER)
            self._pins_good_until = min(self._pins_due_at, now + _PINS_REST)
        return basis

    def _lots_over_limits(self, snapshot: Snapshot, usage: PolicyUsage, now: int) -> set[str]:
        if not snapshot.policy.purge.enforce_limits:
            return set()
        if self._over_limits_basis is not usage:
            self._over_limits_basis = usage
            self._over_limits = lots_over_limits(snapshot, usage, now)
        return self._over_limits

    @staticmethod
    def _end_lost_runs(
        session: Session, snapshot: Snapshot, unfinished: list[RunRow], failures: Mapping[int, Outcome], now: int
    ) -> None:
        for run in unfinished:
            volume = session.get_one(VolumeRow, run.volume_id)
            if not snapshot.identity(volume.name) or snapshot.conflict:
                what = "peer" if run.kind == RunKind.HARVEST else "volume"
                lifecycle.interrupt(session, run, volume, f"the {what} left the policy", now)
            elif run.slot and run.protocol != VERSION:
                if not runs.is_in_batch(run, now):  # its Job gets to say what became of those files
                    outcome = Outcome(interrupted=True, message=lifecycle.OTHER_RELEASE)
                    lifecycle.cut_off(session, run, volume, outcome, now)
            elif failure := failures.get(run.id):
                # Without a fault, someone has deleted its Job.
                end = lifecycle.cut_off if failure.fault else lifecycle.end
                end(session, run, volume, failure, now)


def _note_pods(snapshot: Snapshot, found: Records) -> None:
    """A claim on which no pod was ever seen may be served from outside the cluster."""
    for name, row in found.volumes.items():
        if not snapshot.policy.volumes.url:
            row.has_pod = None
        elif snapshot.served is not None and (name in snapshot.served or row.has_pod):
            row.has_pod = name in snapshot.served


def _next_look(run: RunRow, now: int) -> int:
    """The events of a watch's Job tell all that matters, once it has begun."""
    if run.kind != RunKind.WATCH or run.finished_at:
        return now
    return NEVER if run.ordered_at else now + _STARTING_WATCH_REST


def _next_change(pin: pins.PinState, now: int) -> int:
    if pin.reason in ("Measuring", "Fetching"):
        return now
    end = pin.expires_at if pin.expires_at and pin.expires_at > now else NEVER
    # A lock that ends may leave room within the cap, and wakes nobody.
    return min(end, now + _PINS_REST) if pin.reason in ("OverCap", "Frozen") else end


def _ended_purges(session: Session, before: Records, found: Records) -> list[RunRow]:
    """One that has brought its figures since `before` waits for the next pass, so that status shows both at once."""
    known = {(row.id, row.scanned_at) for row in before.volumes.values()}
    late = {(row.id, row.scanned_at) for row in found.volumes.values()} - known
    recent = runs.recent(session, found.policy.id, [RunKind.PURGE], 20)
    return [run for run in recent if run.finished_at and (run.volume_id, run.finished_at) not in late]


def _scan_times(volumes: Mapping[str, VolumeRow]) -> list[int]:
    return [volume.scanned_at for volume in volumes.values()]
