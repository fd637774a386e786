"""The mirror of policies, volumes and accepted lots."""

from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any

from sqlalchemy import bindparam, insert, or_, select, update
from sqlalchemy.orm import Session

from lotkeeper.lots.model import Claim, Lot
from lotkeeper.lots.times import ALWAYS, NEVER
from lotkeeper.store.models import LotRow, PolicyRow, VolumeRow

_ROWS_AT_ONCE = 500
# Nearly every request runs these, and building a query takes as long as running it.
_POLICY = select(PolicyRow).filter_by(namespace=bindparam("namespace"), name=bindparam("name"))
_VOLUMES = select(VolumeRow).filter_by(policy_id=bindparam("policy_id"))


def find_policy(session: Session, namespace: str, name: str) -> PolicyRow | None:
    return session.scalar(_POLICY, {"namespace": namespace, "name": name})


def policies(session: Session) -> list[PolicyRow]:
    return list(session.scalars(select(PolicyRow).filter_by(deleted_at=None)))


def volumes(session: Session, policy_id: int) -> dict[str, VolumeRow]:
    return {row.name: row for row in session.scalars(_VOLUMES, {"policy_id": policy_id})}


def write_lots(session: Session, policy_id: int, lots: Iterable[Lot], now: int) -> None:
    """Makes the rows match the lots. A row whose lot is gone stays for a while, marked, for the sake of the grace."""
    unwritten = {lot.name: lot for lot in lots}
    changed = []
    query = select(LotRow.__table__).filter_by(policy_id=policy_id).execution_options(yield_per=_ROWS_AT_ONCE)
    for row in map(dict, session.execute(query).mappings()):
        lot = unwritten.pop(row["name"], None)
        wanted = _columns(policy_id, lot) if lot else row | {"deleted_at": row["deleted_at"] or now}
        if wanted != row:
            changed.append(wanted)
    if changed:
        session.execute(update(LotRow), changed)
    new = (_columns(policy_id, lot) for lot in unwritten.values())
    while rows := list(islice(new, _ROWS_AT_ONCE)):
        session.execute(insert(LotRow), rows)


def _columns(policy_id: int, lot: Lot) -> dict[str, Any]:
    return {
        "policy_id": policy_id,
        "name": lot.name,
        "owner": lot.owner,
        "dedicated": lot.quota.dedicated,
        "opportunistic": lot.quota.opportunistic,
        "max_objects": lot.quota.objects,
        "creation_time": None if lot.creation == ALWAYS else lot.creation,
        "expiration_time": None if lot.expiration == NEVER else lot.expiration,
        "deletion_time": None if lot.deletion == NEVER else lot.deletion,
        "reclaimed": lot.reclaimed,
        "parents": list(lot.shares),
        "paths": [claim.as_written() for claim in lot.claims],
        "deleted_at": None,
    }


def departed_lots(session: Session, policy_id: int, present: Collection[str], since: int) -> list[Lot]:
    """The claims of lots that went after `since`, or whose going the mirror has not even seen yet."""
    recent = select(LotRow.name).filter_by(policy_id=policy_id, reclaimed=False)
    names = session.scalars(recent.where(or_(LotRow.deleted_at.is_(None), LotRow.deleted_at > since)))
    absent = iter(sorted(name for name in names if name not in present))
    lots = []
    while some := list(islice(absent, _ROWS_AT_ONCE)):
        query = select(LotRow.name, LotRow.paths).filter_by(policy_id=policy_id).where(LotRow.name.in_(some))
        for name, paths in session.execute(query):
            lots.append(Lot(name, claims=tuple(Claim.written_as(**path) for path in paths)))
    return lots


def reclaimed_lots(session: Session, policy_id: int) -> dict[str, int | None]:
    """The deletion time at which each was emptied."""
    rows = session.execute(select(LotRow.name, LotRow.deletion_time).filter_by(policy_id=policy_id, reclaimed=True))
    return {row.name: row.deletion_time for row in rows}
