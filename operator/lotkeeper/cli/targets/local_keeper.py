"""The operator's part, played in this process on a SQLite file."""

import asyncio
import fcntl
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from lotkeeper.answers.files import Explanation
from lotkeeper.answers.holds import PinSummary
from lotkeeper.answers.runs import RunInfo, RunList
from lotkeeper.api.routes import find_route
from lotkeeper.api.routing import Call
from lotkeeper.cli.options import instant
from lotkeeper.cli.output import note
from lotkeeper.cli.targets.base import Scanned
from lotkeeper.cli.targets.record import LocalRecord
from lotkeeper.client.routes import PolicyApi, RunAction, RunOptions, run_request
from lotkeeper.clock import clock
from lotkeeper.errors import UserError
from lotkeeper.keeper import clock_jumps, records
from lotkeeper.keeper.coordinator import RunCoordinator
from lotkeeper.keeper.holds import pins
from lotkeeper.keeper.queries import history
from lotkeeper.keeper.queries.presence import FileFacts
from lotkeeper.keeper.queries.why import explain
from lotkeeper.keeper.runs import lifecycle, requests
from lotkeeper.keeper.runs.schedule import emptied_lots
from lotkeeper.keeper.snapshot import AcceptedLots, Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage, UsageCache
from lotkeeper.lots.ownership import Caller
from lotkeeper.manifests.bundle import Cache
from lotkeeper.manifests.parsing import parse
from lotkeeper.protocol import Progress, Reply, Request
from lotkeeper.store import mirror, runs
from lotkeeper.store.retention import Retention, prune
from lotkeeper.volume.layouts.objects import HALF
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.worker import carry_out

_STOPPED = "its process was stopped"


class LocalKeeper(PolicyApi):
    def __init__(self, record: LocalRecord, snapshot: Snapshot, cache: Cache, at: int | None) -> None:
        self._record = record
        self._database = record.database
        self._snapshot = snapshot
        self._cache = cache
        self._at = at
        with self._database.read() as session:
            policy = mirror.find_policy(session, snapshot.namespace, snapshot.name)
            self._emptied = mirror.reclaimed_lots(session, policy.id) if policy else {}
        self._policy_id = self._register()

    @property
    def _now(self) -> int:
        return clock() if self._at is None else self._at

    def _register(self) -> int:
        """A lot that an earlier purge emptied claims nothing, as on a cluster."""

        def snapshot_at(time: int | None) -> Snapshot:
            lots = [
                replace(lot, reclaimed=True)
                if self._emptied.get(name) == lot.deletion and (time is None or lot.deletion <= time)
                else lot
                for name, lot in self._cache.lots.items()
            ]
            return replace(self._snapshot, accepted=AcceptedLots(self._snapshot.accepted.rules, lots))

        remembered = snapshot_at(None)
        self._snapshot = snapshot_at(self._now) if self._emptied else remembered
        return records.register(self._database, remembered, clock()).policy.id

    def _usage(self) -> PolicyUsage:
        _, usage = UsageCache().read(self._database, self._snapshot)
        return usage

    def request(self, method: str, route: str, query: Mapping[str, object] | None = None, body: object = None) -> Any:
        """Calls the API's own handler."""
        if route.startswith("/pins"):
            self._hold_pins(self._now)
        found, names = find_route(method, route)
        call = Call(self._database, UsageCache(), self._snapshot, Caller(""), names)
        return asyncio.run(found.handle(call, parse(found.input, body if found.takes_body else dict(query or {}))))

    def list_runs(self, limit: int | None = None, *, scans: bool = False, volume: str | None = None) -> RunList:
        """List the runs, with those whose process has died as interrupted. Only the next run records that."""
        abandoned = self._abandoned_runs()
        listed = super().list_runs(limit, scans=scans, volume=volume).runs
        stopped = {"state": "Interrupted", "activity": "", "message": _STOPPED}
        # A run may have ended normally just before the lock was tried.
        return RunList(
            runs=[
                run.model_copy(update=stopped) if run.run in abandoned and not run.end_time else run for run in listed
            ]
        )

    def _abandoned_runs(self) -> set[int]:
        with self._database.read() as session:
            unfinished = {run.id for run in runs.unfinished(session, self._policy_id)}
        root = self._record.cache_root
        return unfinished if unfinished and root and _is_unlocked(root, self._record.file) else set()

    def why(self, path: str, on_folder: VolumeRun | None) -> Explanation:
        with self._database.read() as session:
            (volume,) = records.require(session, self._snapshot).volumes.values()
            facts = _look_at(path, on_folder, volume.filled_until) if on_folder else None
            return explain(session, self._snapshot, self._usage(), path, self._now, facts)

    def pin_summaries(self) -> list[PinSummary]:
        """Of those that have not ended. Here they hold in full, and have no pods."""
        ends = {hold.holder: hold.expiration_time for hold in self.list_pins().pins}
        return [
            PinSummary(
                name=name,
                paths=list(self._cache.pins[name].fields_by_path()),
                ready=True,
                reason="Pinned",
                message="",
                pods=0,
                held_bytes=None,
                expiration_time=end,
            )
            for name, end in sorted(ends.items())
        ]

    def scan(self, root: str, explain: str | None = None) -> Scanned:
        result = self.run(root, "scan", {"at": self._at}, explain)
        if not result.succeeded:
            raise UserError(result.message)
        return Scanned.of(self._usage().shown, self.list_volumes())

    def run(self, root: str, action: RunAction, options: RunOptions, explain: str | None = None) -> RunInfo:
        with _alone_on(root, self._record.file):
            asked = parse(requests.RunRequest, run_request(action, None, options))
            deletes = asked.action != "scan" and not (asked.dry_run or self._snapshot.policy.purge.dry_run)
            self._hold_pins(min(self._now, clock()) if deletes else self._now)
            run_id = self._start(asked, explain)
            carry_out(_ProgressPrinter(RunCoordinator(self._database, self._snapshot, run_id)), root)
            with self._database.read() as session:
                found = records.require(session, self._snapshot)
            if asked.action == "purge" and deletes and (emptied := emptied_lots(self._snapshot, found, self._now)):
                self._emptied |= {name: self._snapshot.tree[name].deletion for name in emptied}
                self._register()
            prune(self._database, Retention(), clock())
            self._record.save(warns=explain is None)
        for warning in filter(None, (volume.unreadable for volume in found.volumes.values())):
            note(f"warning: {warning}")
        for volume in found.volumes.values():
            if volume.entry_problem and asked.action == "scan":  # a purge has it in its message
                note(f"warning: {volume.entry_problem.message}")
        with self._database.read() as session:
            return history.run(session, self._snapshot, run_id)

    def _start(self, request: requests.RunRequest, explain: str | None) -> int:
        with self._database.write() as session:
            for run in runs.unfinished(session, self._policy_id):  # its process is dead, or it would hold the lock
                found = runs.find(session, run.id)
                if found:
                    lifecycle.interrupt(session, run, found.volume, _STOPPED, clock())
                if run.task.evict_path and not run.task.dry_run:  # Only the user knows whether it is still wanted.
                    note(f"warning: the eviction in run {run.id} was stopped before its end; repeat it to finish it")
            policy, volumes, _ = records.require(session, self._snapshot)
            clock_jumps.rewind(session, self._snapshot, policy, clock())
            policy.turn_run = None
            for volume in volumes.values():
                volume.deleting_until = min(volume.deleting_until, clock())
        (queued,) = requests.enqueue(self._database, self._snapshot, None, request)
        with self._database.write() as session:
            (volume,) = records.require(session, self._snapshot).volumes.values()
            queued.task = replace(queued.task, explain=explain)
            lifecycle.start(session.merge(queued), volume, clock())
        return queued.id

    def _hold_pins(self, at: int) -> None:
        """Each run takes them as new, so they hold in full: there is no operator to grant or refuse them."""
        pinned = []
        for name, spec in self._cache.pins.items():
            written = self._cache.documents["LotPin", name].metadata.get("creationTimestamp")
            created = instant(f"LotPin {name}: metadata.creationTimestamp", written and str(written)) or at
            paths = [item.model_copy(update={"source": None}) for item in spec.paths]
            files = [item.model_copy(update={"source": None}) for item in spec.files]
            paths_only = spec.model_copy(update={"volume": None, "paths": paths, "files": files})
            pinned.append(pins.Pin(name, secrets.token_hex(8), paths_only, created))
        with self._database.write() as session:
            pins.synchronise(session, self._snapshot, records.require(session, self._snapshot), pinned, at)


def _look_at(path: str, run: VolumeRun, filled_until: int) -> FileFacts:
    try:
        file = run.look_at(run.layout.object_path(path)) or run.look_at(path)
        if not file:
            return FileFacts(present=os.path.lexists(run.cache.location + path))
        folder = run.cache.open(file.folder)
        locked = folder.inspect(file.name, file.inode).is_in_use
    except OSError as error:
        return FileFacts(unknown_because=f"it cannot be looked at ({error.strerror})")
    return FileFacts(True, *file.times_since(filled_until), is_locked=locked, is_half=file.oddity == HALF)


class _ProgressPrinter:
    def __init__(self, coordinator: RunCoordinator) -> None:
        self._coordinator = coordinator

    def ask(self, request: Request[Reply]) -> Reply:
        if isinstance(request, Progress):
            note(request.activity)
        return self._coordinator.ask(request)


def _open_lock(root: str, record: Path) -> int:
    """Open what a run locks. A bucket cannot be locked, so a file beside its record is."""
    if root.startswith("s3://"):
        return os.open(f"{record}.lock", os.O_RDWR | os.O_CREAT, 0o666)
    return os.open(root, os.O_RDONLY | os.O_DIRECTORY)


def _is_unlocked(root: str, record: Path) -> bool:
    """Return whether it is certain that no run holds the lock."""
    try:
        descriptor = _open_lock(root, record)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        finally:
            os.close(descriptor)
    except OSError:
        return False
    return True


@contextmanager
def _alone_on(root: str, record: Path) -> Iterator[None]:
    """Hold the lock that keeps other runs off the folder or the bucket."""
    try:
        descriptor = _open_lock(root, record)
    except OSError as error:
        raise UserError(f"--root: cannot open {root} ({error.strerror}); run as its owner") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(f"another lotkeeper is at work on {root}; wait for it to end") from None
        except OSError:  # NFS locks only what is open for writing, which a folder never is
            note(f"warning: {root} cannot be locked; see that only one lotkeeper works on it at a time")
        yield
    finally:
        os.close(descriptor)
