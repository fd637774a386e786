"""Records the uses of files, where something goes by them."""

from collections.abc import Mapping

from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.store import uses
from lotkeeper.store.database import Session


def note_uses(session: Session, snapshot: Snapshot, policy_id: int, counts: Mapping[str, int], at: int) -> None:
    """`counts` says how often each path was read."""
    if not snapshot.policy.volumes.buckets:
        popular = counts if snapshot.accepted.has_popular_files else ()
        counts = {path: counts[path] for path in popular if _may_be_popular(snapshot, path, at)}
    if counts:
        uses.add(session, policy_id, {path: (at, count) for path, count in counts.items()})


def _may_be_popular(snapshot: Snapshot, path: str, at: int) -> bool:
    copies = snapshot.tree[snapshot.tree.holder(path, at)].copies
    return bool(copies and copies.further)
