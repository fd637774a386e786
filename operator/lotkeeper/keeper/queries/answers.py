"""Answers about a cache as JSON. The HTTP API and the CLI on files give the same ones."""

from collections import Counter

from lotkeeper.clock import clock
from lotkeeper.errors import NotFound
from lotkeeper.jsontypes import Json
from lotkeeper.keeper import records
from lotkeeper.keeper.holds.locks import Lock
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.runs.outcomes import outcome_of, summarise
from lotkeeper.keeper.runs.requests import require_inventory
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.fill import Fill
from lotkeeper.lots.paths import join
from lotkeeper.lots.times import DAY, rfc3339
from lotkeeper.protocol import Outcome, RunKind, bucket_of
from lotkeeper.store import holds, inventory, mirror, runs, usage
from lotkeeper.store.database import Session
from lotkeeper.store.models import HoldRow, RunRow, TransferRow

_MOST_SAMPLES = 1000
_MOST_LISTED = 1000


def _time(instant: int | None) -> str | None:
    return rfc3339(instant) if instant else None


def _volume_names(session: Session, snapshot: Snapshot) -> tuple[int, dict[int, str]]:
    """The policy's id, and its volumes by id, former ones too."""
    policy_id = records.require(session, snapshot).policy.id
    return policy_id, {row.id: name for name, row in mirror.volumes(session, policy_id).items()}


def volumes(session: Session, found: Records, fills: dict[str, Fill], days: int) -> Json:
    listed = []
    for name, row in found.volumes.items():
        samples = usage.fill_history(session, row.id, clock() - days * DAY, _MOST_SAMPLES) if days else []
        history = [
            {
                "time": _time(s.time),
                "usedBytes": s.used,
                "capacityBytes": s.capacity,
                "highBytes": s.high,
                "lowBytes": s.low,
            }
            | {"driftBytes": s.drift}
            for s in samples
        ]
        fill = fills[name].to_json() if name in fills else None
        listed.append({"name": name, "lastScanTime": _time(row.scanned_at), "fill": fill, "history": history})
    return {"volumes": listed}


def outcome_json(outcome: Outcome) -> Json:
    def freed(figures: tuple[int, int]) -> Json:
        return {"freedBytes": figures[0], "freedObjects": figures[1]}

    return freed(outcome.freed()) | {
        "shortfallBytes": outcome.shortfall.bytes,
        "shortfallInodes": outcome.shortfall.inodes,
        "lots": {
            lot: freed(outcome.freed(lot)) | {"stages": {stage: freed(figures) for stage, figures in stages.items()}}
            for lot, stages in sorted(outcome.taken.items())
        },
        "summary": summarise(outcome),
        "holding": outcome.holding,
        "reason": outcome.fault,
        "message": outcome.message,
    }


def run_json(run: RunRow, volume: str) -> Json:
    return {
        "run": run.id,
        "kind": "evict" if run.task.evict_path else run.kind,
        "volume": volume,
        "trigger": run.trigger,
        "requestedBy": run.requested_by,
        "dryRun": run.task.dry_run,
        "state": run.state,
        "activity": run.activity,
        "startTime": _time(run.started_at),
        "endTime": _time(run.finished_at),
    } | outcome_json(outcome_of(run))


def history(session: Session, snapshot: Snapshot, most: int, *, scans: bool) -> Json:
    policy_id, names = _volume_names(session, snapshot)
    found = runs.recent(session, policy_id, [kind for kind in RunKind if scans or kind != RunKind.SCAN], most)
    return {"runs": [run_json(run, names[run.volume_id]) for run in found]}


def _own_run(session: Session, snapshot: Snapshot, run_id: int) -> tuple[RunRow, str]:
    found = runs.find(session, run_id)
    if not found or (found.policy.namespace, found.policy.name) != (snapshot.namespace, snapshot.name):
        raise NotFound(f"the policy has no run {run_id}; see `lotkeeper history`")
    return found.run, found.volume.name


def run(session: Session, snapshot: Snapshot, run_id: int) -> Json:
    row, volume = _own_run(session, snapshot, run_id)
    answer = run_json(row, volume)
    if row.kind == RunKind.VALIDATE and row.finished_at:
        answer["counts"], first = inventory.findings(session, run_id, _MOST_LISTED)
        answer["findings"] = [{"path": found.path, "kind": found.kind, "detail": found.detail} for found in first]
    return answer


def deleted_files(session: Session, snapshot: Snapshot, run_id: int, after: int) -> Json:
    row, _ = _own_run(session, snapshot, run_id)
    found = runs.deletions_in(session, run_id, after, _MOST_LISTED)
    files = [
        {"path": file.path, "lot": file.lot, "stage": file.stage, "bytes": file.bytes, "time": _time(file.time)}
        | {"certain": file.batch <= row.settled_batch}
        for file in found
    ]
    return {"files": files, "next": found[-1].id if len(found) == _MOST_LISTED else None}


def lot_history(session: Session, snapshot: Snapshot, lot: str, most: int) -> Json:
    _, names = _volume_names(session, snapshot)
    samples = usage.lot_history(session, names, lot, most)
    listed = [
        {"time": _time(s.time), "volume": names[s.volume_id], "bytes": s.bytes, "objects": s.objects} for s in samples
    ]
    return {"lot": lot, "samples": listed}


def transfer_json(transfer: TransferRow) -> Json:
    return {
        "path": transfer.path,
        "state": transfer.state,
        "bytesDone": transfer.bytes_done,
        "message": transfer.message,
    }


def hold_json(row: HoldRow) -> Json:
    return {"holder": row.holder, "user": row.author, "path": row.path, "lot": row.lot} | {
        "state": "Frozen" if row.frozen else row.state,
        "expirationTime": _time(row.expires_at),
    }


def lock_json(lock: Lock) -> Json:
    return {"id": lock.row.key, **hold_json(lock.row), "transfer": lock.transfer and transfer_json(lock.transfer)}


def list_holds(session: Session, snapshot: Snapshot, *, pins: bool) -> Json:
    rows = holds.in_force(session, records.require(session, snapshot).policy.id, clock())
    return {"pins" if pins else "locks": [{"id": row.key} | hold_json(row) for row in rows if row.is_pin == pins]}


def list_transfers(session: Session, snapshot: Snapshot) -> Json:
    policy_id, names = _volume_names(session, snapshot)
    found = holds.transfers(session, policy_id, clock())
    return {
        "transfers": [transfer_json(t) | {"holder": hold.holder, "volume": names[t.volume_id]} for t, hold in found]
    }


def locate(session: Session, snapshot: Snapshot, path: str) -> Json:
    require_inventory(snapshot)
    names = {row.id: name for name, row in records.require(session, snapshot).volumes.items()}
    copies = [
        {"volume": names[copy.volume_id], "size": copy.length, "bytes": copy.bytes, "checksum": copy.checksum}
        | {"modificationTime": _time(max(copy.written_at, 0))}
        for copy in inventory.copies(session, names, {path: bucket_of(path)})
    ]
    return {"path": path, "copies": sorted(copies, key=lambda copy: str(copy["volume"]))}


def folder_sizes(session: Session, snapshot: Snapshot, path: str) -> Json:
    """The total, and that of each volume and of each folder directly below."""
    require_inventory(snapshot)
    prefix = join(path, "")
    sizes, objects = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for name, volume in records.require(session, snapshot).volumes.items():
        for file, size in inventory.within(session, volume.id, path):
            child, slash, _ = file[len(prefix) :].partition("/")
            for key in (("volumes", name), ("folders", prefix + child))[: 1 + bool(slash)]:
                sizes[key] += size
                objects[key] += 1
    parts: dict[str, Json] = {"volumes": {}, "folders": {}}
    for (part, name), size in sizes.most_common():
        if len(parts[part]) < _MOST_LISTED:
            parts[part][name] = {"bytes": size, "objects": objects[part, name]}
    totals = {figure: sum(each[figure] for each in parts["volumes"].values()) for figure in ("bytes", "objects")}
    return {"path": path, **totals, **parts}
