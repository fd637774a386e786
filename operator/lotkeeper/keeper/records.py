"""Keeps a policy's rows in step with its snapshot, and says when it may not purge."""

from collections.abc import Collection
from typing import NamedTuple

from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.fill import NO_PRESSURE
from lotkeeper.lots.model import Lot
from lotkeeper.lots.times import MINUTE, format_second
from lotkeeper.lots.violations import Cause
from lotkeeper.store import copy_tasks, holds, inventory, mirror, peers, usage
from lotkeeper.store.database import Database, DatabaseUnavailable, Session
from lotkeeper.store.models import PolicyRow, VolumeRow
from lotkeeper.store.values import CachePod, Location

DRY_RUN = "spec.purge.dryRun is set, so nothing is deleted"

_REGISTRY_LOCK = -2


class Records(NamedTuple):
    policy: PolicyRow
    volumes: dict[str, VolumeRow]  # only those in the snapshot
    peers: dict[str, VolumeRow]  # by their names


def find(session: Session, snapshot: Snapshot) -> Records | None:
    """None unless the rows are in step with the snapshot."""
    policy = mirror.find_policy(session, snapshot.namespace, snapshot.name)
    if policy is None or (policy.uid, policy.deleted_at) != (snapshot.uid, None):
        return None
    rows = mirror.volumes(session, policy.id)
    if any(name not in rows or rows[name].identity != snapshot.identity(name) for name in snapshot.row_names):
        return None
    volumes = {name: rows[name] for name in sorted(snapshot.volumes)}
    return Records(policy, volumes, {peer.name: rows[peer.key] for peer in snapshot.policy.peers})


def require(session: Session, snapshot: Snapshot) -> Records:
    if records := find(session, snapshot):
        return records
    raise DatabaseUnavailable(f"the policy {snapshot.name} is not in the database yet; try again in a moment")


def is_current(volume: VolumeRow, snapshot: Snapshot) -> bool:
    """Whether the row is of a volume or a peer that the policy has now."""
    return bool(volume.identity) and volume.identity == snapshot.identity(volume.name)


def current_volumes(session: Session, snapshot: Snapshot, policy_id: int) -> list[VolumeRow]:
    rows = (row for name, row in mirror.volumes(session, policy_id).items() if name in snapshot.volumes)
    return sorted((row for row in rows if is_current(row, snapshot)), key=lambda row: row.id)


def register(database: Database, snapshot: Snapshot, now: int) -> Records:
    """Writes the policy, its volumes and its lots. Being written for the first time starts its grace."""
    with database.write(_REGISTRY_LOCK) as session:
        policy = mirror.find_policy(session, snapshot.namespace, snapshot.name)
        if policy is None:
            policy = PolicyRow(namespace=snapshot.namespace, name=snapshot.name, uid=snapshot.uid, first_seen=now)
            session.add(policy)
        elif (policy.uid, policy.deleted_at) != (snapshot.uid, None):
            policy.uid = snapshot.uid
            policy.first_seen = now
            policy.deleted_at = None
        policy.spec = snapshot.spec
        session.flush()
        rows = mirror.volumes(session, policy.id)
        for name in (name for name in snapshot.row_names if name not in rows):
            session.add(VolumeRow(policy_id=policy.id, name=name, identity=snapshot.identity(name)))
        for name, row in rows.items():
            if row.identity != (identity := snapshot.identity(name)):
                _forget(session, row, identity, now)
        mirror.write_lots(session, policy.id, snapshot.tree.lots.values(), now)
        return require(session, snapshot)


def _forget(session: Session, volume: VolumeRow, identity: str, now: int) -> None:
    """The record of its runs stays."""
    volume.identity = identity
    volume.cache_pod = CachePod()
    volume.location = Location()
    volume.outdated = True
    volume.draining = NO_PRESSURE
    volume.scanned_at = volume.scan_started_at = volume.counted_from = volume.holds_through = volume.file_bytes = 0
    volume.orphans_kept = volume.entry_problem = volume.capabilities = None
    volume.leftovers = volume.filled_until = 0
    volume.unmatched = []
    volume.unheld = {}
    volume.emptied = {}
    volume.disk = None
    volume.held = []
    volume.backoffs = {}
    volume.shortfall = volume.fault = volume.fault_message = volume.unreadable = ""
    usage.replace(session, volume.id, {}, now)
    usage.keep_entries(session, volume.id, [])
    volume.is_listed = False
    volume.room_wanted = 0
    volume.has_pod = None
    peers.forget(session, volume.id)
    copy_tasks.clear(session, volume.id)
    if not volume.marker:  # otherwise its next scan shows whether these are still its files
        inventory.clear(session, volume.id)
    holds.fetch_again(session, volume.id)


def pause(snapshot: Snapshot, policy: PolicyRow, now: int) -> Cause | None:
    if snapshot.conflict:
        return Cause("VolumeConflict", snapshot.conflict)
    if snapshot.policy.purge.suspend:
        return Cause("Suspended", "spec.purge.suspend is set, so nothing is purged")
    if snapshot.clock_problem:
        return Cause("ClockSkew", snapshot.clock_problem)
    if snapshot.grace and now < policy.first_seen + snapshot.grace:
        until = format_second(policy.first_seen + snapshot.grace)
        return Cause("Grace", f"the policy is new, or the database was empty, so nothing is purged until {until}")
    return None


def in_grace(session: Session, snapshot: Snapshot, policy_id: int, now: int) -> list[Lot]:
    if not snapshot.grace:
        return list(snapshot.in_grace)
    departed = mirror.departed_lots(session, policy_id, snapshot.tree.lots, now - snapshot.grace)
    return [*snapshot.in_grace, *departed]


def retire_policies(database: Database, present: Collection[tuple[str, str]], now: int) -> None:
    """Marks the rows of policies that are gone. Their history stays until it is pruned."""
    with database.write(_REGISTRY_LOCK) as session:
        for policy in mirror.policies(session):
            if (policy.namespace, policy.name) not in present and policy.first_seen < now - MINUTE:
                policy.deleted_at = now
