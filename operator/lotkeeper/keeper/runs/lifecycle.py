"""The life of a run: queued, started, ended."""

import secrets
from dataclasses import asdict
from enum import StrEnum

from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.times import MINUTE, SECOND
from lotkeeper.protocol import VERSION, Outcome, RunKind, Task, adapter
from lotkeeper.store import runs
from lotkeeper.store.database import Database, Session
from lotkeeper.store.models import RunRow, RunState, VolumeRow
from lotkeeper.store.values import Backoff

OTHER_RELEASE = "another release of the operator started it"

_FIRST_BACKOFF = 5 * SECOND
_LONGEST_BACKOFF = 15 * MINUTE


class Trigger(StrEnum):
    SCHEDULE = "Schedule"
    PRESSURE = "Pressure"
    RECLAIM = "Reclaim"
    LIMITS = "Limits"
    ROOM = "Room"
    FETCH = "Fetch"
    REQUEST = "Request"


def outcome_of(run: RunRow) -> Outcome:
    outcome: Outcome = adapter(Outcome).validate_python(run.outcome)
    return outcome


def slot_of(volume: VolumeRow, kind: str) -> str:
    """A fetch runs beside the others, since it may have to wait for a purge."""
    return f"{volume.id}/{'fetch' if kind == RunKind.FETCH else 'files'}"


def enqueue(
    session: Session, volume: VolumeRow, kind: RunKind, trigger: Trigger, task: Task, now: int, by: str = ""
) -> RunRow:
    run = RunRow(volume_id=volume.id, kind=kind, trigger=trigger, task=task, created_at=now, requested_by=by)
    session.add(run)
    session.flush()
    return run


def start(run: RunRow, volume: VolumeRow, now: int) -> None:
    run.state, run.slot = RunState.STARTING, slot_of(volume, run.kind)
    run.started_at, run.heard_at, run.protocol = now, now, VERSION
    # The random part keeps it apart from the Job of a run with the same number in a database that was lost.
    stem = volume.name[:28].replace(".", "-").rstrip("-")
    run.job_name = f"{stem}-{run.kind}-{run.id}-{secrets.token_hex(3)}"


def end(session: Session, run: RunRow, volume: VolumeRow, outcome: Outcome, now: int) -> None:
    if run.batch and not outcome.taken:
        outcome.taken = runs.taken_by(session, run)
    run.state = (
        RunState.FAILED if outcome.fault else RunState.INTERRUPTED if outcome.interrupted else RunState.SUCCEEDED
    )
    run.finished_at, run.slot, run.activity, run.shards = now, None, "", {}
    run.outcome, run.shortfall_bytes = asdict(outcome), outcome.shortfall.bytes
    run.freed_bytes, run.freed_objects = outcome.freed()
    session.flush()  # frees the slot for a run that starts in the same transaction
    if outcome.interrupted and (run.kind != RunKind.PURGE or run.freed_objects):
        return
    deleting = run.kind == RunKind.PURGE and not run.task.dry_run
    # A scan that works says nothing about the right to delete.
    if not outcome.interrupted and (outcome.fault or deleting or not volume.fault_message.startswith(RunKind.PURGE)):
        volume.fault = outcome.fault
        volume.fault_message = f"{run.kind} of {volume.name}: {outcome.message}" if outcome.fault else ""
    fruitless = run.kind == RunKind.PURGE and (any(outcome.shortfall) or not deleting or not run.freed_objects)
    backoffs = dict(volume.backoffs)
    before = backoffs.pop(run.trigger, Backoff())
    if outcome.fault or fruitless:
        backoffs[run.trigger] = Backoff(before.failures + 1, now)
    volume.backoffs = backoffs


def retry_at(volume: VolumeRow, trigger: Trigger, changed_at: int) -> int:
    """After a run that failed or fell short. A change to the policy or its lots may have mended the cause."""
    failures, last = volume.backoffs.get(trigger, Backoff())
    if not failures:
        return 0
    doublings = 0 if changed_at > last else min(failures - 1, 10)
    return last + min(_FIRST_BACKOFF << doublings, _LONGEST_BACKOFF)


def summarise(outcome: Outcome, most: int = 5) -> str:
    parts = sorted(
        ((*freed, lot, stage) for lot, by in outcome.taken.items() for stage, freed in by.items()), reverse=True
    )
    told = [f"{lot} {round_size(size)} in {objects} files ({stage})" for size, objects, lot, stage in parts[:most]]
    return ", ".join(told) + (f" and {len(parts) - most} more" if len(parts) > most else "") or "nothing"


def amend(database: Database, run_id: int, **columns: object) -> None:
    with database.write() as session:
        runs.amend(session, run_id, columns)
