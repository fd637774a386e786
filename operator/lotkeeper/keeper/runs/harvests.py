"""When a peer is harvested, and what is kept of it. A harvest's "volume" is the row that stands for its peer."""

from typing import cast

from lotkeeper.keeper.runs.lifecycle import retry_at
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.times import HOUR
from lotkeeper.manifests.peers import Peer
from lotkeeper.protocol import (
    AskPeerDigests,
    HarvestStep,
    MergePeerFiles,
    NoteHarvested,
    NotePeerVolumes,
    OrderVoid,
    Position,
)
from lotkeeper.store import listings, peers
from lotkeeper.store.models import PeerVolumeRow, VolumeRow
from lotkeeper.store.values import Trigger

_COMPARED_EVERY = 6 * HOUR
_NAME_BYTES_FOR_A_FILE = 200


def due_at(peer: Peer, row: VolumeRow, changed_at: int) -> int:
    """After a failure that is sooner, and never later, than after a success."""
    if not row.backoffs:
        return row.scanned_at and row.scanned_at + peer.interval
    trigger, last = max(row.backoffs.items(), key=lambda backoff: backoff[1].last_at)
    return min(retry_at(row, Trigger(trigger), changed_at), last.last_at + peer.interval)


def note_volumes(tx: RunTransaction, request: NotePeerVolumes) -> list[HarvestStep] | None:
    """One that is not listed yet keeps its rows, since the peer may only have lost its database."""
    if request.policy_uid == tx.snapshot.uid:
        return None
    rows = {row.name: row for row in peers.volumes(tx.session, [tx.volume.id])}
    steps = []
    for told in request.volumes:
        row = rows.pop(told.name, None) or PeerVolumeRow(peer_id=tx.volume.id, name=told.name)
        tx.volume.file_revision += (row.url, row.is_up, row.is_listed) != (told.url, told.is_up, bool(told.position))
        row.url, row.is_up, row.room, row.scanned_at = told.url, told.is_up, told.room, told.scanned_at
        row.is_listed = told.position is not None
        tx.session.add(row)
        if told.position and (step := _step_to(tx, row, told.position)):
            steps.append(step)
        elif told.position:
            row.harvested_at = tx.run.ordered_at
    for gone in rows.values():
        tx.session.delete(gone)
        tx.volume.file_revision += 1
    return steps


def _step_to(tx: RunTransaction, row: PeerVolumeRow, position: Position) -> HarvestStep | None:
    # A cursor that has gone back is that of a database which was restored.
    follows = row.harvested_at and row.epoch == position.epoch and row.cursor <= position.cursor
    if not follows or tx.task.compares or tx.now >= row.compared_at + _COMPARED_EVERY:
        return HarvestStep(row.name, position, compares=bool(row.files))
    return HarvestStep(row.name, position, since=row.cursor) if row.cursor < position.cursor else None


def _volume(tx: RunTransaction, name: str) -> PeerVolumeRow:
    if row := peers.find_volume(tx.session, tx.volume.id, name):
        return row
    raise OrderVoid("the peer has changed since the harvest began")


def give_digests(tx: RunTransaction, request: AskPeerDigests) -> list[str]:
    buckets = listings.buckets_from(request.first_slice)
    return listings.digests(listings.of_peer_volume(tx.session, _volume(tx, request.volume).id, buckets))


def merge_files(tx: RunTransaction, request: MergePeerFiles) -> bool:
    """The limit keeps a peer from filling the database, without which nothing is purged."""
    session = tx.session
    row = _volume(tx, request.volume)
    old, new = peers.extent_in(session, row.id, request.buckets), peers.extent_of(request.files)
    files, name_bytes = new.files - old.files, new.name_bytes - old.name_bytes
    most = cast(Peer, tx.snapshot.policy.peer_by_key(tx.volume.name)).max_files
    its_volumes = peers.volumes(session, [tx.volume.id])
    if sum(each.files for each in its_volumes) + files > most and files > 0:
        return False
    if sum(each.name_bytes for each in its_volumes) + name_bytes > most * _NAME_BYTES_FOR_A_FILE and name_bytes > 0:
        return False
    peers.replace_buckets(session, row.id, request.buckets, request.files)
    row.files += files
    row.name_bytes += name_bytes
    return True


def note_harvested(tx: RunTransaction, request: NoteHarvested) -> None:
    step = request.step
    row = _volume(tx, step.volume)
    row.epoch, row.cursor = step.position
    row.harvested_at = tx.run.ordered_at
    if step.since is None:
        row.compared_at = tx.run.ordered_at
    tx.volume.file_revision += 1
