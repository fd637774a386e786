"""What has been harvested from each peer, and when."""

from lotkeeper.answers.peers import PeerInfo, PeerList, PeerVolumeInfo
from lotkeeper.keeper import records
from lotkeeper.keeper.peer_volumes import KnownVolume, known_volumes
from lotkeeper.keeper.queries.common import date_of_file, time_if_any
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.violations import Cause, list_names
from lotkeeper.store.database import Session
from lotkeeper.store.models import VolumeRow

HARVESTED = "Harvested"
HARVESTING = "Harvesting"


def peers_of(session: Session, snapshot: Snapshot) -> PeerList:
    return peer_list(session, snapshot, records.require(session, snapshot))


def peer_list(session: Session, snapshot: Snapshot, found: Records) -> PeerList:
    known = known_volumes(session, snapshot, found).values()
    peers = [_peer(name, row, [each for each in known if each.peer == name]) for name, row in found.peers.items()]
    return PeerList(peers=peers)


def _peer(name: str, row: VolumeRow, volumes: list[KnownVolume]) -> PeerInfo:
    reason, message = _state(name, row, volumes)
    told = [
        PeerVolumeInfo(
            name=each.row.name,
            url=each.url,
            up=each.row.is_up,
            files=each.row.files,
            scan_time=date_of_file(each.row.scanned_at),
            harvest_time=time_if_any(each.row.harvested_at),
        )
        for each in volumes
    ]
    return PeerInfo(name=name, reason=reason, message=message, harvest_time=time_if_any(row.scanned_at), volumes=told)


def _state(name: str, row: VolumeRow, volumes: list[KnownVolume]) -> Cause:
    if row.fault:
        return Cause(row.fault, row.fault_message)
    if not row.scanned_at:
        return Cause(HARVESTING, f"waiting for the first harvest of {name}")
    if unlisted := list_names(each.row.name for each in volumes if not each.row.is_listed):
        return Cause(HARVESTING, f"waiting until {name} has scanned {unlisted}")
    return Cause(HARVESTED, f"all that {name} had at its last harvest has arrived")
