"""Reads LotMan's SQLite database, without changing it."""

import os
import shutil
import sqlite3
import tempfile
from collections import defaultdict
from contextlib import closing
from decimal import Decimal
from typing import Any

from lotkeeper.lots.violations import list_names
from lotkeeper.manifests.importers.conversion import AMOUNTS, SIZES, Conversion
from lotkeeper.manifests.reader import Unreadable

SQLITE_MARK = b"SQLite format 3\0"

_CARRIED = ("owners", "parents", "paths", "management_policy_attributes")

Tables = dict[str, list[dict[str, Any]]]


def read_database(conversion: Conversion) -> set[str]:
    """Returns the lots that LotMan has reclaimed."""
    tables = _tables(conversion.source)
    if missing := [table for table in _CARRIED if table not in tables]:
        raise Unreadable(conversion.source, None, f"it has no table {missing[0]}, so it is not LotMan's database")
    lots: dict[str, dict[str, Any]] = defaultdict(lambda: {"parents": [], "paths": []})
    try:
        for row in tables["owners"]:
            lots[row["lot_name"]]["owner"] = row["owner"]
        for row in tables["parents"]:
            lots[row["lot_name"]]["parents"].append(row["parent"])
        for row in tables["paths"]:
            lots[row.pop("lot_name")]["paths"].append(row)
        for row in tables["management_policy_attributes"]:
            lots[row.pop("lot_name")]["management_policy_attrs"] = row
        _read_attributions(tables.pop("parent_child_attributions", []), lots)
        reclamations = tables.pop("reclamations", [])
        reclaimed = {row["lot_name"] for row in reclamations if row["reclaimed_at"] <= conversion.now}
    except (TypeError, ArithmeticError):
        raise Unreadable(conversion.source, None, "a fraction or time of reclaiming is no number; correct it") from None
    except KeyError as error:
        raise Unreadable(conversion.source, None, f"a table has no column {error}, so it is not LotMan's") from None
    for name, lot in lots.items():
        conversion.add_lot({"lot_name": name} | lot, f"lot {name!r}")
    for table, rows in tables.items():
        if rows and table == "lot_usage":
            conversion.notes.append("the table lot_usage is not carried over; the first scan measures usage anew")
        elif rows and table not in (*_CARRIED, "schema_versions"):
            conversion.notes.append(
                f"the table {table} ({len(rows)} rows) is not carried over; compare the lots with it"
            )
    if later := {row["lot_name"] for row in reclamations} - reclaimed:
        conversion.notes.append(f"the coming reclamation of {list_names(later)} is not carried over; set a lifetime")
    return reclaimed


def _read_attributions(rows: list[dict[str, Any]], lots: dict[str, dict[str, Any]]) -> None:
    """Each row is the fraction of one axis that a lot has from one parent. The last parent gets the rest."""
    for row in rows:
        child = row["child_lot_name"]
        parent = row["parent_lot_name"]
        axis = row["mpa_key"]
        lot = lots.get(child, {})
        others = [name for name in lot.get("parents", ()) if name != child]
        whole = lot.get("management_policy_attrs", {}).get(axis) if axis in AMOUNTS else None
        if parent in others[:-1] and whole is not None and whole >= 0:
            share = Decimal(str(whole)) * Decimal(str(row["fraction"]))
            lot.setdefault("parent_attributions", {}).setdefault(parent, {})[axis] = round(
                share, 9 if axis in SIZES else 0
            )


def _tables(source: str) -> Tables:
    # Even opening a live database read-only writes to its -shm file. A copy with its log shows the same rows.
    with tempfile.TemporaryDirectory() as folder:
        try:
            for suffix in ("", "-wal", "-journal"):
                original = os.path.realpath(source) + suffix
                if os.path.exists(original):
                    shutil.copyfile(original, f"{folder}/copy{suffix}")
            with closing(sqlite3.connect(f"{folder}/copy")) as connection:
                connection.row_factory = sqlite3.Row
                names = connection.execute(
                    "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
                )
                quoted = {name: name.replace('"', '""') for (name,) in names.fetchall()}
                return {
                    name: list(map(dict, connection.execute(f'SELECT * FROM "{sql}"'))) for name, sql in quoted.items()
                }
        except (sqlite3.Error, OSError) as error:
            raise Unreadable(source, None, f"{error}; copy the database again, with its -wal file") from None
