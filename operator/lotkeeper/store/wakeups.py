"""Notes to the leader, which reads them for all policies in one query. Otherwise it would have to poll each policy."""

from typing import NamedTuple

from sqlalchemy import delete, exists, func, insert, select
from sqlalchemy.orm import Session

from lotkeeper.store.database import Database
from lotkeeper.store.models import PolicyRow, WakeupRow

_LOOK = select(exists(select(WakeupRow.id)), select(func.max(PolicyRow.first_seen)).scalar_subquery())


class Wakeups(NamedTuple):
    policies: set[tuple[str, str]]  # by namespace and name
    newest_policy: int  # when it was first seen. It goes back where the database was emptied or restored


def add(session: Session, namespace: str, policy: str) -> None:
    """In the transaction that has the news."""
    session.execute(insert(WakeupRow), {"namespace": namespace, "policy": policy})


def take(database: Database) -> Wakeups:
    with database.read() as session:
        has_any, newest_policy = session.connection().execute(_LOOK).one()
    policies = set()
    if has_any:
        with database.write(durable=False) as session:
            taken = session.connection().execute(delete(WakeupRow).returning(WakeupRow.namespace, WakeupRow.policy))
            policies = {(namespace, policy) for namespace, policy in taken}
    return Wakeups(policies, newest_policy or 0)
