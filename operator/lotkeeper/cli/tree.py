from typing import TYPE_CHECKING

from lotkeeper.cli.options import At, Format, Output, TargetOptions, instant_or_now, with_target_options
from lotkeeper.cli.output import is_terminal, show_json, table
from lotkeeper.lots.quantities import format_count, round_size

if TYPE_CHECKING:
    from lotkeeper.lots.usage import Ledger

_BAR = 12


@with_target_options
def command(options: TargetOptions, at: At = None, output: Output = Format.TEXT) -> None:
    """Show the lots, with their usage against their dedicated bytes."""
    from lotkeeper.lots import answers

    now = instant_or_now(at)
    ledger = options.target().ledger(now)
    if output is Format.JSON:
        show_json(answers.lots(ledger, now))
    else:
        show_tree(ledger, now)


def show_tree(ledger: "Ledger", at: int) -> None:
    rows = []
    for depth, lot in ledger.tree.outline():
        used, quota = ledger.total(lot.name), lot.quota
        name = "  " * depth + lot.name + (f" (of {', '.join(lot.shares)})" if len(lot.shares) > 1 else "")
        files = str(used.objects) + (f"/{format_count(quota.objects)}" if quota.objects is not None else "")
        sizes = map(round_size, (used.bytes, quota.dedicated, quota.opportunistic))
        rows.append((name, lot.phase(at), *sizes, files, _bar(used.bytes, quota.dedicated)))
    table(("LOT", "PHASE", "USED", "DEDICATED", "OPPORTUNISTIC", "FILES", "OF DEDICATED"), rows)


def _bar(used: int, dedicated: int | None) -> str:
    if not dedicated:
        return ""
    full, empty = "█░" if is_terminal() else "#."
    filled = min(max(used * _BAR // dedicated, bool(used)), _BAR)
    return f"{full * filled}{empty * (_BAR - filled)} {used * 100 // dedicated}%"
