"""Shows pins or locks."""

from lotkeeper.answers.holds import HoldInfo
from lotkeeper.cli.output import short_time, table


def show_holds(holds: list[HoldInfo], empty: str) -> None:
    rows = [(h.holder, h.path, h.lot, h.user, h.state, short_time(h.expiration_time)) for h in holds]
    table(("HOLDER", "PATH", "LOT", "USER", "STATE", "UNTIL"), rows, empty=empty)
