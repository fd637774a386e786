"""Notes to the leader, which reads them for all policies in one query. Otherwise it would have to poll each policy."""

from typing import NamedTuple

from sqlalchemy import delete, exists, func, insert, select
from sqlalchemy.orm import Session

from lotkeeper.store.database import Database
from lotkeeper.store.models import PolicyRow, WakeupRow

_LOOK = select(exists(select(WakeupRow.id)), func.count(PolicyRow.id), func.coalesce(func.min(PolicyRow.first_seen), 0))


class KnownPolicies(NamedTuple):
    rows: int = 0
    first_seen: int = 0  # the oldest

    def has_lost_rows_of(self, before: "KnownPolicies") -> bool:
        """As when the database was emptied or restored, even if some policies have been written again since."""
        return self.rows < before.rows or (before.rows > 0 and self.first_seen != before.first_seen)


class Wakeups(NamedTuple):
    policies: set[tuple[str, str]]  # by namespace and name
    known: KnownPolicies


def add(session: Session, namespace: str, policy: str) -> None:
    """In the transaction that has the news."""
    session.execute(insert(WakeupRow), {"namespace": namespace, "policy": policy})


def take(database: Database) -> Wakeups:
    with database.read() as session:
        has_any, *known = session.connection().execute(_LOOK).one()
    policies = set()
    if has_any:
        with database.write(durable=False) as session:
            taken = session.connection().execute(delete(WakeupRow).returning(WakeupRow.namespace, WakeupRow.policy))
            policies = {(namespace, policy) for namespace, policy in taken}
    return Wakeups(policies, KnownPolicies(*known))
