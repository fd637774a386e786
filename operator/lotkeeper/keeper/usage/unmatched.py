"""Combines the volumes' lists of paths that match nothing. A path is at fault only if it matches on none of them."""

from collections.abc import Collection

from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.protocol import UnmatchedPath
from lotkeeper.store import holds
from lotkeeper.store.database import Session
from lotkeeper.store.models import VolumeRow


def unmatched_everywhere(session: Session, snapshot: Snapshot, volumes: Collection[VolumeRow]) -> list[UnmatchedPath]:
    """Return the paths that every volume's last scan missed, and that the manifests still have.

    The owner of a pin's path is the name of the pin here, and a path that several pins have is listed for each.
    """
    if not volumes or not all(volume.unmatched for volume in volumes):
        return []
    common = set.intersection(*({_key(each) for each in volume.unmatched} for volume in volumes))
    best: dict[tuple[str, str, str], UnmatchedPath] = {}
    for each in (each for volume in volumes for each in volume.unmatched if _key(each) in common):
        best[_key(each)] = max(best.get(_key(each), each), each, key=lambda path: (path.is_symlink, len(path.nearest)))
    found = [each for each in best.values() if _is_in_manifests(snapshot, each)]
    if pinned := {each.path: each for each in best.values() if each.kind == "LotPin"}:
        rows = [row for row in holds.of_pins(session, next(iter(volumes)).policy_id) if row.path in pinned]
        transfers = holds.transfers_of(session, rows)
        # What a pin fetches or mounts has a state of its own in the pin's status.
        found += [pinned[row.path]._replace(owner=row.holder) for row in rows if row.id not in transfers]
    return found


def _key(each: UnmatchedPath) -> tuple[str, str, str]:
    return each.kind, each.owner if each.kind == "Lot" else "", each.path


def _is_in_manifests(snapshot: Snapshot, each: UnmatchedPath) -> bool:
    if each.kind == "keep":
        return each.path in snapshot.policy.purge.keep
    lot = snapshot.tree.lots.get(each.owner) if each.kind == "Lot" else None
    return lot is not None and not lot.reclaimed and any(claim.path == each.path for claim in lot.claims)
