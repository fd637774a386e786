"""Decides which run a volume needs next."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from lotkeeper.keeper.reach import twins
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.runs import release_trials
from lotkeeper.keeper.runs.lifecycle import is_denied_deletion, retry_at
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage
from lotkeeper.lots.fill import Pressure
from lotkeeper.lots.model import Lot, fingerprint
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.times import HOUR, MINUTE, NEVER, SECOND
from lotkeeper.lots.usage import EMPTY
from lotkeeper.protocol import RunKind, Task
from lotkeeper.store.models import VolumeRow
from lotkeeper.store.values import Trigger

_SHORTEST_PAUSE = 10 * SECOND
_AUTO_INTERVAL = 5 * MINUTE
_QUIET_INTERVAL = HOUR
_PAUSE_IN_SCAN_LENGTHS = 10
_ENFORCED = {Stage.OVER_OPPORTUNISTIC: "opportunistic", Stage.OVER_OBJECTS: "objects"}


class DueRun(NamedTuple):
    kind: RunKind
    trigger: Trigger
    task: Task


def _is_emptied(lot: Lot, volume: VolumeRow) -> bool:
    """Whether a run has seen, under the lot as it is now, that it has no file left there."""
    return lot.name in volume.emptied and volume.emptied[lot.name] == fingerprint(lot)


def emptied_lots(snapshot: Snapshot, found: Records, now: int) -> list[str]:
    same = twins(snapshot, found.volumes.values())
    volumes = [row for name, row in found.volumes.items() if name not in same]
    if snapshot.conflict or not volumes:
        return []
    return [lot.name for lot in snapshot.accepted.due(now) if all(_is_emptied(lot, row) for row in volumes)]


def lots_over_limits(snapshot: Snapshot, usage: PolicyUsage, now: int) -> set[str]:
    """Those that `enforceLimits` would take from."""
    limits = [_ENFORCED[stage] for stage in snapshot.policy.purge.stages() if stage in _ENFORCED]
    own = {name: usage.committed.own(name) for name in snapshot.tree.lots}
    overages = Overages(snapshot.tree, now, "", own, {})
    over = {name for name in own for limit in limits if overages.over(name, limit) > 0}
    return over | {member for name in over for member in overages.over_their_share(name)}


def _auto_interval(volume: VolumeRow, *, is_quiet: bool) -> int:
    return max(_QUIET_INTERVAL if is_quiet else _AUTO_INTERVAL, _PAUSE_IN_SCAN_LENGTHS * volume.scan_duration)


@dataclass
class Schedule:
    snapshot: Snapshot
    usage: PolicyUsage
    now: int
    may_purge: bool
    over_limits: set[str]
    room_needed: dict[int, int]  # by volume id
    awaited: set[int]  # the ids of the volumes whose fresh count another volume's purge waits for
    watched: set[int]  # and of those whose watch is running

    def next_run(self, volume: VolumeRow) -> DueRun | None:
        for wanted in self._needs(volume):
            if self.now >= retry_at(volume, wanted.trigger, self.snapshot.last_change):
                return wanted
        return None

    def next_look(self, volume: VolumeRow) -> int:
        """When a run may next become due by the clock alone."""
        retries = [retry_at(volume, trigger, self.snapshot.last_change) for trigger in Trigger]
        times = [*retries, self._next_scan(volume), self._next_trial(volume)]
        return min((time for time in times if time > self.now), default=NEVER)

    def _next_trial(self, volume: VolumeRow) -> int:
        fill = self.usage.fills.get(volume.name)
        return release_trials.due_at(volume, fill) if fill and not volume.outdated else NEVER

    def _needs(self, volume: VolumeRow) -> Iterator[DueRun]:
        fill = self.usage.fills.get(volume.name)
        lots = self.usage.by_volume[volume.name]
        is_twin = volume.name in self.usage.twins
        due = [lot for lot in self.snapshot.accepted.due(self.now) if not _is_emptied(lot, volume)]
        if self.may_purge and fill and not fill.problem and not is_twin:
            # A report can start a purge, but only a run's own count can set a volume draining.
            dry_run = self.snapshot.policy.purge.dry_run
            draining = volume.draining
            task = Task(dry_run, draining=draining)
            if incoming := self.room_needed.get(volume.id, 0) + volume.room_wanted:
                yield DueRun(RunKind.PURGE, Trigger.ROOM, Task(dry_run, draining=draining, incoming=incoming))
            if any(fill.pressure()) or any(draining) or self.now >= self._next_trial(volume):
                yield DueRun(RunKind.PURGE, Trigger.PRESSURE, task)
            has_due_files = any(
                lots.get(lot.name, EMPTY).objects or volume.scan_started_at >= lot.deletion for lot in due
            )
            if has_due_files or volume.leftovers:
                yield DueRun(RunKind.PURGE, Trigger.RECLAIM, task)
            if any(self.usage.charged[volume.name].get(name, EMPTY).objects for name in self.over_limits):
                yield DueRun(RunKind.PURGE, Trigger.LIMITS, task)
        if self.now >= self._next_scan(volume) or any(volume.scan_started_at < lot.deletion for lot in due):
            if is_denied_deletion(volume) and fill and not (fill.problem or is_twin or volume.id in self.awaited):
                # A dry run counts as a scan does. It picks what a purge from the high mark would take.
                recheck = Task(dry_run=True, draining=Pressure(True, True), incoming=max(fill.high - fill.used, 0))
                yield DueRun(RunKind.PURGE, Trigger.RECHECK, recheck)
            yield DueRun(RunKind.SCAN, Trigger.SCHEDULE, Task())

    def _next_scan(self, volume: VolumeRow) -> int:
        fill = self.usage.fills.get(volume.name)
        if volume.outdated or volume.id in self.awaited or not fill:
            return 0
        is_watched = volume.id in self.watched
        sees_the_fill = is_watched and not fill.counts_files
        is_quiet = sees_the_fill and not self.usage.reported_at[volume.name] and not is_denied_deletion(volume)
        interval = pause = self.snapshot.policy.scan.interval or _auto_interval(volume, is_quiet=is_quiet)
        if max(self.snapshot.changed_at, self.snapshot.accepted.era_began(self.now)) > volume.scan_started_at:
            pause = 0  # files may have changed lots
        elif fill.used < fill.high and not sees_the_fill:
            if is_watched and volume.file_bytes + self.usage.disk_growth[volume.name] >= fill.high:
                pause = 0  # if all that its filesystem has gained is the cache's
            elif (rate := self._bytes_per_hour(volume, fill.used)) > 0:
                pause = (fill.high - fill.used) * HOUR // rate // 2
        # However pressing, most of a volume's time is not spent being scanned.
        return volume.scanned_at + min(interval, max(pause, _SHORTEST_PAUSE, 3 * volume.scan_duration))

    def _bytes_per_hour(self, volume: VolumeRow, used: int) -> int:
        elapsed = self.usage.reported_at[volume.name] - volume.scanned_at
        if elapsed < SECOND or not volume.disk:
            return volume.bytes_per_hour
        return (used - self.snapshot.fill(volume.name, volume.disk, volume.file_bytes).used) * HOUR // elapsed
