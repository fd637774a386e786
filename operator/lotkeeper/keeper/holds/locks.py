"""Locks on open files. A lock and a purge's batch are decided under the same mutex, so one always sees the other."""

import secrets
from typing import NamedTuple

from lotkeeper.clock import clock
from lotkeeper.errors import NotAllowed, NotFound, Refused
from lotkeeper.keeper import records
from lotkeeper.keeper.holds import cap
from lotkeeper.keeper.holds.rows import sign
from lotkeeper.keeper.snapshot import View
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.protocol import TransferState, bucket_of
from lotkeeper.store import holds, inventory, runs
from lotkeeper.store.database import Database, Session
from lotkeeper.store.models import HoldRow, HoldState, TransferRow


class Wish(NamedTuple):
    path: str
    holder: str
    lease: int
    size: int = 0
    volume: str | None = None  # that an absent file is fetched to


class Lock(NamedTuple):
    row: HoldRow
    transfer: TransferRow | None
    batch_under_way: bool  # a purge may be deleting the file; the lock counts only once that batch is over


def acquire(database: Database, view: View, caller: Caller, wish: Wish) -> Lock:
    lot = view.tree[view.tree.holder(wish.path, clock(), until_emptied=True)]
    if not may_use(view.tree, caller, lot.name):
        raise NotAllowed(f"{wish.path} is in the lot {lot.name}, which {caller.user} does not own; ask an owner")
    if wish.volume is not None and wish.volume not in view.volumes:
        raise NotFound(f"volume: the policy has no claim named {wish.volume!r}; name one of {', '.join(view.volumes)}")
    with database.write(view.mutex) as session:
        now, (policy, volumes) = clock(), records.require(session, view)
        if lot.is_due(now):
            raise Refused(f"{wish.path} is in the lot {lot.name}, which is past its deletionTime")
        size = wish.size
        if view.policy.inventory.enabled:
            copies = inventory.copies(session, [row.id for row in volumes.values()], {wish.path: bucket_of(wish.path)})
            size = max(size, sum(copy.bytes for copy in copies))
        more = [cap.Sized(0, wish.path, size, lot.name)]
        if excess := cap.excess(session, view, volumes.values(), policy.id, lot.name, now, more):
            raise Refused(excess)
        row = HoldRow(
            policy_id=policy.id,
            is_pin=False,
            key=secrets.token_hex(16),
            holder=wish.holder,
            path=wish.path,
            recursive=False,
            lot=lot.name,
            state=HoldState.GRANTED,
            expected_bytes=size,
            fitted_at=now,
            expires_at=min(now + wish.lease, lot.deletion),
        )
        sign(row, caller)
        session.add(row)
        transfer = None
        if volumes and (source := view.policy.origin_of(wish.path)):
            session.flush()
            volume = volumes[wish.volume or min(volumes)]
            transfer = TransferRow(
                hold_id=row.id, volume_id=volume.id, path=wish.path, source=source, state=TransferState.QUEUED
            )
            session.add(transfer)
        return Lock(row, transfer, _in_open_batch(session, row, now))


def _in_open_batch(session: Session, lock: HoldRow, now: int) -> bool:
    run = runs.with_open_batch(session, lock.policy_id, now)
    return run is not None and runs.batch_holds(session, run, lock.path)


def look_up(database: Database, view: View, key: str) -> Lock:
    with database.read() as session:
        row = _living(session, view, key)
        return Lock(row, holds.transfers_of(session, [row]).get(row.id), _in_open_batch(session, row, clock()))


def renew(database: Database, view: View, caller: Caller, key: str, lease: int) -> Lock:
    with database.write(view.mutex) as session:
        now, row = clock(), _living(session, view, key)
        lot = view.tree[view.tree.holder(row.path, now, until_emptied=True)]
        _check_author(row, caller)
        if not may_use(view.tree, caller, lot.name):
            raise NotAllowed(f"{row.path} is now in the lot {lot.name}, which {caller.user} does not own")
        row.lot = lot.name
        if excess := cap.excess(
            session, view, records.require(session, view).volumes.values(), row.policy_id, lot.name, now
        ):
            raise Refused(excess)
        row.expires_at = min(now + lease, lot.deletion)
        return Lock(row, holds.transfers_of(session, [row]).get(row.id), batch_under_way=False)


def release(database: Database, view: View, caller: Caller, key: str) -> None:
    """A lock that is gone already is no fault."""
    with database.write() as session:
        if row := holds.find_lock(session, view.namespace, view.name, key):
            _check_author(row, caller)
            session.delete(row)


def _living(session: Session, view: View, key: str) -> HoldRow:
    row = holds.find_lock(session, view.namespace, view.name, key)
    if row is None or row.expires_at <= clock():
        raise NotFound("the lock has lapsed or was released; take a new one, and look at the file again")
    return row


def _check_author(row: HoldRow, caller: Caller) -> None:
    if row.author != caller.user and not caller.administrator:
        raise NotAllowed(f"the lock is {row.author}'s; only they or an administrator may renew or release it")
