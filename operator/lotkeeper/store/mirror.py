"""The mirror of policies, volumes and accepted lots."""

from collections.abc import Collection, Iterable
from typing import Any

from sqlalchemy import insert, or_, select, update
from sqlalchemy.orm import Session

from lotkeeper.lots.model import Claim, Lot
from lotkeeper.lots.times import NEVER
from lotkeeper.store.models import LotRow, PolicyRow, VolumeRow


def find_policy(session: Session, namespace: str, name: str) -> PolicyRow | None:
    return session.scalar(select(PolicyRow).filter_by(namespace=namespace, name=name))


def policies(session: Session) -> list[PolicyRow]:
    return list(session.scalars(select(PolicyRow).filter_by(deleted_at=None)))


def volumes(session: Session, policy_id: int) -> dict[str, VolumeRow]:
    return {row.name: row for row in session.scalars(select(VolumeRow).filter_by(policy_id=policy_id))}


def write_lots(session: Session, policy_id: int, lots: Iterable[Lot], now: int) -> None:
    """Makes the rows match the lots. A row whose lot is gone stays for a while, marked, for the sake of the grace."""
    stored = {
        row["name"]: row for row in session.execute(select(LotRow.__table__).filter_by(policy_id=policy_id)).mappings()
    }
    new, changed = [], []
    for lot in lots:
        wanted, old = _columns(policy_id, lot), stored.pop(lot.name, None)
        if old is None:
            new.append(wanted)
        elif dict(old) != wanted:
            changed.append(wanted)
    gone = [{**row, "deleted_at": now} for row in stored.values() if row["deleted_at"] is None]
    for statement, rows in ((insert(LotRow), new), (update(LotRow), changed + gone)):
        if rows:
            session.execute(statement, rows)


def _columns(policy_id: int, lot: Lot) -> dict[str, Any]:
    expires = lot.deletion != NEVER
    return {
        "policy_id": policy_id,
        "name": lot.name,
        "owner": lot.owner,
        "dedicated": lot.quota.dedicated,
        "opportunistic": lot.quota.opportunistic,
        "max_objects": lot.quota.objects,
        "creation_time": lot.creation if expires else None,
        "expiration_time": lot.expiration if expires else None,
        "deletion_time": lot.deletion if expires else None,
        "reclaimed": lot.reclaimed,
        "parents": list(lot.shares),
        "paths": [claim._asdict() for claim in lot.claims],
        "deleted_at": None,
    }


def departed_lots(session: Session, policy_id: int, present: Collection[str], since: int) -> list[Lot]:
    """The claims of lots that went after `since`, or whose going the mirror has not even seen yet."""
    rows = session.execute(
        select(LotRow.name, LotRow.paths)
        .filter_by(policy_id=policy_id, reclaimed=False)
        .where(or_(LotRow.deleted_at.is_(None), LotRow.deleted_at > since))
    )
    return [Lot(name, claims=tuple(Claim(**path) for path in paths)) for name, paths in rows if name not in present]


def reclaimed_lots(session: Session, policy_id: int) -> dict[str, int | None]:
    """The deletion time at which each was emptied."""
    rows = session.execute(select(LotRow.name, LotRow.deletion_time).filter_by(policy_id=policy_id, reclaimed=True))
    return {row.name: row.deletion_time for row in rows}
