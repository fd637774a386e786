"""Answers about a tree as JSON, for the HTTP API and the CLI."""

from lotkeeper.errors import UserError
from lotkeeper.jsontypes import Json
from lotkeeper.lots.model import Amounts, Lot
from lotkeeper.lots.times import ALWAYS, NEVER, rfc3339
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.usage import Ledger


def _amounts(amounts: Amounts) -> Json:
    return amounts._asdict()


def _lifetime(lot: Lot) -> Json | None:
    if lot.deletion == NEVER:
        return None
    times = {"creationTime": lot.creation, "expirationTime": lot.expiration, "deletionTime": lot.deletion}
    return {field: rfc3339(time) for field, time in times.items()}


def lot(ledger: Ledger, name: str, at: int) -> Json:
    found = ledger.tree[name]
    return {
        "name": name,
        "owner": found.owner,
        "phase": found.phase(at),
        "parents": list(found.shares),
        "paths": [claim._asdict() for claim in found.claims],
        "quota": _amounts(found.quota),
        "lifetime": _lifetime(found),
        "usage": ledger.usage(name).to_json(),
    }


def lots(ledger: Ledger, at: int) -> Json:
    return {"lots": [lot(ledger, name, at) for name in sorted(ledger.tree.lots)]}


def owner(tree: Tree, path: str, at: int) -> Json:
    name = tree.holder(path, at)
    owners = [tree[lot].owner for lot in (name, *tree.ancestors(name))]
    return {"path": path, "lot": name, "owner": owners[0], "owners": list(dict.fromkeys(filter(None, owners)))}


def room(ledger: Ledger, path: str, at: int) -> Json:
    name = ledger.tree.holder(path, at)
    return {"path": path, "lot": name, **ledger.room(name)._asdict()}


def capacity(tree: Tree, name: str, start: int | None, end: int | None) -> Json:
    start, end = ALWAYS if start is None else start, NEVER if end is None else end
    if start >= end:
        raise UserError("to: the window is empty; give an end after the start")
    found = tree.capacity(name, start, end)
    return {"lot": name, "available": _amounts(found.available), "peak": _amounts(found.peak)}
