"""What a policy tells its peers. That is only of its own volumes, so no row ever comes back to where it came from."""

from lotkeeper.answers.peers import InventoryDigests, InventoryFile, InventoryPage, InventorySummary, InventoryVolume
from lotkeeper.errors import NotFound
from lotkeeper.keeper import records
from lotkeeper.keeper.queries.locations import room_on
from lotkeeper.keeper.reach import is_up
from lotkeeper.keeper.runs.requests import require_inventory
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage
from lotkeeper.protocol import PATH_BUDGET, PeerFile
from lotkeeper.store import changes, listings
from lotkeeper.store.database import DatabaseUnavailable, Session
from lotkeeper.store.models import VolumeRow

_MOST_BUCKETS = 8192
_ROW_OVERHEAD = 150  # characters beside its paths


def summary(session: Session, snapshot: Snapshot, usage: PolicyUsage) -> InventorySummary:
    if snapshot.volumes:
        require_inventory(snapshot)
    archives = {lot.archive for lot in snapshot.accepted.with_copies}
    volumes = [
        InventoryVolume(
            name=name,
            url=snapshot.policy.volumes.url_of(name),
            up=is_up(row),
            room_bytes=None if name in archives else room_on(usage, name),
            scanned_at=row.scanned_at,
            epoch=row.epoch,
            cursor=row.changed_at if row.is_listed else None,
        )
        for name, row in records.require(session, snapshot).volumes.items()
    ]
    return InventorySummary(policy_uid=snapshot.uid, volumes=volumes)


def _listed(session: Session, snapshot: Snapshot, name: str) -> VolumeRow:
    require_inventory(snapshot)
    if not (row := records.require(session, snapshot).volumes.get(name)):
        raise NotFound(f"there is no volume named {name!r}; /inventory lists them")
    if not row.is_listed:
        raise DatabaseUnavailable(f"no scan has listed {name} yet; try again after the next")
    return row


def page(session: Session, snapshot: Snapshot, name: str, within: range, since: int | None) -> InventoryPage:
    volume_id = _listed(session, snapshot, name).id
    if since is None:
        chosen = list(within[: _MOST_BUCKETS + 1])
    else:
        chosen = changes.since(session, volume_id, since, within, _MOST_BUCKETS + 1)
    buckets: list[int] = []
    files: list[PeerFile] = []
    size = 0
    for bucket, in_it in listings.of_volume(session, volume_id, chosen[:_MOST_BUCKETS]):
        buckets.append(bucket)
        files += in_it
        size += sum(len(file.path) + len(file.entry or "") + _ROW_OVERHEAD for file in in_it)
        if size >= PATH_BUDGET:
            break
    following = chosen[len(buckets)] if len(buckets) < len(chosen) else None
    return InventoryPage(buckets=buckets, files=list(map(_told, files)), next=following)


def _told(file: PeerFile) -> InventoryFile:
    """What it does not have is left out."""
    further = {"checksum": file.checksum, "entry": file.entry, "entry_files": file.entry_files}
    known = {name: value for name, value in further.items() if value is not None}
    return InventoryFile.model_validate({"path": file.path, "size": file.length, "written_at": file.written_at} | known)


def digests(session: Session, snapshot: Snapshot, name: str, first_slice: int) -> InventoryDigests:
    listing = listings.of_volume(session, _listed(session, snapshot, name).id, listings.buckets_from(first_slice))
    return InventoryDigests(digests=listings.digests(listing))
