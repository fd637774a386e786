"""When each bucket of a volume's inventory last changed, so that a peer can ask for only those.

The times are given out under the policy's mutex, and each is later than the last. So they are committed in their order:
whoever has read one has missed no earlier change. Unlike a log of events, this needs no pruning.
"""

from collections.abc import Iterable

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from lotkeeper.store.bulk import insert_rows
from lotkeeper.store.models import ChangeRow, VolumeRow

_MOST_PARAMETERS = 10_000


def note(session: Session, volume: VolumeRow, buckets: Iterable[int], now: int) -> None:
    if not (changed := sorted(set(buckets))):
        return
    # A time and no counter, so that changes after a restore from a backup still come after every peer's cursor.
    volume.changed_at = max(volume.changed_at + 1, now)
    for start in range(0, len(changed), _MOST_PARAMETERS):
        chosen = ChangeRow.bucket.in_(changed[start : start + _MOST_PARAMETERS])
        session.connection().execute(delete(ChangeRow).filter_by(volume_id=volume.id).where(chosen))
    columns = (ChangeRow.volume_id, ChangeRow.bucket, ChangeRow.changed_at)
    insert_rows(session, columns, [(volume.id, bucket, volume.changed_at) for bucket in changed])


def since(session: Session, volume_id: int, time: int, buckets: range, most: int) -> list[int]:
    """The first of those buckets that changed after that time."""
    row = ChangeRow
    query = select(row.bucket).where(row.volume_id == volume_id, row.changed_at > time)
    query = query.where(row.bucket >= buckets.start, row.bucket < buckets.stop)
    return list(session.connection().scalars(query.order_by(row.bucket).limit(most)))
