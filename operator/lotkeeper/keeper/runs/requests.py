"""Runs that people ask for."""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from lotkeeper.clock import clock
from lotkeeper.errors import NotAllowed, NotFound, Refused, UserError
from lotkeeper.keeper import records
from lotkeeper.keeper.reach import twins
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.fill import Pressure
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.lots.paths import normalise
from lotkeeper.lots.violations import list_names
from lotkeeper.manifests.fields import FilePath, Model, Text, Time
from lotkeeper.protocol import RunKind, Task
from lotkeeper.store import runs, wakeups
from lotkeeper.store.database import Database
from lotkeeper.store.models import RunRow, VolumeRow
from lotkeeper.store.values import Trigger

_MOST_UNFINISHED = 20  # for each volume or peer
_TOO_MANY = "too many runs are waiting; try again when they are done"
_ACTION_OF_FIELD = {"now": "purge", "path": "evict", "lot": "evict", "checksums": "validate", "repair": "validate"}


def _plainly_spelled(text: object) -> object:
    """Refuse a path that would evict more than it appears to, such as `.`, or `//` from two empty variables."""
    if isinstance(text, str) and text and not text.startswith("/"):
        raise ValueError(f"{text!r} is relative; write the path from the top of the cache, starting with /")
    if isinstance(text, str) and text != "/" and normalise(text) == "/":
        raise ValueError(f"{text!r} is the whole cache; write / if you mean that")
    return text


class RunRequest(Model):
    action: Literal["scan", "purge", "evict", "validate"]
    volume: Text | None = None
    """Omitted: each of the policy's volumes."""
    dry_run: bool = False
    at: Time | None = None
    """For a dry run: the time at which to judge the lots."""
    now: bool = False
    """For a purge: go down to the low mark, even from below the high one."""
    path: Annotated[FilePath, BeforeValidator(_plainly_spelled)] | None = None
    """An eviction deletes all of the caller's files at or below this absolute path."""
    lot: Text | None = None
    """For an eviction: this lot's own files."""
    checksums: bool = Field(default=False, description="For a validation: also read every file.")
    repair: bool = Field(default=False, description="For a validation: correct the inventory and corrupt files.")


class HarvestRequest(Model):
    peer: Text | None = None
    """Omitted: each of the policy's peers."""
    compare: bool = False
    """Compare the digests of all its files, and do not rely on its list of changes."""


def enqueue_harvests(database: Database, snapshot: Snapshot, caller: Caller, request: HarvestRequest) -> list[RunRow]:
    with database.write(snapshot.mutex) as session:
        found = records.require(session, snapshot)
        if not found.peers or snapshot.conflict:
            raise Refused(snapshot.conflict or "the policy has no peers; list them in spec.peers")
        if request.peer not in (None, *found.peers):
            raise NotFound(f"peer: there is no peer named {request.peer!r}; name one of {', '.join(found.peers)}")
        waiting = [run for run in runs.unfinished(session, found.policy.id) if run.kind == RunKind.HARVEST]
        if len(waiting) >= _MOST_UNFINISHED * len(found.peers):
            raise Refused(_TOO_MANY)
        wakeups.add(session, snapshot.namespace, snapshot.name)
        task = Task(compares=request.compare)
        chosen = (row for name, row in found.peers.items() if request.peer in (None, name))
        return [
            lifecycle.enqueue(session, row, RunKind.HARVEST, Trigger.REQUEST, task, clock(), caller.user)
            for row in chosen
        ]


def enqueue(database: Database, snapshot: Snapshot, caller: Caller | None, request: RunRequest) -> list[RunRow]:
    """`caller` is None without a cluster, where whoever can reach the files may do anything."""
    if request.volume is not None and request.volume not in snapshot.volumes:
        raise NotFound(
            f"volume: there is no volume named {request.volume!r}; name one of {', '.join(snapshot.volumes)}"
        )
    kind, task = _task(snapshot, caller, request)
    with database.write(snapshot.mutex) as session:
        now = clock()
        found = records.require(session, snapshot)
        deletes = (kind == RunKind.PURGE and not task.dry_run) or task.repair
        if (pause := records.pause(snapshot, found.policy, now)) and (deletes or snapshot.conflict):
            raise Refused(pause.message)
        if not found.volumes:
            raise Refused("the policy has no bound claim; see `kubectl describe lotpolicy`")
        waiting = [run for run in runs.unfinished(session, found.policy.id) if run.kind != RunKind.HARVEST]
        if len(waiting) >= _MOST_UNFINISHED * len(found.volumes):
            raise Refused(_TOO_MANY)
        chosen = [row for name, row in found.volumes.items() if request.volume in (None, name)]
        if deletes and not request.volume:
            same = twins(snapshot, chosen)
            chosen = [row for row in chosen if row.name not in same]
        by = caller.user if caller else ""
        if caller:
            wakeups.add(session, snapshot.namespace, snapshot.name)
        return [
            lifecycle.enqueue(session, volume, kind, Trigger.REQUEST, _resuming(volume, kind, task), now, by)
            for volume in chosen
        ]


def _resuming(volume: VolumeRow, kind: RunKind, task: Task) -> Task:
    """Make a purge, or its plan, go on to the low mark if an earlier purge was cut off on its way there."""
    if kind != RunKind.PURGE or task.evict_path:
        return task
    return replace(task, draining=task.draining.either(volume.draining))


def _task(snapshot: Snapshot, caller: Caller | None, request: RunRequest) -> tuple[RunKind, Task]:
    for field, action in _ACTION_OF_FIELD.items():
        if request.action != action and getattr(request, field) not in (None, False):
            raise UserError(f"{field}: only the action {action} takes it, and {request.action} does not; omit it")
    dry_run = request.dry_run or snapshot.policy.purge.dry_run
    if caller and request.at is not None and not (request.dry_run and request.action in ("purge", "evict")):
        raise UserError("at: only a dry run may judge the lots at another time; set dryRun, or omit it")
    if request.action == "evict":
        lots = _evictable(snapshot, caller, request)
        return RunKind.PURGE, Task(
            dry_run, request.at, evict_path=request.path or "/", evict_lots=lots, is_everywhere=not request.volume
        )
    if (
        caller
        and not caller.administrator
        and (request.action == "validate" or (request.action == "purge" and not request.dry_run))
    ):
        raise NotAllowed(f"only an administrator may {request.action} a whole volume; ask one, or evict your own files")
    if request.action == "purge":
        return RunKind.PURGE, Task(dry_run, request.at, draining=Pressure(bytes=request.now, inodes=request.now))
    if request.action == "scan":
        return RunKind.SCAN, Task(at=request.at)
    require_inventory(snapshot)
    if request.repair and dry_run:
        raise Refused("a repair deletes corrupt files, and purge.dryRun is set; unset it, or leave out the repair")
    return RunKind.VALIDATE, Task(at=request.at, checksums=request.checksums, repair=request.repair)


def require_inventory(snapshot: Snapshot) -> None:
    if not snapshot.policy.inventory.enabled:
        raise Refused("the policy keeps no inventory; set spec.inventory.enabled to true, and wait for a scan")


def _evictable(snapshot: Snapshot, caller: Caller | None, request: RunRequest) -> list[str]:
    if request.path is None and request.lot is None:
        raise UserError("an eviction needs a path or a lot; give one")
    if request.lot == "":
        raise UserError("lot: the name is empty; name a lot, or omit it")
    at = clock() if request.at is None else request.at
    lots = {snapshot.tree[request.lot].name} if request.lot else snapshot.tree.holders_within(request.path or "/", at)
    if not (own := sorted(lot for lot in lots if may_use(snapshot.tree, caller, lot))):
        raise NotAllowed(f"the files there belong to {list_names(lots)}, none of which you own; ask an owner")
    return own
