"""Runs, and the files that they deleted or would have deleted."""

from lotkeeper.answers.runs import (
    DeletedFile,
    DeletedFilesPage,
    FindingInfo,
    FreedEntry,
    FreedFromLot,
    FreedInfo,
    PlannedFile,
    PlannedFilesPage,
    RunInfo,
    RunList,
)
from lotkeeper.errors import NotFound
from lotkeeper.keeper.queries.common import MOST_LISTED, policy_id, time_if_any, volume_names
from lotkeeper.keeper.runs.outcomes import outcome_of, summarise
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.times import rfc3339
from lotkeeper.protocol import ROUTINE_KINDS, Outcome, RunKind, TakenEntry
from lotkeeper.store import inventory, plans, runs
from lotkeeper.store.database import Session
from lotkeeper.store.models import RunRow
from lotkeeper.store.runs import FoundRun


def recent_runs(session: Session, snapshot: Snapshot, most: int, *, scans: bool, volume: str | None = None) -> RunList:
    policy = policy_id(session, snapshot)
    names = volume_names(session, policy, volume)
    left_out = (RunKind.WATCH,) if scans else ROUTINE_KINDS
    found = runs.recent(session, policy, [kind for kind in RunKind if kind not in left_out], most, volume)
    return RunList(runs=[_run_info(row, names[row.volume_id]) for row in found])


def run(session: Session, snapshot: Snapshot, run_id: int) -> RunInfo:
    row, volume, _ = _own_run(session, snapshot, run_id)
    info = _run_info(row, volume.name)
    if row.kind != RunKind.VALIDATE or not row.finished_at:
        return info
    counts, first = inventory.findings(session, run_id, MOST_LISTED)
    findings = [FindingInfo(path=found.path, kind=found.kind, detail=found.detail) for found in first]
    return info.model_copy(update={"counts": counts, "findings": findings})


def deleted_files(
    session: Session, snapshot: Snapshot, run_id: int, after: int, lot: str | None = None
) -> DeletedFilesPage:
    settled = _own_run(session, snapshot, run_id).run.settled_batch
    rows = runs.deletions_in(session, run_id, after, MOST_LISTED, lot)
    files = [
        DeletedFile(
            path=row.path,
            lot=row.lot,
            stage=row.stage,
            bytes=row.bytes,
            time=rfc3339(row.time),
            certain=row.batch <= settled,
            objects=row.objects,
            entry_kind=row.entry_kind or None,
        )
        for row in rows
    ]
    return DeletedFilesPage(files=files, next=rows[-1].id if len(rows) == MOST_LISTED else None)


def planned_files(
    session: Session, snapshot: Snapshot, run_id: int, after: int, lot: str | None = None
) -> PlannedFilesPage:
    """Return one page of the files that a dry run would have deleted."""
    dry_run, volume, _ = _own_run(session, snapshot, run_id)
    if not dry_run.task.dry_run:
        raise NotFound(f"run {run_id} is not a dry run, so it has no plan; ask for the files that it deleted")
    rows = plans.files_in(session, run_id, after, MOST_LISTED, lot)
    files = [
        PlannedFile(
            path=row.path,
            volume=volume.name,
            lot=row.lot,
            stage=row.stage,
            bytes=row.bytes,
            objects=row.objects,
            entry_kind=row.entry_kind or None,
        )
        for row in rows
    ]
    if len(rows) == MOST_LISTED:
        return PlannedFilesPage(planned_files=files, pruned=False, next=rows[-1].id)
    # Checking at the end also catches a list that was pruned while its pages were being read.
    pruned = plans.count_objects(session, run_id) < dry_run.freed_objects
    return PlannedFilesPage(planned_files=files, pruned=pruned, next=None)


def _own_run(session: Session, snapshot: Snapshot, run_id: int) -> FoundRun:
    found = runs.find(session, run_id)
    if not found or (found.policy.namespace, found.policy.name) != (snapshot.namespace, snapshot.name):
        raise NotFound(f"the policy has no run {run_id}; see `lotkeeper history`")
    return found


def _run_info(row: RunRow, volume: str) -> RunInfo:
    outcome = outcome_of(row)
    freed = outcome.freed()
    info = RunInfo(
        run=row.id,
        kind="evict" if row.task.evict_path else row.kind,
        volume=volume,
        trigger=row.trigger,
        requested_by=row.requested_by,
        dry_run=row.task.dry_run,
        state=row.state,
        activity=row.activity,
        start_time=time_if_any(row.started_at),
        end_time=time_if_any(row.finished_at),
        freed_bytes=freed.bytes,
        freed_objects=freed.objects,
        shortfall_bytes=outcome.shortfall.bytes,
        shortfall_inodes=outcome.shortfall.inodes,
        lots={lot: _freed_from(outcome, lot) for lot in sorted(outcome.taken)},
        summary=summarise(outcome),
        holding=outcome.holding,
        reason=outcome.fault,
        message=outcome.message,
        freed_entries=outcome.entries,
        entries=list(map(_freed_entry, outcome.largest_entries)),
    )
    return info.model_copy(update={"certain": False}) if _has_unreported_deletions(row) else info


def _has_unreported_deletions(row: RunRow) -> bool:
    """A purge's outcome is written at its end, and never includes a batch in which it was cut off."""
    reported = row.settled_batch if row.finished_at else 0
    return row.kind == RunKind.PURGE and not row.task.dry_run and row.batch > reported


def _freed_entry(entry: TakenEntry) -> FreedEntry:
    size, path, kind, lot, stage, files = entry
    return FreedEntry(freed_bytes=size, freed_objects=files, path=path, kind=kind, lot=lot, stage=stage)


def _freed_from(outcome: Outcome, lot: str) -> FreedFromLot:
    total = outcome.freed(lot)
    stages = {
        stage: FreedInfo(freed_bytes=freed.bytes, freed_objects=freed.objects)
        for stage, freed in outcome.taken[lot].items()
    }
    return FreedFromLot(freed_bytes=total.bytes, freed_objects=total.objects, stages=stages)
