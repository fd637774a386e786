"""Starts the runs that are due, as far as their volumes are free."""

from dataclasses import replace

from lotkeeper.keeper.peer_volumes import secrets_for_peers
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.runs import harvests, lifecycle
from lotkeeper.keeper.runs.lifecycle import RunState
from lotkeeper.keeper.runs.schedule import Schedule
from lotkeeper.keeper.runs.transfers import secrets_needed
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.transaction import is_fresh_for
from lotkeeper.keeper.usage.cache import PolicyUsage
from lotkeeper.lots.times import NEVER
from lotkeeper.manifests.peers import Peer
from lotkeeper.protocol import RunKind, Task
from lotkeeper.store import copy_tasks, holds
from lotkeeper.store.database import Session
from lotkeeper.store.models import HoldState, RunRow, TransferRow, VolumeRow
from lotkeeper.store.values import Trigger

_TRIGGERS = {RunKind.COPY: Trigger.COPIES, RunKind.SEND: Trigger.SENDING}


class RunStarter:
    def __init__(
        self, session: Session, snapshot: Snapshot, found: Records, unfinished: list[RunRow], now: int
    ) -> None:
        self._session = session
        self._snapshot = snapshot
        self._found = found
        self._unfinished = unfinished
        self._now = now
        self._busy = {run.slot: run for run in unfinished if run.slot}

    def start_due(self, usage: PolicyUsage, over_limits: set[str], *, may_purge: bool) -> int:
        """Returns when the next may be due, if nothing happens meanwhile."""
        session = self._session
        policy_id = self._found.policy.id
        now = self._now
        transfers = [transfer for transfer, _ in holds.transfers(session, policy_id, now, holds.OPEN_STATES)]
        for transfer in transfers:  # one may have asked since `now`, and a purge that starts here still answers it
            transfer.room_asked_at = min(transfer.room_asked_at, now)
        unmeasured = [row.id for row in holds.of_pins(session, policy_id) if row.state != HoldState.GRANTED]
        volumes = {volume.id: volume for volume in self._found.volumes.values()}
        awaited = {
            volume_id
            for run in self._busy.values()
            for volume_id in volumes.keys() & run.awaited
            if not is_fresh_for(run, volumes[volume_id])
        }
        room_needed = {transfer.volume_id: transfer.room_needed for transfer in transfers if transfer.room_needed}
        schedule = Schedule(
            snapshot=self._snapshot,
            usage=usage,
            now=now,
            may_purge=may_purge,
            over_limits=over_limits,
            room_needed=room_needed,
            awaited=awaited,
            watched={volume.id for volume in volumes.values() if self._keep_watch(volume)},
        )
        for volume in volumes.values():
            self._start_files_run(volume, schedule)
            if volume.holds_through < max(unmeasured, default=0):
                self._start_beside(volume, RunKind.MEASURE, Trigger.PIN, Task())
            elif (measuring := self._busy.get(lifecycle.slot_of(volume, RunKind.MEASURE))) and not measuring.ordered_at:
                lifecycle.interrupt(session, measuring, volume, "it is no longer needed", now)
            if volume.scanned_at and (own := [transfer for transfer in transfers if transfer.volume_id == volume.id]):
                self._start_fetch(volume, own)
        self._start_copies(usage)
        next_harvests = [self._start_harvest(peer) for peer in self._snapshot.policy.peers]
        return min([*map(schedule.next_look, volumes.values()), *next_harvests], default=NEVER)

    def _start_harvest(self, peer: Peer) -> int:
        """If one is due. Returns when the next is."""
        row = self._found.peers[peer.name]
        if lifecycle.slot_of(row, RunKind.HARVEST) in self._busy:
            return NEVER
        run = next((run for run in self._unfinished if run.volume_id == row.id), None)
        if not run and self._now < (due_at := harvests.due_at(peer, row, self._snapshot.changed_at)):
            return due_at
        run = run or lifecycle.enqueue(self._session, row, RunKind.HARVEST, Trigger.SCHEDULE, Task(), self._now)
        lifecycle.start(run, row, self._now)
        return NEVER

    def _start_fetch(self, volume: VolumeRow, transfers: list[TransferRow]) -> None:
        if lifecycle.slot_of(volume, RunKind.FETCH) not in self._busy:
            secrets = secrets_needed(self._snapshot.policy, transfers)
            self._start_beside(volume, RunKind.FETCH, Trigger.FETCH, Task(secrets=sorted(secrets)))

    def _start_copies(self, usage: PolicyUsage) -> None:
        """A copy run and its sender start together, or neither does."""
        volumes = {row.id: row for name, row in self._found.volumes.items() if name not in usage.twins}
        compares = self._snapshot.compares_copies
        wanted = {(row.id, RunKind.COPY) for row in volumes.values() if row.is_staging}
        wanted |= {(row.id, RunKind.COPY) for row in volumes.values() if compares and row.is_listed and not row.marker}
        for volume_id, source_id, _ in copy_tasks.routes(self._session, volumes) if compares else ():
            both = [(volume_id, RunKind.COPY)]
            if source_id and source_id not in volumes:
                continue
            if source_id and not self._snapshot.policy.volumes.bucket(volumes[source_id].name):
                both.append((source_id, RunKind.SEND))
            if all(self._may_run(volumes[each], kind, _TRIGGERS[kind]) for each, kind in both):
                wanted.update(both)
        for volume_id, kind in sorted(wanted):
            if lifecycle.slot_of(volumes[volume_id], kind) not in self._busy:
                secrets = secrets_for_peers(self._session, self._snapshot, self._found) if kind == RunKind.COPY else []
                self._start_beside(volumes[volume_id], kind, _TRIGGERS[kind], Task(secrets=secrets))

    def _may_run(self, volume: VolumeRow, kind: RunKind, trigger: Trigger) -> bool:
        is_due = self._now >= lifecycle.retry_at(volume, trigger, self._snapshot.last_change)
        return is_due or lifecycle.slot_of(volume, kind) in self._busy

    def _keep_watch(self, volume: VolumeRow) -> bool:
        """Starts or ends it. Returns whether it is running."""
        watch = self._busy.get(lifecycle.slot_of(volume, RunKind.WATCH))
        if self._snapshot.watch_nodes is not None:
            nodes = self._snapshot.watch_nodes.get(volume.name, frozenset())
            if watch and watch.task.cache_node not in nodes:
                lifecycle.interrupt(self._session, watch, volume, "it is no longer wanted on its node", self._now)
                del self._busy[lifecycle.slot_of(volume, RunKind.WATCH)]
            if nodes and volume.scanned_at:
                self._start_beside(volume, RunKind.WATCH, Trigger.WATCH, Task(cache_node=min(nodes)))
        return watch is not None and watch.state == RunState.RUNNING

    def _start_beside(self, volume: VolumeRow, kind: RunKind, trigger: Trigger, task: Task) -> None:
        if self._may_run(volume, kind, trigger) and lifecycle.slot_of(volume, kind) not in self._busy:
            lifecycle.start(lifecycle.enqueue(self._session, volume, kind, trigger, task, self._now), volume, self._now)

    def _start_files_run(self, volume: VolumeRow, schedule: Schedule) -> None:
        session = self._session
        now = self._now
        wanted = schedule.next_run(volume)
        running = self._busy.get(lifecycle.slot_of(volume, RunKind.SCAN))
        urgent = wanted is not None and wanted.trigger == Trigger.PRESSURE
        if running:
            reported_since = schedule.usage.reported_at.get(volume.name, 0) > running.started_at
            if not (urgent and reported_since and running.trigger in (Trigger.SCHEDULE, Trigger.RECHECK)):
                return
            # A purge counts for itself, so it need not wait for a scan.
            lifecycle.interrupt(session, running, volume, "a purge took its place", now)
        queued = [run for run in self._unfinished if run.volume_id == volume.id and run.state == RunState.QUEUED]
        if now < lifecycle.retry_at(volume, Trigger.REQUEST, self._snapshot.last_change):
            queued = [run for run in queued if not run.task.asked_at]  # an eviction that is taken up again
        if queued and not urgent:
            self._start_in_shards(queued[0], volume)
        elif wanted:
            self._start_in_shards(lifecycle.enqueue(session, volume, *wanted, now), volume)

    def _start_in_shards(self, run: RunRow, volume: VolumeRow) -> None:
        if not self._snapshot.policy.volumes.bucket(volume.name):  # which comes in one listing
            run.task = replace(run.task, shards=self._snapshot.policy.scan.shards)
        lifecycle.start(run, volume, self._now)
