"""The recorded uses of files."""

from collections.abc import Iterator, Mapping
from itertools import islice

from sqlalchemy import case, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session

from lotkeeper.lots.popularity import decayed
from lotkeeper.protocol import LastUse
from lotkeeper.store.models import UseRow

_ROWS_AT_ONCE = 5000


def add(session: Session, policy_id: int, uses: Mapping[str, tuple[int, int]], *, only_later: bool = False) -> None:
    """For each path, the time and the number of its new uses. `only_later` leaves out what may be on record already."""
    insert = (postgresql if session.connection().dialect.name == "postgresql" else sqlite).insert(UseRow)
    is_later = insert.excluded.used_at > UseRow.used_at
    later = case((is_later, insert.excluded.used_at), else_=UseRow.used_at)
    upsert = insert.on_conflict_do_update(
        index_elements=[UseRow.policy_id, UseRow.path], set_={"used_at": later, "score": insert.excluded.score}
    )
    paths = iter(sorted(uses))  # in one order, so that two writers cannot block each other for ever
    while some := list(islice(paths, _ROWS_AT_ONCE)):
        query = select(UseRow.path, UseRow.used_at, UseRow.score).filter_by(policy_id=policy_id)
        known = {path: (at, score) for path, at, score in session.execute(query.where(UseRow.path.in_(some)))}
        rows = []
        for path in some:
            at, count = uses[path]
            last, score = known.get(path, (0, 0.0))
            if at > last or not only_later:
                score = decayed(score, at - last) + decayed(count, last - at)
                rows.append({"policy_id": policy_id, "path": path, "used_at": at, "score": score})
        if rows:
            session.connection().execute(upsert, rows)


def last_uses(session: Session, policy_id: int, after: str) -> list[LastUse]:
    query = select(UseRow.path, UseRow.used_at).where(UseRow.policy_id == policy_id, UseRow.path > after)
    return [LastUse(*row) for row in session.execute(query.order_by(UseRow.path).limit(_ROWS_AT_ONCE))]


def scores(session: Session, policy_id: int, at_least: float, now: int) -> Iterator[tuple[str, float]]:
    query = select(UseRow.path, UseRow.used_at, UseRow.score).filter_by(policy_id=policy_id)
    for path, at, score in session.execute(query.where(UseRow.score >= at_least)):
        yield path, decayed(score, now - at)
