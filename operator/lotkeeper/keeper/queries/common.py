"""What the queries share."""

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


def volume_names(session: Session, policy: int) -> dict[int, str]:
    """By id, former volumes too."""
    return {row.id: name for name, row in mirror.volumes(session, policy).items()}
