"""Keeps what a volume's holds cover. A scan measures all of them, and a measurement only the new ones.

The two run side by side, and either may end first. Holds are numbered in the order of their making, so each result is
good through some number, and the volume's record is made up of both.
"""

from collections import Counter
from typing import NamedTuple

from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.protection import Hold
from lotkeeper.protocol import Counted, HeldBytes, Measured
from lotkeeper.store import holds, usage


class _Coverage(NamedTuple):
    through: int  # the last hold that it takes in
    held: list[HeldBytes]
    linked: list[Hold]
    unheld: dict[int, str]


def note_scanned_holds(tx: RunTransaction, counted: Counted) -> None:
    found = counted.holds
    scanned = _Coverage(tx.run.holds_through, counted.held, found.linked, found.unheld)
    _record(tx, _with_later_holds(tx, scanned, _recorded(tx)))
    if found.missing:
        holds.fetch_again(tx.session, tx.volume.id, found.missing)


def note_measured(tx: RunTransaction, measured: Measured) -> None:
    later = _Coverage(tx.run.holds_through, measured.held, measured.holds.linked, measured.holds.unheld)
    _record(tx, _with_later_holds(tx, _recorded(tx), later))
    known = {entry.path: entry for entry in usage.entries_on(tx.session, tx.volume.id)}
    usage.keep_entries(
        tx.session, tx.volume.id, list(({entry.path: entry for entry in measured.entries} | known).values())
    )


def _recorded(tx: RunTransaction) -> _Coverage:
    volume = tx.volume
    return _Coverage(volume.holds_through, volume.held, usage.linked_on(tx.session, volume.id), volume.unheld)


def _record(tx: RunTransaction, coverage: _Coverage) -> None:
    volume = tx.volume
    volume.holds_through = coverage.through
    volume.held = coverage.held
    volume.unheld = coverage.unheld
    usage.keep_linked(tx.session, volume.id, coverage.linked)


def _with_later_holds(tx: RunTransaction, base: _Coverage, later: _Coverage) -> _Coverage:
    if later.through <= base.through:
        return base
    in_force = {hold.id for hold in tx.holds}
    held = Counter[tuple[int, ...]]()
    for ids, size in base.held:
        held[tuple(sorted(in_force.intersection(ids)))] += size
    for ids, size in later.held:
        if max(ids) > base.through:  # the earlier holds among them had these bytes already
            held[tuple(sorted(each for each in in_force.intersection(ids) if each <= base.through))] -= size
            held[tuple(sorted(in_force.intersection(ids)))] += size
    return _Coverage(
        later.through,
        [HeldBytes(ids, size) for ids, size in held.items() if ids and size > 0],
        base.linked + [hold for hold in later.linked if hold.id > base.through],
        base.unheld | {hold: text for hold, text in later.unheld.items() if hold > base.through},
    )
