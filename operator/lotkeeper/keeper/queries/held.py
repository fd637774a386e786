"""Pins, locks and their transfers."""

from lotkeeper.answers.holds import HoldInfo, ListedTransfer, LockInfo, LockList, PinList, TransferInfo, TransferList
from lotkeeper.clock import clock
from lotkeeper.keeper.holds.locks import Lock
from lotkeeper.keeper.queries.common import policy_id, time_if_any, volume_names
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.store import holds
from lotkeeper.store.database import Session
from lotkeeper.store.models import HoldRow, TransferRow


def pins(session: Session, snapshot: Snapshot) -> PinList:
    rows = holds.in_force(session, policy_id(session, snapshot), clock())
    return PinList(pins=[_hold_info(row) for row in rows if row.is_pin])


def locks(session: Session, snapshot: Snapshot) -> LockList:
    rows = holds.in_force(session, policy_id(session, snapshot), clock())
    return LockList(locks=[_hold_info(row) for row in rows if not row.is_pin])


def transfers(session: Session, snapshot: Snapshot) -> TransferList:
    policy = policy_id(session, snapshot)
    names = volume_names(session, policy)
    listed = [
        ListedTransfer(**dict(_transfer_info(row)), holder=hold.holder, volume=names[row.volume_id])
        for row, hold in holds.transfers(session, policy, clock())
    ]
    return TransferList(transfers=listed)


def lock_info(lock: Lock) -> LockInfo:
    return LockInfo(**dict(_hold_info(lock.row)), transfer=_transfer_info(lock.transfer) if lock.transfer else None)


def _hold_info(row: HoldRow) -> HoldInfo:
    return HoldInfo(
        id=row.key,
        holder=row.holder,
        user=row.author,
        path=row.path,
        lot=row.lot,
        state="Frozen" if row.frozen else row.state,
        expiration_time=time_if_any(row.expires_at),
    )


def _transfer_info(row: TransferRow) -> TransferInfo:
    return TransferInfo(path=row.path, state=row.state, bytes_done=row.bytes_done, message=row.message)
