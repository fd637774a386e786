"""Where a file is, here and at the peers, and where a new one should go."""

import random
from collections.abc import Iterator
from datetime import datetime

from lotkeeper.answers.files import CopyInfo, CopyList, FileLocation, Placement
from lotkeeper.errors import ApiError, NotFound, Refused
from lotkeeper.keeper import records
from lotkeeper.keeper.peer_volumes import KnownVolume, known_volumes
from lotkeeper.keeper.queries.common import date_of_file, time_if_any
from lotkeeper.keeper.reach import Reach, is_up
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.runs.requests import require_inventory
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage
from lotkeeper.lots.violations import list_names
from lotkeeper.manifests.peers import url_of_file
from lotkeeper.store import inventory, peers
from lotkeeper.store.database import Session


def locate(session: Session, snapshot: Snapshot, path: str, *, only_sound: bool = False) -> CopyList:
    if not snapshot.policy.peers:
        require_inventory(snapshot)
    found = records.require(session, snapshot)
    own = _own_copies(session, snapshot, found, path, only_sound) if snapshot.policy.inventory.enabled else ()
    copies = [*own, *_copies_at_peers(session, known_volumes(session, snapshot, found), path)]
    return CopyList(path=path, copies=sorted(copies, key=lambda copy: (copy.peer or "", copy.volume)))


def _url(volume_url: str | None, path: str) -> str | None:
    return url_of_file(volume_url, path) if volume_url else None


def _own_copies(
    session: Session, snapshot: Snapshot, found: Records, path: str, only_sound: bool
) -> Iterator[CopyInfo]:
    volumes = {row.id: row for row in found.volumes.values()}
    for row in inventory.copies(session, volumes, path):
        volume = volumes[row.volume_id]
        if not (only_sound and row.damage):
            yield CopyInfo(
                volume=volume.name,
                size=row.length,
                bytes=row.bytes,
                checksum=row.checksum,
                modification_time=date_of_file(row.written_at),
                peer=None,
                url=_url(snapshot.policy.volumes.url_of(volume.name), path),
                up=is_up(volume),
                away=False,
                as_of=time_if_any(volume.scanned_at),
            )


def _copies_at_peers(session: Session, volumes: dict[int, KnownVolume], path: str) -> Iterator[CopyInfo]:
    for volume_id, file in peers.at_paths(session, volumes, [path]):
        volume = volumes[volume_id]
        yield CopyInfo(
            volume=volume.row.name,
            size=file.length,
            bytes=file.length,
            checksum=file.checksum,
            modification_time=date_of_file(file.written_at),
            peer=volume.peer,
            url=_url(volume.url, path),
            up=volume.row.is_up,
            away=volume.is_away,
            as_of=time_if_any(volume.row.harvested_at),
        )


def best_holder(session: Session, snapshot: Snapshot, path: str) -> FileLocation:
    """This policy's own come first, and a peer that is away last. Then the latest version, and then any."""
    if not (copies := locate(session, snapshot, path, only_sound=True).copies):
        raise NotFound("no volume had a sound copy of that file when it was last scanned")
    if not (served := [copy for copy in copies if copy.url]):
        raise Refused(f"it is on {_places(copies)}, for which no URL is known; set volumes.url in that policy")
    if not (up := [copy for copy in served if copy.up]):
        raise ApiError(503, f"it is on {_places(served)}, which was down when last heard of; try again later")
    best = max(up, key=lambda copy: (not copy.peer, not copy.away, _written(copy), random.random()))
    return FileLocation(url=best.url or "", volume=best.volume, peer=best.peer)


def _written(copy: CopyInfo) -> float:
    return datetime.fromisoformat(copy.modification_time).timestamp() if copy.modification_time else 0


def _places(copies: list[CopyInfo]) -> str:
    return list_names(f"{copy.peer}/{copy.volume}" if copy.peer else copy.volume for copy in copies)


def room_on(usage: PolicyUsage, volume: str) -> int | None:
    """Below its high marks. None where that is not known, or its files are another volume's."""
    fill = usage.fills.get(volume)
    if not fill or fill.problem or volume in usage.twins:
        return None
    return 0 if any(fill.at_high_mark()) else max(fill.high - fill.used, 0)


def locate_for_write(session: Session, snapshot: Snapshot, usage: PolicyUsage, path: str, now: int) -> CopyList:
    """A volume that has the file comes first, since a write to another would be a conflict. Then the most room."""
    located = locate(session, snapshot, path)
    found = records.require(session, snapshot)
    holders = {(copy.peer, copy.volume) for copy in located.copies}
    if snapshot.policy.volumes.has_claims or snapshot.policy.volumes.buckets:
        places = _own_places(snapshot, found, usage, path, now, holders)
    else:
        places = _places_at_peers(known_volumes(session, snapshot, found), path)
    best = max(places, key=lambda place: ((place.peer, place.volume) in holders, place.room_bytes), default=None)
    return CopyList(path=path, copies=located.copies, write_to=best)


def _own_places(
    snapshot: Snapshot, found: Records, usage: PolicyUsage, path: str, now: int, holders: set[tuple[str | None, str]]
) -> Iterator[Placement]:
    lot = snapshot.tree[snapshot.tree.holder(path, now)]
    selected = Reach(snapshot, found.volumes.values()).selected(lot)
    for name, row in found.volumes.items():
        is_eligible = row.id in selected or ((None, name) in holders and name != lot.archive)
        if is_eligible and is_up(row) and (room := room_on(usage, name)) is not None:
            yield Placement(
                volume=name, peer=None, url=_url(snapshot.policy.volumes.url_of(name), path), room_bytes=room
            )


def _places_at_peers(volumes: dict[int, KnownVolume], path: str) -> Iterator[Placement]:
    for each in volumes.values():
        if each.row.is_up and not each.is_away and each.row.room is not None:
            yield Placement(volume=each.row.name, peer=each.peer, url=_url(each.url, path), room_bytes=each.row.room)
