"""Finds out from the inventory whether a file or a folder exists, and says so when that cannot be known."""

from typing import NamedTuple

from lotkeeper.keeper.records import Records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.violations import list_names
from lotkeeper.store import inventory
from lotkeeper.store.database import Session


class FileFacts(NamedTuple):
    """What is known of a file. The operator has only the inventory to go by; the CLI on a folder can look."""

    present: bool | None = None
    written: int | None = None
    changed: int | None = None
    is_locked: bool = False  # by a process
    is_half: bool = False  # of an XRootD object
    volumes: tuple[str, ...] = ()  # The volumes that hold it, according to the inventory.
    as_of: int | None = None  # The time of the oldest scan that the answer rests on.
    unknown_because: str | None = None  # Set exactly when `present` is None.


def facts_from_inventory(session: Session, snapshot: Snapshot, found: Records, path: str) -> FileFacts:
    """Return what the inventory says about a path. A folder is present if it has a file at any depth."""
    if not snapshot.policy.inventory.enabled:
        return FileFacts(unknown_because="spec.inventory.enabled is not set")
    volumes = {row.id: row for row in found.volumes.values()}
    copies = inventory.copies(session, volumes, path)
    ids = {copy.volume_id for copy in copies} or {each for each in volumes if inventory.has_below(session, each, path)}
    if holders := [volumes[each] for each in ids]:
        return FileFacts(
            present=True,
            written=min((copy.written_at for copy in copies), default=None),
            volumes=tuple(sorted(row.name for row in holders)),
            as_of=min(row.scanned_at for row in holders),
        )
    if not volumes:
        return FileFacts(unknown_because="the policy has no bound claim")
    if unlisted := list_names(row.name for row in volumes.values() if not row.is_listed):
        return FileFacts(unknown_because=f"no scan has listed the files of {unlisted} yet; run `lotkeeper scan`")
    return FileFacts(present=False, as_of=min(row.scanned_at for row in volumes.values()))
