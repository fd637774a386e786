"""Pins, locks, and the transfers that they ask for."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from sqlalchemy import ColumnElement, Double, bindparam, cast, delete, func, select, update
from sqlalchemy.orm import Session

from lotkeeper.protocol import FolderFile, TransferState
from lotkeeper.store.bulk import insert_rows
from lotkeeper.store.columns import path_bytes
from lotkeeper.store.models import HoldRow, HoldState, PolicyRow, TransferFileRow, TransferRow

OPEN_STATES = (TransferState.QUEUED, TransferState.TRANSFERRING)

# Each lock runs these, and building a query takes as long as running it. The sum is of floats, or it might overflow.
_EXPECTED_BYTES = select(func.sum(cast(HoldRow.expected_bytes, Double))).where(
    HoldRow.policy_id == bindparam("policy_id"), HoldRow.expires_at > bindparam("now")
)
_LOCK = (
    select(HoldRow)
    .filter_by(key=bindparam("key"), is_pin=False)
    .join(PolicyRow)
    .filter_by(namespace=bindparam("namespace"), name=bindparam("policy"))
)


class HeldTransfer(NamedTuple):
    transfer: TransferRow
    hold: HoldRow


class HoldSize(NamedTuple):
    id: int
    path: str
    expected: int  # bytes
    lot: str


class ListedFile(NamedTuple):
    number: int
    name: str
    length: int
    is_there: bool


def in_force(session: Session, policy_id: int, now: int) -> list[HoldRow]:
    query = select(HoldRow).where(HoldRow.policy_id == policy_id, HoldRow.expires_at > now)
    return list(session.scalars(query.order_by(HoldRow.id)))


def of_pins(session: Session, policy_id: int) -> list[HoldRow]:
    return list(session.scalars(select(HoldRow).filter_by(policy_id=policy_id, is_pin=True).order_by(HoldRow.id)))


def granted(session: Session, policy_id: int, now: int, lot: str | None = None) -> list[HoldSize]:
    """In one lot, or in all."""
    query = select(HoldRow.id, HoldRow.path, HoldRow.expected_bytes, HoldRow.lot).where(HoldRow.expires_at > now)
    query = query.filter_by(policy_id=policy_id, state=HoldState.GRANTED)
    rows = session.connection().execute(query if lot is None else query.filter_by(lot=lot))
    return list(map(HoldSize._make, rows))


def expected_bytes(session: Session, policy_id: int, now: int) -> int:
    """Of all that are in force, added up."""
    return int(session.connection().scalar(_EXPECTED_BYTES, {"policy_id": policy_id, "now": now}) or 0)


def find_lock(session: Session, namespace: str, policy: str, key: str) -> HoldRow | None:
    return session.scalar(_LOCK, {"namespace": namespace, "policy": policy, "key": key})


def last_id(session: Session, policy_id: int) -> int:
    return session.scalar(select(func.max(HoldRow.id)).filter_by(policy_id=policy_id)) or 0


def drop_lapsed_locks(session: Session, now: int) -> None:
    session.execute(delete(HoldRow).filter_by(is_pin=False).where(HoldRow.expires_at <= now))


def _granted(policy_id: int, now: int) -> tuple[ColumnElement[bool], ...]:
    return HoldRow.policy_id == policy_id, HoldRow.expires_at > now, HoldRow.state == HoldState.GRANTED


def transfers(
    session: Session, policy_id: int, now: int, states: Iterable[str] | None = None
) -> list[tuple[TransferRow, HoldRow]]:
    """Those of the holds that are granted and have not ended, oldest first."""
    query = select(TransferRow, HoldRow).join(HoldRow).order_by(TransferRow.id)
    query = query.where(*_granted(policy_id, now))
    if states is not None:
        query = query.where(TransferRow.state.in_(states))
    return [(transfer, hold) for transfer, hold in session.execute(query)]


def oldest_transfers(session: Session, policy_id: int, volume_id: int, now: int, most: int) -> list[TransferRow]:
    """Of those on the volume that are still to be done."""
    query = select(TransferRow).join(HoldRow).where(*_granted(policy_id, now), TransferRow.state.in_(OPEN_STATES))
    return list(session.scalars(query.where(TransferRow.volume_id == volume_id).order_by(TransferRow.id).limit(most)))


def folders_under_way(session: Session, policy_id: int) -> dict[int, int]:
    """The ids of the transfers that are to fetch a folder, by their holds."""
    query = select(TransferRow.hold_id, TransferRow.id).join(HoldRow).where(HoldRow.policy_id == policy_id)
    query = query.where(TransferRow.is_folder, TransferRow.source.is_not(None), TransferRow.state.in_(OPEN_STATES))
    return {row.hold_id: row.id for row in session.execute(query)}


def list_files(session: Session, transfer_id: int, start: int, files: Iterable[FolderFile]) -> None:
    """They take the place of those from the number `start` on."""
    row = TransferFileRow
    session.execute(delete(row).where(row.transfer_id == transfer_id, row.number >= start))
    values = [
        (transfer_id, number, path_bytes(name), length, is_there)
        for number, (name, length, is_there) in enumerate(files, start)
    ]
    insert_rows(session, [row.transfer_id, row.number, row.name, row.length, row.is_there], values)


def files_of(session: Session, transfer_id: int) -> Iterator[ListedFile]:
    row = TransferFileRow
    query = select(row.number, row.name, row.length, row.is_there).filter_by(transfer_id=transfer_id)
    return map(ListedFile._make, session.connection().execute(query))


def with_holds(session: Session, volume_id: int, ids: Collection[int], now: int) -> dict[int, HeldTransfer]:
    """By id: those of the volume's transfers whose holds have not ended."""
    query = select(TransferRow, HoldRow).join(HoldRow).where(TransferRow.id.in_(ids), HoldRow.expires_at > now)
    rows = session.execute(query.where(TransferRow.volume_id == volume_id))
    return {transfer.id: HeldTransfer(transfer, hold) for transfer, hold in rows}


def checksums(session: Session, policy_id: int, now: int) -> dict[str, str]:
    """By path, of the transfers that are done and whose holds are in force. Of two for one path, the later counts."""
    query = select(TransferRow.path, TransferRow.checksum).join(HoldRow).order_by(TransferRow.id)
    query = query.where(*_granted(policy_id, now), TransferRow.state == TransferState.DONE)
    rows = session.execute(query.where(TransferRow.checksum.is_not(None)))
    return {path: checksum for path, checksum in rows if checksum}


def fetch_again(session: Session, volume_id: int, ids: Iterable[int] | None = None) -> None:
    """Queues the volume's transfers that were done: those with these ids, or all."""
    statement = update(TransferRow).filter_by(volume_id=volume_id, state=TransferState.DONE)
    statement = statement if ids is None else statement.where(TransferRow.id.in_(ids))
    session.execute(statement.values(state=TransferState.QUEUED, bytes_done=0, validator=None, files_begun=0))


def transfers_of_pins(session: Session, policy_id: int) -> dict[int, TransferRow]:
    """Return the transfers of all of a policy's pins, by the id of their hold."""
    query = select(TransferRow).join(HoldRow).where(HoldRow.policy_id == policy_id, HoldRow.is_pin)
    return {transfer.hold_id: transfer for transfer in session.scalars(query)}


def transfers_of(session: Session, holds: Iterable[HoldRow]) -> dict[int, TransferRow]:
    """By the id of their hold."""
    ids = {hold.id for hold in holds}
    query = select(TransferRow).where(TransferRow.hold_id.between(min(ids, default=0), max(ids, default=0)))
    return {transfer.hold_id: transfer for transfer in session.scalars(query) if transfer.hold_id in ids}
