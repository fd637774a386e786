"""The volumes of a policy's peers, as they were when last heard of."""

from typing import NamedTuple

from lotkeeper.keeper.records import Records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.store import peers
from lotkeeper.store.database import Session
from lotkeeper.store.models import PeerVolumeRow


class KnownVolume(NamedTuple):
    peer: str
    row: PeerVolumeRow
    url: str | None  # None also where the peer's allowedUrls no longer take it in
    is_away: bool  # whether the last harvest of its peer has failed

    def __str__(self) -> str:
        return f"{self.peer}/{self.row.name}"


def known_volumes(session: Session, snapshot: Snapshot, found: Records) -> dict[int, KnownVolume]:
    """By their ids."""
    by_id = {found.peers[peer.name].id: peer for peer in snapshot.policy.peers}
    known = {}
    for row in peers.volumes(session, by_id):
        peer = by_id[row.peer_id]
        url = row.url if row.url and peer.may_serve_at(row.url) else None
        known[row.id] = KnownVolume(peer.name, row, url, bool(found.peers[peer.name].fault))
    return known
