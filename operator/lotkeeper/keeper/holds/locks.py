"""Locks on open files. A lock and a purge's batch are decided under the same mutex, so one always sees the other."""

import secrets
from typing import NamedTuple

from lotkeeper.clock import clock
from lotkeeper.errors import NotAllowed, NotFound, Refused
from lotkeeper.keeper import records
from lotkeeper.keeper.holds import cap
from lotkeeper.keeper.holds.rows import sign
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.uses import note_uses
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.protocol import TransferState
from lotkeeper.store import holds, inventory, runs, wakeups
from lotkeeper.store.database import Database, Session
from lotkeeper.store.holds import HoldSize
from lotkeeper.store.models import HoldRow, HoldState, TransferRow


class LockRequest(NamedTuple):
    path: str
    holder: str
    lease: int
    size: int = 0
    volume: str | None = None  # that an absent file is fetched to


class Lock(NamedTuple):
    row: HoldRow
    transfer: TransferRow | None
    batch_under_way: bool  # a purge may be deleting the file; the lock counts only once that batch is over


def acquire(database: Database, snapshot: Snapshot, caller: Caller, request: LockRequest) -> Lock:
    lot = snapshot.tree[snapshot.tree.holder(request.path, clock(), until_emptied=True)]
    if not may_use(snapshot.tree, caller, lot.name):
        raise NotAllowed(f"{request.path} is in the lot {lot.name}, which {caller.user} does not own; ask an owner")
    if request.volume is not None and request.volume not in snapshot.claims:
        raise NotFound(
            f"volume: the policy has no claim named {request.volume!r}; name one of {', '.join(snapshot.claims)}"
        )
    with database.write(snapshot.mutex) as session:
        now = clock()
        policy, volumes, _ = records.require(session, snapshot)
        if lot.is_due(now):
            raise Refused(f"{request.path} is in the lot {lot.name}, which is past its deletionTime")
        size = request.size
        if snapshot.policy.inventory.enabled:
            copies = inventory.copies(session, [row.id for row in volumes.values()], request.path)
            size = max(size, sum(copy.bytes for copy in copies))
        more = [HoldSize(0, request.path, size, lot.name)]
        if excess := cap.excess(session, snapshot, volumes.values(), policy.id, lot.name, now, more):
            raise Refused(excess)
        row = HoldRow(
            policy_id=policy.id,
            is_pin=False,
            key=secrets.token_hex(16),
            holder=request.holder,
            path=request.path,
            recursive=False,
            lot=lot.name,
            state=HoldState.GRANTED,
            expected_bytes=size,
            fitted_at=now,
            expires_at=min(now + request.lease, lot.deletion),
        )
        sign(row, caller)
        session.add(row)
        note_uses(session, snapshot, policy.id, {request.path: 1}, now)
        transfer = None
        if snapshot.claims and (source := snapshot.policy.origin_of(request.path)):
            session.flush()
            volume = volumes[request.volume or min(snapshot.claims)]
            transfer = TransferRow(
                hold_id=row.id, volume_id=volume.id, path=request.path, source=source, state=TransferState.QUEUED
            )
            session.add(transfer)
            wakeups.add(session, snapshot.namespace, snapshot.name)
        return Lock(row, transfer, _in_open_batch(session, row, now))


def _in_open_batch(session: Session, lock: HoldRow, now: int) -> bool:
    return runs.any_batch_holds(session, runs.with_open_batches(session, lock.policy_id, now), lock.path)


def look_up(database: Database, snapshot: Snapshot, key: str) -> Lock:
    with database.read() as session:
        row = _living(session, snapshot, key)
        return Lock(row, holds.transfers_of(session, [row]).get(row.id), _in_open_batch(session, row, clock()))


def renew(database: Database, snapshot: Snapshot, caller: Caller, key: str, lease: int) -> Lock:
    with database.write(snapshot.mutex) as session:
        now = clock()
        row = _living(session, snapshot, key)
        lot = snapshot.tree[snapshot.tree.holder(row.path, now, until_emptied=True)]
        _check_author(row, caller)
        if not may_use(snapshot.tree, caller, lot.name):
            raise NotAllowed(f"{row.path} is now in the lot {lot.name}, which {caller.user} does not own")
        row.lot = lot.name
        if excess := cap.excess(
            session, snapshot, records.require(session, snapshot).volumes.values(), row.policy_id, lot.name, now
        ):
            raise Refused(excess)
        row.expires_at = min(now + lease, lot.deletion)
        return Lock(row, holds.transfers_of(session, [row]).get(row.id), batch_under_way=False)


def release(database: Database, snapshot: Snapshot, caller: Caller, key: str) -> None:
    """A lock that is gone already is no fault. One that a crash of the database brings back only lapses later."""
    with database.write(durable=False) as session:
        if row := holds.find_lock(session, snapshot.namespace, snapshot.name, key):
            _check_author(row, caller)
            session.delete(row)


def _living(session: Session, snapshot: Snapshot, key: str) -> HoldRow:
    row = holds.find_lock(session, snapshot.namespace, snapshot.name, key)
    if row is None or row.expires_at <= clock():
        raise NotFound("the lock has lapsed or was released; take a new one, and look at the file again")
    return row


def _check_author(row: HoldRow, caller: Caller) -> None:
    if row.author != caller.user and not caller.administrator:
        raise NotAllowed(f"the lock is {row.author}'s; only they or an administrator may renew or release it")
