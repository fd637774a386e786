"""The volumes of a policy's peers, as they were when last heard of."""

from typing import NamedTuple

from lotkeeper.keeper.records import Records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.manifests.sources import is_allowed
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


def secrets_for_peers(session: Session, snapshot: Snapshot, found: Records) -> list[str]:
    """The Secrets of those credentials that may be for files which a lot mirrors."""
    if not (mirrored := {name for lot in snapshot.accepted.with_copies for name in lot.peers}):
        return []
    urls = [each.url for each in known_volumes(session, snapshot, found).values() if each.url and each.peer in mirrored]
    needed = (
        each.secret_name
        for each in snapshot.policy.sources.credentials
        if is_allowed(each.prefix, urls) or any(is_allowed(url, [each.prefix]) for url in urls)
    )
    return sorted(set(filter(None, needed)))
