"""Reviews one policy's copies whenever something has changed that bears on them. Only the leader does.

It reads without the policy's mutex, so locks do not wait for it. What it plans may be out of date at once, so each
task is checked again when it is handed out (keeper/copying/handout.py).
"""

from dataclasses import dataclass, field
from operator import attrgetter

from lotkeeper.keeper import records
from lotkeeper.keeper.holds.rows import holds_in_force
from lotkeeper.keeper.inventory.copies import free_copies
from lotkeeper.keeper.reach import Reach
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.review import search
from lotkeeper.keeper.review.from_peers import PeerPlanner
from lotkeeper.keeper.review.headroom import Headroom
from lotkeeper.keeper.review.planner import CopyPlanner, Setting
from lotkeeper.keeper.review.popular import Popularity
from lotkeeper.keeper.review.reports import ShortFiles
from lotkeeper.keeper.review.restores import Restores
from lotkeeper.keeper.review.worklist import Worklist
from lotkeeper.keeper.runs.terms import Terms
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage, UsageCache
from lotkeeper.lots.model import Lot
from lotkeeper.lots.times import NEVER, is_in_future
from lotkeeper.lots.usage import EMPTY
from lotkeeper.lots.violations import Cause, list_names
from lotkeeper.store import copy_tasks, holds, replication, wakeups
from lotkeeper.store.copy_tasks import CopyTask
from lotkeeper.store.database import Database, Session
from lotkeeper.store.models import CopyState, HoldRow, HoldState
from lotkeeper.store.values import Replication

_IDLE = "idle"


@dataclass
class CopyReview:
    lots: dict[str, Lot] = field(default_factory=dict)  # as they were judged
    reports: dict[str, Replication] = field(default_factory=dict)
    next_at: int = NEVER  # when the next is due, unless something changes


@dataclass
class _Plan:
    reports: dict[str, Replication]
    kept: list[CopyTask] = field(default_factory=list)
    dropped: list[CopyTask] = field(default_factory=list)
    new: list[CopyTask] = field(default_factory=list)
    obsolete_failures: list[int] = field(default_factory=list)
    pins: dict[int, tuple[int | None, Cause | None]] = field(default_factory=dict)  # by hold: its volume and state
    room_wanted: dict[int, int] = field(default_factory=dict)  # by volume id
    next_at: int = NEVER


class Reviewer:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._usage_cache = UsageCache()
        self._basis: object = None
        self._last = CopyReview()
        self._reviewed_at = 0

    def is_needed(self, snapshot: Snapshot) -> bool:
        """Without lots that need any, one is made to clear away what earlier ones have left."""
        return bool(snapshot.accepted.with_spares) or self._basis != _IDLE

    def review(self, snapshot: Snapshot, now: int) -> CopyReview:
        """The last one, if that still holds."""
        is_idle = not snapshot.accepted.with_spares
        with self._database.read() as session:
            if not (found := records.find(session, snapshot)):
                return self._last
            # First, so that what a task adds is either still with it, or in the usage.
            tasks = copy_tasks.on_volumes(session, [row.id for row in found.volumes.values()])
        found, usage = self._usage_cache.read(self._database, snapshot)
        with self._database.read() as session:
            pins = _restoring_pins(session, snapshot, found, now)
            reach = Reach(snapshot, found.volumes.values())
            basis = _IDLE if is_idle else (_basis(snapshot, found, reach, pins), bool(snapshot.clock_problem))
            if basis == self._basis and now < self._last.next_at and not is_in_future(self._reviewed_at, now):
                return self._last
            plan = _plan(session, snapshot, found, reach, usage, tasks, pins, now)
        with self._database.write(snapshot.mutex) as session:
            _store(session, snapshot, plan)
        self._basis = basis
        self._reviewed_at = now
        lots = {lot.name: lot for lot in snapshot.accepted.with_copies}
        grace_ends = found.policy.first_seen + snapshot.grace
        deadlines = (plan.next_at, snapshot.accepted.era_ends(now), grace_ends if grace_ends > now else NEVER)
        self._last = CopyReview(lots, plan.reports, NEVER if is_idle else min(deadlines))
        return self._last


def _restoring_pins(session: Session, snapshot: Snapshot, found: Records, now: int) -> list[HoldRow]:
    if not any(lot.archive for lot in snapshot.accepted.with_copies) or not snapshot.claims:
        return []
    rows = holds.of_pins(session, found.policy.id)
    return [row for row in rows if row.state == HoldState.GRANTED and row.expires_at > now]


def _basis(snapshot: Snapshot, found: Records, reach: Reach, pins: list[HoldRow]) -> object:
    volumes = [(row.id, row.file_revision, row.revision, row.room_wanted) for row in found.volumes.values()]
    held = [(row.id, row.restore_to, row.restoring, row.frozen) for row in pins]
    lots = (snapshot.accepted, snapshot.spec, snapshot.volumes, snapshot.pins_changed_at, snapshot.conflict)
    peers = [(row.id, row.file_revision, row.fault_message, bool(row.scanned_at)) for row in found.peers.values()]
    return lots, found.policy.first_seen, volumes, peers, reach.usable, reach.away, held


def _plan(
    session: Session,
    snapshot: Snapshot,
    found: Records,
    reach: Reach,
    usage: PolicyUsage,
    tasks: list[CopyTask],
    pins: list[HoldRow],
    now: int,
) -> _Plan:
    terms = Terms(snapshot, found.policy, reach, now)
    pin_ids = {None, *(row.id for row in pins)}
    scanned_from = {row.id: row.scan_started_at for row in found.volumes.values()}
    plan = _Plan({})
    for task in tasks:
        is_counted = task.state == CopyState.DONE and task.updated_at < scanned_from[task.volume_id]
        is_wanted = snapshot.compares_copies and task.terms == terms.of(task.lot) and task.hold_id in pin_ids
        is_dropped = is_counted or (task.state in (CopyState.QUEUED, CopyState.FAILED) and not is_wanted)
        (plan.dropped if is_dropped else plan.kept).append(task)
    if not snapshot.accepted.with_spares:
        return plan
    if obstacle := _obstacle(snapshot, reach):
        plan.reports = {lot.name: Replication(*obstacle) for lot in snapshot.accepted.with_copies}
    elif snapshot.compares_copies:
        in_grace = records.in_grace(session, snapshot, found.policy.id, now)
        held = holds_in_force(session, found.policy.id, now)
        protection = snapshot.policy.protection(snapshot.tree, held, in_grace, at=now, now=now)
        _plan_tasks(session, Setting(snapshot, reach, protection, terms.pause, now), found, usage, terms, pins, plan)
    return plan


def _obstacle(snapshot: Snapshot, reach: Reach) -> Cause | None:
    if snapshot.conflict:
        return Cause("VolumeConflict", snapshot.conflict)
    if snapshot.policy.no_copies:
        return Cause("Invalid", snapshot.policy.no_copies)
    if reach.unknown:  # it may hold the copies that seem to be missing
        return Cause("Scanning", f"waiting until {list_names(reach.names(reach.unknown))} is scanned and marked")
    return None if reach.usable else Cause("VolumeAway", "no volume of the policy is within reach")


def _plan_tasks(
    session: Session,
    setting: Setting,
    found: Records,
    usage: PolicyUsage,
    terms: Terms,
    pins: list[HoldRow],
    plan: _Plan,
) -> None:
    snapshot, reach, protection, _, now = setting
    policy_id = found.policy.id
    free = free_copies(session, snapshot, reach, reach.usable, now) if reach.away else usage.duplicates
    headroom = Headroom(snapshot, reach, usage, free, now)
    work = Worklist(plan.kept, headroom, terms, now)
    if overdrawn := work.overdrawn(snapshot.tree):
        plan.dropped += overdrawn
        work.wait_until(now)
    restores = Restores(snapshot, reach, protection, pins, headroom, work)
    popularity = Popularity(work)
    if snapshot.accepted.has_popular_files:
        popularity.read(session, policy_id, reach, now)
    paths = set(search.unsettled_paths(session, snapshot, reach, restores.needs(now)))
    paths.update(popularity.scores, restores.entries_around_pins())
    planner = CopyPlanner(setting, headroom, work, restores, popularity)
    short = {lot.name: ShortFiles() for lot in snapshot.accepted.with_spares}
    for rows, evicted in search.items(session, policy_id, reach, paths):
        path = rows[0].item.path
        lot = snapshot.tree[protection.place_of(path).lot]
        if lot.name in short and not lot.is_due(now):
            short[lot.name].add(path, planner.plan(lot, rows, evicted))
    if any(lot.peers for lot in snapshot.accepted.with_copies):
        _plan_from_peers(PeerPlanner(session, setting, found, headroom, work), short)
    # After a purge that was cut off, the inventory may list files that are gone.
    is_settled = all(row.deleting_until <= row.scanned_at for row in map(reach.volumes.__getitem__, reach.usable))
    states = restores.conclude(session, plan.kept, now)
    plan.pins = {row.id: (row.restore_to, states[row.id]) for row in pins if states[row.id] or is_settled}
    plan.room_wanted = {each: restores.room_wanted(each) for each in reach.usable}
    plan.new, plan.obsolete_failures, plan.next_at = work.new, work.obsolete_failures, work.next_at
    for lot in snapshot.accepted.with_copies:
        archived = usage.by_volume.get(lot.archive, {}).get(lot.name, EMPTY).bytes if lot.archive else None
        plan.reports[lot.name] = short[lot.name].report(archived)


def _plan_from_peers(planner: PeerPlanner, short: dict[str, ShortFiles]) -> None:
    for lot, cause in planner.unknown.items():
        short[lot].unknown = cause
    for lot, path, cause in planner.plan():
        short[lot].add(path, [cause])


def _store(session: Session, snapshot: Snapshot, plan: _Plan) -> None:
    policy, volumes, _ = records.require(session, snapshot)
    for state in CopyState:
        copy_tasks.remove(session, [task.id for task in plan.dropped if task.state == state], state)
    copy_tasks.remove(session, plan.obsolete_failures, CopyState.FAILED)
    copy_tasks.add(session, sorted(plan.new, key=attrgetter("path")))  # so that a batch has few folders
    replication.keep_reports(session, policy.id, plan.reports)
    has_news = bool(plan.new)
    for row in holds.of_pins(session, policy.id) if plan.pins else ():
        if row.id in plan.pins and row.state == HoldState.GRANTED and row.restore_to == plan.pins[row.id][0]:
            has_news |= row.restoring != plan.pins[row.id][1]
            row.restoring = plan.pins[row.id][1]
    busy = {task.volume_id for task in (*plan.kept, *plan.new) if task.state in copy_tasks.UNFINISHED}
    uncounted = {task.volume_id for task in plan.kept if task.state == CopyState.DONE and task.has_source} - busy
    for volume in volumes.values():
        wanted = plan.room_wanted.get(volume.id, 0)
        has_news |= wanted > volume.room_wanted or (volume.id in uncounted and not volume.outdated)
        volume.room_wanted = wanted
        volume.outdated |= volume.id in uncounted
    if has_news:
        wakeups.add(session, snapshot.namespace, snapshot.name)
