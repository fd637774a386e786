"""Runs, and the files that they deleted."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import groupby, islice
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Double, Select, bindparam, cast, delete, func, select, update
from sqlalchemy.orm import Session

from lotkeeper.lots.paths import entries_around
from lotkeeper.lots.stages import Stage
from lotkeeper.protocol import Freed
from lotkeeper.store import batch_files
from lotkeeper.store.batch_files import RecordedFile
from lotkeeper.store.columns import is_below
from lotkeeper.store.models import DeletionRow, PolicyRow, RunRow, VolumeRow

# Each lock or each request of a Job runs these, and building a query takes as long as running it.
_RUN = (
    select(RunRow, VolumeRow, PolicyRow)
    .join_from(RunRow, VolumeRow)
    .join(PolicyRow)
    .where(RunRow.id == bindparam("run_id"))
)
_WITH_OPEN_BATCHES = (
    select(RunRow)
    .join(VolumeRow)
    .filter_by(policy_id=bindparam("policy_id"))
    .where(RunRow.batch > RunRow.settled_batch, RunRow.batch_deadline > bindparam("now"))
)


class FoundRun(NamedTuple):
    run: RunRow
    volume: VolumeRow
    policy: PolicyRow


class PastDeletion(NamedTuple):
    deletion: DeletionRow
    run: RunRow
    volume: str


class DeletedBelow(NamedTuple):
    """The sum of one run's deletions below a folder, with the time and the batch of the last one."""

    run: RunRow
    volume: str
    stages: list[str]
    bytes: int
    objects: int
    time: int
    batch: int


def _of_policy(policy_id: int) -> Select[RunRow]:
    return select(RunRow).join(VolumeRow).where(VolumeRow.policy_id == policy_id)


def find(session: Session, run_id: int) -> FoundRun | None:
    row = session.execute(_RUN, {"run_id": run_id}).first()
    return FoundRun(*row) if row else None


def unfinished(session: Session, policy_id: int) -> list[RunRow]:
    return list(session.scalars(_of_policy(policy_id).where(RunRow.finished_at.is_(None)).order_by(RunRow.id)))


def in_slot(session: Session, slot: str) -> RunRow | None:
    return session.scalar(select(RunRow).filter_by(slot=slot))


def count_started(session: Session, kind: str) -> int:
    """Of all policies, those that hold a slot."""
    return session.scalar(select(func.count()).where(RunRow.slot > "", RunRow.kind == kind)) or 0


def recent(
    session: Session, policy_id: int, kinds: Iterable[str], most: int, volume: str | None = None
) -> list[RunRow]:
    """Return the latest runs of these kinds, on all volumes or on one, the latest first."""
    query = _of_policy(policy_id).where(RunRow.kind.in_(kinds))
    if volume is not None:
        query = query.where(VolumeRow.name == volume)
    return list(session.scalars(query.order_by(RunRow.id.desc()).limit(most)))


def with_open_batches(session: Session, policy_id: int, now: int) -> list[RunRow]:
    """The runs that may be deleting right now. One that was given up on may be too, until its batch's time is over."""
    return list(session.scalars(_WITH_OPEN_BATCHES, {"policy_id": policy_id, "now": now}))


def is_in_batch(run: RunRow, now: int) -> bool:
    return run.batch > run.settled_batch and run.batch_deadline > now


def write_batch(session: Session, run: RunRow, now: int, files: Iterable[RecordedFile]) -> None:
    """Record the run's current batch, replacing any earlier record of the same batch."""
    batch_files.write(session, DeletionRow, run.id, run.batch, now, files)


def batch_paths(session: Session, run: RunRow) -> list[str]:
    return list(session.scalars(select(DeletionRow.path).filter_by(run_id=run.id, batch=run.batch)))


def any_batch_holds(session: Session, runs: Iterable[RunRow], path: str) -> bool:
    return any(_batch_holds(session, run, path) for run in runs)


def _batch_holds(session: Session, run: RunRow, path: str) -> bool:
    query = select(DeletionRow.id).filter_by(run_id=run.id, batch=run.batch)
    return session.scalar(query.where(DeletionRow.path.in_(entries_around(path))).limit(1)) is not None


def paths_in_batches(session: Session, runs: Iterable[RunRow]) -> set[tuple[int, str]]:
    """Each with the id of its volume."""
    return {(run.volume_id, path) for run in runs for path in batch_paths(session, run)}


def taken_as_spare(session: Session, policy_id: int, since: int) -> dict[str, int]:
    """When each path last was."""
    recent = _of_policy(policy_id).with_only_columns(RunRow.id).where(RunRow.heard_at >= since, RunRow.batch > 0)
    query = select(DeletionRow.path, DeletionRow.time).where(DeletionRow.run_id.in_(recent), DeletionRow.time > since)
    return dict(session.execute(query.filter_by(stage=Stage.SPARE).order_by(DeletionRow.id)).all())


def taken_entries(session: Session, run: RunRow, paths: Collection[str]) -> set[str]:
    """Those of the paths that the run has taken as entries."""
    query = select(DeletionRow.path).where(DeletionRow.run_id == run.id, DeletionRow.batch <= run.settled_batch)
    return set(session.scalars(query.where(DeletionRow.entry_kind != "", DeletionRow.path.in_(paths))))


def strike_from_batch(session: Session, run: RunRow, paths: Sequence[str]) -> None:
    if paths:
        session.execute(
            delete(DeletionRow).filter_by(run_id=run.id, batch=run.batch).where(DeletionRow.path.in_(paths))
        )


def taken_by(session: Session, run: RunRow, first_batch: int = 1) -> dict[str, dict[str, Freed]]:
    """By lot and stage, from the record: for a run that did not live to tell."""
    total = func.sum(cast(DeletionRow.bytes, Double))  # A sum of integers might overflow. This one is exact up to 8Pi.
    query = select(DeletionRow.lot, DeletionRow.stage, total, func.sum(DeletionRow.objects))
    query = query.where(DeletionRow.stage != Stage.ENTRY_PART)  # its entry's figures take it in
    query = query.where(DeletionRow.run_id == run.id, DeletionRow.batch.between(first_batch, run.settled_batch))
    taken: dict[str, dict[str, Freed]] = {}
    for lot, stage, size, objects in session.execute(query.group_by(DeletionRow.lot, DeletionRow.stage)):
        taken.setdefault(lot, {})[stage] = Freed(int(size), int(objects))
    return taken


def deletions_of(session: Session, policy_id: int, path: str, most: int) -> list[PastDeletion]:
    """Those of the entries around it too. The latest first."""
    query = select(DeletionRow, RunRow, VolumeRow.name).select_from(DeletionRow).join(RunRow).join(VolumeRow)
    query = query.where(VolumeRow.policy_id == policy_id, DeletionRow.path.in_(entries_around(path)))
    return [PastDeletion(*row) for row in session.execute(query.order_by(DeletionRow.id.desc()).limit(most))]


def deletions_below(session: Session, policy_id: int, folder: str, limit: int) -> list[DeletedBelow]:
    """Return the sums of the latest runs that deleted files below a folder, the latest first."""
    row = DeletionRow
    sums = func.sum(row.bytes), func.sum(row.objects), func.max(row.time), func.max(row.batch)
    query = select(row.run_id, VolumeRow.name, row.stage, *sums).select_from(row).join(RunRow).join(VolumeRow)
    query = query.where(VolumeRow.policy_id == policy_id, is_below(row.path, folder))
    rows = session.execute(query.group_by(row.run_id, VolumeRow.name, row.stage).order_by(row.run_id.desc())).all()
    found = []
    for (run_id, volume), by_stage in islice(groupby(rows, itemgetter(0, 1)), limit):
        _, _, stages, sizes, objects, times, batches = zip(*by_stage, strict=True)
        run = session.get_one(RunRow, run_id)
        # An entry's blobs are counted with the entry, which may lie in another folder.
        count = int(sum(objects)) or _count_below(session, run_id, folder)
        found.append(DeletedBelow(run, volume, sorted(stages), int(sum(sizes)), count, max(times), max(batches)))
    return found


def _count_below(session: Session, run_id: int, folder: str) -> int:
    query = select(func.count()).where(DeletionRow.run_id == run_id, is_below(DeletionRow.path, folder))
    return session.scalar(query) or 0


def deletions_in(session: Session, run_id: int, after_id: int, most: int, lot: str | None = None) -> list[DeletionRow]:
    """Return one page of a run's deletions, from all lots or from one."""
    return batch_files.page(session, DeletionRow, run_id, after_id, most, lot)


def amend(session: Session, run_id: int, columns: Mapping[str, object]) -> None:
    session.execute(update(RunRow).filter_by(id=run_id).values(dict(columns)))
