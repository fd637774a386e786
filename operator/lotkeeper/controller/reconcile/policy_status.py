"""The status of a LotPolicy."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from lotkeeper.controller.reconcile.conditions import Conditions, timestamp
from lotkeeper.controller.reconcile.peer_status import peer_status, set_harvested
from lotkeeper.controller.reconcile.purge_events import is_news
from lotkeeper.controller.reconcile.unmatched import unmatched_by_owner
from lotkeeper.controller.state.claims import obstacle
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.keeper.queries.peers import HARVESTED
from lotkeeper.keeper.runs.lifecycle import RunState
from lotkeeper.keeper.runs.outcomes import outcome_of, summarise
from lotkeeper.keeper.scheduler import PassResult
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.kube.cache import CachedResource
from lotkeeper.lots.fill import Fill
from lotkeeper.lots.times import format_second
from lotkeeper.lots.violations import Cause, describe, list_names
from lotkeeper.manifests.status import UNMATCHED_PATHS, CapabilitiesStatus, LastPurge, PolicyStatus, Used, VolumeStatus
from lotkeeper.protocol import RunKind
from lotkeeper.store.models import VolumeRow

_MEASURED = ("Pressure", "PurgeShortfall", "Overcommitted", "OrphansKept", "EntryProblem")
_UNREADABLE = {
    "PermissionDenied": "run Jobs as their owner (spec.job.runAsUser), or for several owners as root or a common group",
    "FolderUnreadable": "check the volume, since their files are neither counted nor purged",
}


def halted_status(policy: CachedResource, reason: str, message: str, api: str, now: int) -> PolicyStatus:
    """The last figures stay."""
    old = policy.status_as(PolicyStatus)
    conditions = Conditions(old, policy.generation, now)
    conditions.set("Ready", False, reason, message)
    conditions.set("PurgePaused", True, reason, message)
    for name in (*_MEASURED, HARVESTED, UNMATCHED_PATHS):
        conditions.keep(name)
    news = {"observed_generation": policy.generation, "conditions": conditions.all, "api": api}
    return old.model_copy(update=news | {"purges": _paused(reason)})


def invalid_status(watched: WatchedPolicy, policy: CachedResource, api: str, now: int) -> PolicyStatus:
    return halted_status(policy, "Invalid", describe(watched.policy.faults if watched.policy else ()), api, now)


@dataclass
class PolicyReporter:
    cluster: ClusterState
    watched: WatchedPolicy
    policy: CachedResource
    snapshot: Snapshot
    last_pass: PassResult
    job_obstacles: Mapping[int, Cause]  # by run
    watch_troubles: Mapping[int, str]  # by volume id
    now: int

    def status(self, api: str) -> PolicyStatus:
        usage = self.last_pass.usage
        conditions = Conditions(self.policy.status_as(PolicyStatus), self.policy.generation, self.now)
        troubles = list(self._troubles())
        if troubles:
            conditions.set("Ready", False, troubles[0].reason, "; ".join(trouble.message for trouble in troubles))
        else:
            conditions.set("Ready", True, "Watching", "; ".join(self._notes()))
        is_paused, pause_reason, pause_message = self._pause()
        conditions.set("PurgePaused", is_paused, pause_reason, pause_message)
        self._set_measured(conditions)
        if unmatched := unmatched_by_owner(self.last_pass.unmatched, "keep").get(""):
            conditions.set(UNMATCHED_PATHS, True, *unmatched)
        set_harvested(conditions, self.last_pass, self.job_obstacles)
        fullest = max(usage.fills.values(), key=lambda fill: fill.used / (fill.capacity or 1), default=None)
        return PolicyStatus(
            observed_generation=self.policy.generation,
            conditions=conditions.all,
            fill=_percent(fullest.used, fullest.capacity) if fullest else None,
            lots=sum(bool(entry.accepted_text) for entry in self.watched.lots.values()),
            purges=_paused(pause_reason) if is_paused else "Enabled",
            volumes=[self._volume(row, usage.fills.get(name)) for name, row in self.last_pass.records.volumes.items()],
            default_lot_usage=Used.of(usage.shown.own(self.snapshot.policy.default_lot)),
            last_purge=self._last_purge(),
            peers=list(map(peer_status, self.last_pass.peers)) or None,
            api=api,
        )

    def _troubles(self) -> Iterator[Cause]:
        snapshot = self.snapshot
        usage = self.last_pass.usage
        if snapshot.conflict:
            yield Cause("VolumeConflict", snapshot.conflict)
            return
        claims = {claim.name: claim for claim in self.cluster.claims_of(snapshot.namespace, snapshot.policy)}
        for name in sorted(set(snapshot.policy.volumes.claim_names) - claims.keys()):
            yield Cause(
                "ClaimNotFound", f"there is no claim named {name}; create it, or correct spec.volumes.claimNames"
            )
        if not claims and snapshot.policy.volumes.selector and not snapshot.policy.volumes.claim_names:
            yield Cause("ClaimNotFound", "no claim matches spec.volumes.selector; check the labels")
        yield from filter(None, (obstacle(claims[name]) for name in sorted(claims)))
        harvests = {run.id for run in self.last_pass.running if run.kind == RunKind.HARVEST}
        yield from (cause for number, cause in self.job_obstacles.items() if number not in harvests)
        for name, row in self.last_pass.records.volumes.items():
            if name in usage.twins:
                yield Cause("SameVolume", usage.twins[name])
            elif (fill := usage.fills.get(name)) and fill.problem:
                yield Cause(fill.problem_reason, f"nothing is purged on {name}: {fill.problem}")
            elif row.fault:
                yield Cause(row.fault, row.fault_message)
            elif row.unreadable:
                yield Cause(row.unreadable_reason, f"{row.unreadable}; {_UNREADABLE[row.unreadable_reason]}")
        if unscanned := list_names(name for name, row in self.last_pass.records.volumes.items() if not row.scanned_at):
            yield Cause("Scanning", f"waiting for the first scan of {unscanned}")

    def _notes(self) -> Iterator[str]:
        if not self.snapshot.volumes:
            yield "it has no volumes, and is an inventory of its peers"
            return
        yield f"watching {list_names(self.snapshot.volumes)}"
        if self.last_pass.pause:
            yield self.last_pass.pause.message
        for name, row in self.last_pass.records.volumes.items():
            if row.id in self.watch_troubles:
                yield f"only scans see {name} fill, since its watch does not run: {self.watch_troubles[row.id]}"
        if in_grace := [(lot.name, until) for lot, until in self.watched.in_grace(self.now) if lot.claims]:
            names = list_names({name for name, _ in in_grace})
            until = format_second(max(until for _, until in in_grace))
            yield f"the paths of {names}, just deleted or not yet accepted, are left alone until {until}"

    def _pause(self) -> tuple[bool, str, str]:
        if self.last_pass.pause:
            return True, *self.last_pass.pause
        if self.snapshot.policy.purge.dry_run:
            return True, "DryRun", "spec.purge.dryRun is set, so purges only record what they would take"
        return False, "Purging", "purges run when they are needed"

    def _set_measured(self, conditions: Conditions) -> None:
        usage = self.last_pass.usage
        rows = self.last_pass.records.volumes
        if not usage.fills:
            for name in _MEASURED:
                conditions.set(name, None, "NotMeasured", "no volume has been scanned yet")
            return
        if kept := _merged({name: row.orphans_kept for name, row in rows.items()}):
            conditions.set("OrphansKept", True, *kept)
        else:
            conditions.set("OrphansKept", False, "NoDoubt", "nothing suggests that the layout is set wrongly")
        if problem := _merged({name: row.entry_problem for name, row in rows.items()}):
            conditions.set("EntryProblem", True, *problem)
        else:
            conditions.set("EntryProblem", False, "NoProblem", "every entry lies in one lot, and can go whole")
        if full := [name for name, fill in usage.fills.items() if any(fill.at_high_mark())]:
            reason = "Bytes" if any(usage.fills[name].at_high_mark().bytes for name in full) else "Inodes"
            conditions.set("Pressure", True, reason, f"at or above the high mark: {list_names(full)}")
        elif crowded := [name for name, fill in usage.fills.items() if fill.has_crowded_neighbours]:
            conditions.set("Pressure", False, "ForeignInodes", self._remarks(crowded))
        else:
            conditions.set("Pressure", False, "BelowHighMark", "every volume is below its high marks")
        if crowded := [name for name, fill in usage.fills.items() if fill.is_crowded_by_others]:
            others = [row.shortfall for name, row in rows.items() if row.shortfall and name not in crowded]
            conditions.set("PurgeShortfall", True, "CapacityNeeded", ". ".join([self._remarks(crowded), *others]))
        elif shortfalls := [row.shortfall for row in rows.values() if row.shortfall]:
            conditions.set("PurgeShortfall", True, "NothingLeftToTake", ". ".join(shortfalls))
        elif waiting := [name for name, fill in usage.fills.items() if fill.awaits_release and not rows[name].outdated]:
            conditions.set("PurgeShortfall", True, "SpaceNotReleased", self._remarks(waiting))
        else:
            conditions.set("PurgeShortfall", False, "NoShortfall", "no purge has fallen short of its low mark")
        low_marks = (
            max(fill.low - usage.archived_on(name), 0) for name, fill in usage.fills.items() if name not in usage.twins
        )
        if len(usage.fills) < len(self.snapshot.volumes):
            conditions.keep("Overcommitted")
        elif excess := self.watched.tree.overcommitment(self.now, sum(low_marks)):
            conditions.set("Overcommitted", True, "RootsExceedLowMarks", excess)
        else:
            conditions.set("Overcommitted", False, "RootsFit", "the roots' dedicated bytes fit below the low marks")

    def _remarks(self, volumes: list[str]) -> str:
        return ". ".join(f"{name}: {self.last_pass.usage.fills[name].remark()}" for name in volumes)

    def _volume(self, row: VolumeRow, fill: Fill | None) -> VolumeStatus:
        busy = [run for run in self.last_pass.running if run.volume_id == row.id and run.state != RunState.QUEUED]
        busy = [run for run in busy if run.kind != RunKind.WATCH]
        activity = "; ".join(f"{run.kind} {run.id}: {run.activity or run.state.lower()}" for run in busy) or None
        if fill is None:
            return VolumeStatus(name=row.name, activity=activity)
        return VolumeStatus(
            name=row.name,
            fill=_percent(fill.used, fill.capacity),
            used_bytes=fill.used,
            capacity_bytes=fill.capacity,
            low_bytes=fill.low,
            inode_fill=_percent(fill.inodes_used, fill.inodes),
            last_scan_time=timestamp(row.scanned_at) if row.scanned_at else None,
            activity=activity,
            capabilities=CapabilitiesStatus.of(row.capabilities) if row.capabilities else None,
        )

    def _last_purge(self) -> LastPurge | None:
        names = {row.id: name for name, row in self.last_pass.records.volumes.items()}
        runs = [run for run in self.last_pass.purges if is_news(run) and run.volume_id in names]
        if not runs:
            return self.policy.status_as(PolicyStatus).last_purge
        run = max(runs, key=lambda run: run.finished_at or 0)
        return LastPurge(
            run=run.id,
            volume=names[run.volume_id],
            time=timestamp(run.finished_at or 0),
            dry_run=run.task.dry_run,
            freed_bytes=run.freed_bytes,
            freed_objects=run.freed_objects,
            shortfall_bytes=run.shortfall_bytes,
            summary=summarise(outcome_of(run)),
        )


def _paused(reason: str) -> str:
    return f"Paused:{reason}"


def _merged(by_volume: dict[str, Cause | None]) -> Cause | None:
    causes = {name: cause for name, cause in by_volume.items() if cause}
    text = ". ".join(f"{name}: {cause.message}" for name, cause in causes.items())
    return Cause(min(cause.reason for cause in causes.values()), text) if causes else None


def _percent(part: int, whole: int) -> str | None:
    return f"{part * 100 // whole}%" if whole else None
