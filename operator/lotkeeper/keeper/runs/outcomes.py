"""What a run has done, for status, events and answers."""

from lotkeeper.lots.paths import printable
from lotkeeper.lots.quantities import counted, round_size
from lotkeeper.protocol import Outcome, adapter
from lotkeeper.store.models import RunRow


def outcome_of(run: RunRow) -> Outcome:
    outcome: Outcome = adapter(Outcome).validate_python(run.outcome)
    return outcome


def summarise(outcome: Outcome, most: int = 5) -> str:
    """The largest parts of what it took."""
    parts = [(freed, lot, stage) for lot, stages in outcome.taken.items() for stage, freed in stages.items()]
    shown = sorted(parts, reverse=True)[:most]
    text = ", ".join(
        f"{lot} {round_size(freed.bytes)} in {counted(freed.objects, 'file')} ({stage})" for freed, lot, stage in shown
    )
    if len(parts) > most:
        text += f" and {len(parts) - most} more"
    if outcome.entries:
        largest = printable(outcome.largest_entries[0].path[:200])
        text += f"; the entry {largest}" if outcome.entries == 1 else f"; {outcome.entries} entries, such as {largest}"
    return text or "nothing"
