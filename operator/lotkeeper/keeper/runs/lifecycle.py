"""The states of a run, and every change from one to another.

    enqueue()      start()          mark_running()
    ──────▶ Queued ──────▶ Starting ──────────▶ Running
               │              │                    │
               └──────────────┴─────── end() ──────┴──▶ Succeeded, Interrupted or Failed

From `start` until `end` a run holds a slot of its volume. That column is unique, so even two leaders cannot start two
runs in one slot. An interrupted run was stopped from outside, and a failed one met a fault that its volume then shows.
"""

import secrets
from dataclasses import asdict, replace
from enum import StrEnum

from lotkeeper.lots.quantities import saturated
from lotkeeper.lots.times import DAY, MINUTE, SECOND
from lotkeeper.protocol import VERSION, Outcome, RunKind, Task
from lotkeeper.store import copy_tasks, runs
from lotkeeper.store.database import Database, Session
from lotkeeper.store.models import RunRow, VolumeRow
from lotkeeper.store.values import Backoff, CachePod, Trigger

OTHER_RELEASE = "another release of the operator started it"
WAITING_FOR_A_NODE = "waiting for a node"  # the activity of a run whose pod cannot be scheduled

_FIRST_BACKOFF = 5 * SECOND
_LONGEST_BACKOFF = 15 * MINUTE
_EVICTIONS_RESUME_FOR = DAY
# A run tells of its progress every 2 s. Kubernetes takes about a minute to notice that a node is gone.
_WAIT_FOR_SILENT_RUNS = 40 * SECOND
# A fetch may have to wait for a purge, a new pin must not wait for a scan, a watch has no end, and copies take long.
_BESIDE_THE_WALKS = (RunKind.FETCH, RunKind.MEASURE, RunKind.WATCH, RunKind.COPY, RunKind.SEND)
_DELETING_KINDS = (RunKind.PURGE, RunKind.COPY)
_PERMISSION_DENIED = "PermissionDenied"
_FAULTS_OF_DELETING = (_PERMISSION_DENIED, "DeleteFailed", "Unexplained", "ConditionsIgnored")


class RunState(StrEnum):
    QUEUED = "Queued"
    STARTING = "Starting"
    RUNNING = "Running"
    SUCCEEDED = "Succeeded"
    INTERRUPTED = "Interrupted"
    FAILED = "Failed"


_ENDS = {RunState.SUCCEEDED, RunState.INTERRUPTED, RunState.FAILED}
_NEXT_STATES = {
    RunState.QUEUED: {RunState.STARTING, *_ENDS},
    RunState.STARTING: {RunState.RUNNING, *_ENDS},
    RunState.RUNNING: _ENDS,
}


def slot_of(volume: VolumeRow, kind: str) -> str:
    return f"{volume.id}/{kind if kind in _BESIDE_THE_WALKS else 'files'}"


def enqueue(
    session: Session, volume: VolumeRow, kind: RunKind, trigger: Trigger, task: Task, now: int, by: str = ""
) -> RunRow:
    run = RunRow(
        volume_id=volume.id,
        state=RunState.QUEUED,
        kind=kind,
        trigger=trigger,
        task=task,
        created_at=now,
        requested_by=by,
    )
    session.add(run)
    session.flush()
    return run


def start(run: RunRow, volume: VolumeRow, now: int) -> None:
    _change_state(run, RunState.STARTING)
    run.slot = slot_of(volume, run.kind)
    run.started_at = now
    run.heard_at = now
    run.protocol = VERSION
    run.job_name = _new_job_name(run, volume)


def _new_job_name(run: RunRow, volume: VolumeRow) -> str:
    # The random part keeps it apart from the Job of a run with the same number in a database that was lost.
    stem = volume.name[:28].replace(".", "-").replace("/", "-").rstrip("-")
    return f"{stem}-{run.kind}-{run.id}-{secrets.token_hex(3)}"


def mark_running(run: RunRow, now: int) -> None:
    """Its Job has asked for the order."""
    _change_state(run, RunState.RUNNING)
    run.ordered_at = now
    run.activity = ""


def is_stuck(run: RunRow, now: int) -> bool:
    """Then no other run waits for it."""
    return run.activity == WAITING_FOR_A_NODE or now > run.heard_at + _WAIT_FOR_SILENT_RUNS


def end(session: Session, run: RunRow, volume: VolumeRow, outcome: Outcome, now: int) -> None:
    if run.batch and not outcome.taken:
        outcome.taken = runs.taken_by(session, run)
    if run.batch > run.settled_batch:  # the inventory may list files that are gone
        volume.counted_from = 0
    if run.kind == RunKind.COPY:
        copy_tasks.take_back(session, run)
        volume.file_revision += 1
    if outcome.fault and run.kind in (RunKind.COPY, RunKind.SEND):  # only a scan shows when it is within reach again
        volume.outdated = True
    if outcome.fault:
        _change_state(run, RunState.FAILED)
    else:
        _change_state(run, RunState.INTERRUPTED if outcome.interrupted else RunState.SUCCEEDED)
    run.finished_at = now
    run.slot = None
    run.activity = ""
    run.outcome = asdict(outcome)
    run.shortfall_bytes = saturated(outcome.shortfall.bytes)
    run.freed_bytes, run.freed_objects = map(saturated, outcome.freed())
    session.flush()  # frees the slot for a run that starts in the same transaction
    if not outcome.interrupted and run.kind != RunKind.WATCH:  # scans and purges go on without a watch
        _note_fault(volume, run, outcome)
    if not outcome.interrupted or (run.kind == RunKind.PURGE and not run.freed_objects):
        _note_backoff(volume, run, outcome, now)


def interrupt(session: Session, run: RunRow, volume: VolumeRow, message: str, now: int) -> None:
    end(session, run, volume, Outcome(interrupted=True, message=message), now)


def cut_off(session: Session, run: RunRow, volume: VolumeRow, outcome: Outcome, now: int) -> None:
    """Ends a run that nobody wanted stopped. What the schedule would not start again by itself is queued anew."""
    asked_at = run.task.asked_at or run.created_at
    if run.task.evict_path and not run.task.dry_run and now < asked_at + _EVICTIONS_RESUME_FOR:
        task = replace(run.task, asked_at=asked_at)
        successor = enqueue(session, volume, RunKind.PURGE, Trigger.REQUEST, task, now, run.requested_by)
        outcome = replace(outcome, message=f"{outcome.message}; run {successor.id} takes the eviction up")
    end(session, run, volume, outcome, now)


def _change_state(run: RunRow, state: RunState) -> None:
    if state not in _NEXT_STATES.get(RunState(run.state), ()):
        raise RuntimeError(f"run {run.id} is {run.state}, and cannot become {state}")
    run.state = state


def _deletes(run: RunRow) -> bool:
    return run.kind == RunKind.PURGE and not run.task.dry_run


def is_denied_deletion(volume: VolumeRow) -> bool:
    """Return whether the volume's fault is that a purge or a plan found files that the Job's user may not delete."""
    return volume.fault == _PERMISSION_DENIED and volume.fault_message.startswith(RunKind.PURGE)


def _is_hypothetical(run: RunRow) -> bool:
    """Return whether it is a dry run of other files than the next purge would take."""
    return run.task.dry_run and (run.task.at is not None or bool(run.task.evict_path))


def _has_tried_permissions(run: RunRow) -> bool:
    """Return whether it is a dry run that has checked the files which the next purge would take."""
    is_plan = run.kind == RunKind.PURGE and not _is_hypothetical(run)
    return run.trigger == Trigger.RECHECK or (is_plan and run.freed_objects > 0)


def _note_fault(volume: VolumeRow, run: RunRow, outcome: Outcome) -> None:
    if outcome.fault == _PERMISSION_DENIED and _is_hypothetical(run):
        return
    if not outcome.fault and is_denied_deletion(volume) and _has_tried_permissions(run):
        volume.fault = volume.fault_message = ""
    if run.kind in _BESIDE_THE_WALKS and not outcome.fault and not volume.fault_message.startswith(run.kind):
        return
    # A scan that works says nothing about the right to delete, nor about a purge that is still to be finished.
    needs_a_purge = volume.fault in _FAULTS_OF_DELETING or (volume.fault != "NodeLost" and any(volume.draining))
    if outcome.fault or _deletes(run) or not (needs_a_purge and volume.fault_message.startswith(_DELETING_KINDS)):
        volume.fault = outcome.fault
        volume.fault_message = f"{run.kind} of {volume.name}: {outcome.message}" if outcome.fault else ""


def _note_backoff(volume: VolumeRow, run: RunRow, outcome: Outcome, now: int) -> None:
    fruitless = run.kind == RunKind.PURGE and (any(outcome.shortfall) or not _deletes(run) or not run.freed_objects)
    backoffs = dict(volume.backoffs)
    before = backoffs.pop(run.trigger, Backoff())
    # A recheck that got as far as counting has served as a scan, and the interval of the scans paces the next one.
    has_served = run.trigger == Trigger.RECHECK and volume.scanned_at >= run.started_at
    if (outcome.fault or fruitless) and not has_served:
        backoffs[run.trigger] = Backoff(before.failures + 1, now)
    volume.backoffs = backoffs


def retry_at(volume: VolumeRow, trigger: Trigger, changed_at: int) -> int:
    """After a run that failed or fell short. A change to the policy or its lots may have fixed the cause."""
    failures, last = volume.backoffs.get(trigger, Backoff())
    if not failures:
        return 0
    doublings = 0 if changed_at > last else min(failures - 1, 10)
    return last + min(_FIRST_BACKOFF << doublings, _LONGEST_BACKOFF)


def note_cache(database: Database, run: RunRow, task: Task, running_pod: CachePod | None) -> VolumeRow:
    """Before its Job is made, with what the cache's pod has told. Returns the volume as the last Job has left it."""
    with database.write() as session:
        runs.amend(session, run.id, {"task": task})
        volume = session.get_one(VolumeRow, run.volume_id)
        volume.cache_pod = running_pod or volume.cache_pod
        return volume


def note_unschedulable(database: Database, run_id: int) -> None:
    """So that no other run waits for it."""
    with database.write() as session:
        run = session.get_one(RunRow, run_id)
        if run.state == RunState.STARTING:
            run.activity = WAITING_FOR_A_NODE


def replace_job(database: Database, mutex: int, run_id: int) -> None:
    """Give a run that has not begun the name of a new Job. The next pass creates that one, and deletes the old one."""
    with database.write(mutex) as session:
        run = session.get_one(RunRow, run_id)
        if run.state == RunState.STARTING:
            run.job_name = _new_job_name(run, session.get_one(VolumeRow, run.volume_id))
            run.job_uid = run.activity = ""


def note_job(database: Database, run_id: int, job_uid: str) -> None:
    with database.write() as session:
        runs.amend(session, run_id, {"job_uid": job_uid})
