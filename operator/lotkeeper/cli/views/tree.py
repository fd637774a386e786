"""Shows the lots with their usage, for `tree` and `scan`."""

from lotkeeper.cli.output import is_terminal, table
from lotkeeper.lots.quantities import format_count, round_size
from lotkeeper.lots.usage import Ledger

_BAR = 12


def show_tree(ledger: Ledger, at: int) -> None:
    rows = []
    for depth, lot in ledger.tree.outline():
        used = ledger.total(lot.name)
        quota = lot.quota
        name = "  " * depth + lot.name + (f" (of {', '.join(lot.shares)})" if len(lot.shares) > 1 else "")
        files = str(used.objects) + (f"/{format_count(quota.objects)}" if quota.objects is not None else "")
        sizes = map(round_size, (used.bytes, quota.dedicated, quota.opportunistic))
        rows.append((name, lot.phase(at), *sizes, files, _bar(used.bytes, quota.dedicated)))
    table(("LOT", "PHASE", "USED", "DEDICATED", "OPPORTUNISTIC", "FILES", "OF DEDICATED"), rows)


def _bar(used: int, dedicated: int | None) -> str:
    if not dedicated:
        return ""
    full, empty = "█░" if is_terminal() else "#."
    filled = min(max(used * _BAR // dedicated, 1 if used else 0), _BAR)
    return f"{full * filled}{empty * (_BAR - filled)} {used * 100 // dedicated}%"
