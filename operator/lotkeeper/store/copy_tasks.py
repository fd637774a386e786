"""The work that a review has found for copy runs."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, bindparam, case, delete, func, select, update
from sqlalchemy.orm import Session

from lotkeeper.lots.usage import Tally
from lotkeeper.store.bulk import insert_rows
from lotkeeper.store.columns import path_bytes
from lotkeeper.store.models import CopyState, CopyTaskRow, Purpose, RunRow

UNFINISHED = (CopyState.QUEUED, CopyState.COPYING)

_MOST_PARAMETERS = 10_000
_URGENCY = case({str(purpose): rank for rank, purpose in enumerate(Purpose)}, value=CopyTaskRow.purpose)


class CopyTask(NamedTuple):
    """See CopyTaskRow."""

    volume_id: int
    path: str
    lot: str
    purpose: str
    terms: str
    source_id: int | None = None
    source_revision: int | None = None
    own_revision: int | None = None
    bytes: int = 0
    objects: int = 0
    length: int = 0
    hold_id: int | None = None
    state: str = CopyState.QUEUED
    updated_at: int = 0
    failures: int = 0
    message: str = ""
    run_id: int | None = None
    version: str | None = None
    peer_volume_id: int | None = None
    id: int = 0

    @property
    def has_source(self) -> bool:
        return bool(self.source_id or self.peer_volume_id)


class CopyRoute(NamedTuple):
    volume_id: int
    source_id: int | None
    peer_volume_id: int | None


_COLUMNS = [getattr(CopyTaskRow, name) for name in CopyTask._fields]
_ROUTE = [getattr(CopyTaskRow, name) for name in CopyRoute._fields]


def _select(session: Session, *conditions: ColumnElement[bool], most: int | None = None) -> list[CopyTask]:
    query = select(*_COLUMNS).where(*conditions).order_by(_URGENCY, CopyTaskRow.id).limit(most)
    return list(map(CopyTask._make, session.connection().execute(query).all()))


def on_volumes(
    session: Session, volume_ids: Collection[int], states: Iterable[str] = CopyState, most: int | None = None
) -> list[CopyTask]:
    return _select(session, CopyTaskRow.volume_id.in_(volume_ids), CopyTaskRow.state.in_(list(states)), most=most)


def queued(session: Session, route: CopyRoute, most: int) -> list[CopyTask]:
    row = CopyTaskRow
    is_on_route = (column == value for column, value in zip(_ROUTE, route, strict=True))
    return _select(session, *is_on_route, row.state == CopyState.QUEUED, most=most)


def handed_to(session: Session, run: RunRow) -> list[CopyTask]:
    row = CopyTaskRow
    return _select(session, row.volume_id == run.volume_id, row.state == CopyState.COPYING, row.run_id == run.id)


def routes(session: Session, volume_ids: Collection[int], states: Iterable[str] = UNFINISHED) -> list[CopyRoute]:
    """The most urgent first."""
    row = CopyTaskRow
    query = select(*_ROUTE).where(row.volume_id.in_(volume_ids), row.state.in_(list(states)))
    query = query.group_by(*_ROUTE).order_by(func.min(_URGENCY), func.min(row.id))
    return list(map(CopyRoute._make, session.connection().execute(query)))


def done_since(session: Session, volume_id: int, time: int) -> set[str]:
    """Their paths."""
    query = select(CopyTaskRow.path).filter_by(volume_id=volume_id, state=CopyState.DONE)
    return set(session.scalars(query.where(CopyTaskRow.updated_at >= time)))


def growth_since(session: Session, volume_id: int, time: int) -> Tally:
    row = CopyTaskRow
    query = select(func.sum(row.bytes), func.sum(row.objects)).filter_by(volume_id=volume_id, state=CopyState.DONE)
    size, objects = session.execute(query.where(row.updated_at >= time)).one()
    return Tally(int(size or 0), int(objects or 0))


def add(session: Session, tasks: Iterable[CopyTask]) -> None:
    rows = [(task.volume_id, path_bytes(task.path), *task[2:-1]) for task in tasks]
    insert_rows(
        session, _COLUMNS[:-1], [[str(each) if isinstance(each, str) else each for each in row] for row in rows]
    )


def save(session: Session, tasks: Sequence[CopyTask]) -> None:
    """What can change of them."""
    changing = ("state", "updated_at", "failures", "message", "run_id", "version")
    if tasks:
        statement = update(CopyTaskRow).where(CopyTaskRow.id == bindparam("task"))
        statement = statement.values({name: bindparam(f"new_{name}") for name in changing})
        rows = [{"task": task.id} | {f"new_{name}": getattr(task, name) for name in changing} for task in tasks]
        session.connection().execute(statement, rows)


def remove(session: Session, ids: Sequence[int], state: str) -> None:
    """Those that are still in that state."""
    for start in range(0, len(ids), _MOST_PARAMETERS):
        chosen = CopyTaskRow.id.in_(ids[start : start + _MOST_PARAMETERS])
        session.connection().execute(delete(CopyTaskRow).where(chosen, CopyTaskRow.state == state))


def take_back(session: Session, run: RunRow) -> None:
    """Queues again what the run has not finished."""
    chosen = update(CopyTaskRow).filter_by(volume_id=run.volume_id, state=CopyState.COPYING, run_id=run.id)
    session.connection().execute(chosen.values(state=CopyState.QUEUED, run_id=None))


def clear(session: Session, volume_id: int) -> None:
    session.connection().execute(delete(CopyTaskRow).filter_by(volume_id=volume_id))
