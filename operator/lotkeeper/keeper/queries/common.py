"""What the queries share."""

from lotkeeper.errors import NotFound
from lotkeeper.keeper import records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.times import LAST, NEVER, rfc3339
from lotkeeper.store import mirror
from lotkeeper.store.database import Session

MOST_LISTED = 1000


def time_if_any(instant: int | None) -> str | None:
    return rfc3339(instant) if instant and instant < NEVER else None


def date_of_file(instant: int) -> str | None:
    """A file can bear any date."""
    return rfc3339(min(instant, LAST)) if instant > 0 else None


def policy_id(session: Session, snapshot: Snapshot) -> int:
    return records.require(session, snapshot).policy.id


def volume_names(session: Session, policy: int, only: str | None = None) -> dict[int, str]:
    """Return the names of the policy's present and former volumes by their ids, or only the one that is named."""
    rows = mirror.volumes(session, policy)
    if only is not None and only not in rows:
        raise NotFound(f"volume: there is no volume named {only!r}; name one of {', '.join(rows)}")
    return {row.id: name for name, row in rows.items() if only in (None, name)}
