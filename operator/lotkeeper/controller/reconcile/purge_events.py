"""The Events that tell how a purge ended: one on its policy, and one on each Lot that lost guaranteed bytes."""

from typing import NamedTuple

from lotkeeper.keeper.runs.outcomes import outcome_of, summarise
from lotkeeper.lots.quantities import counted, round_size
from lotkeeper.protocol import Outcome
from lotkeeper.store.models import RunRow
from lotkeeper.store.values import Trigger


class PurgeEvent(NamedTuple):
    reason: str
    message: str
    is_warning: bool


def _is_inquiry(purge: RunRow) -> bool:
    """Return whether it is someone's plan or a check of permissions, which nobody else needs to hear of."""
    return purge.task.dry_run and (bool(purge.requested_by) or purge.trigger == Trigger.RECHECK)


def is_news(purge: RunRow) -> bool:
    """Return whether a purge belongs in the policy's `lastPurge`. One that found nothing to do does not."""
    return not _is_inquiry(purge) and bool(purge.freed_objects or any(outcome_of(purge).shortfall))


def policy_event(purge: RunRow, outcome: Outcome, volume: str) -> PurgeEvent | None:
    """Return the policy's Event for a purge that has ended, if it deserves one."""
    if _is_inquiry(purge):
        return None
    verb = "would free" if purge.task.dry_run else "freed"
    freed = f"{verb} {round_size(purge.freed_bytes)} in {counted(purge.freed_objects, 'file')}"
    if outcome.fault:
        message = f"run {purge.id} failed on {volume}, and {freed}: {outcome.fault}: {outcome.message}"
        return PurgeEvent("PurgeFailed", message, is_warning=True)
    if purge.freed_objects:
        message = f"run {purge.id} {freed} on {volume}: {summarise(outcome)}"
        return PurgeEvent("WouldPurge" if purge.task.dry_run else "Purged", message, is_warning=False)
    if any(outcome.shortfall):
        why = outcome.holding or outcome.message
        message = (
            f"run {purge.id} {verb} nothing on {volume}, which is {outcome.shortfall} short of its low mark: {why}"
        )
        return PurgeEvent("NothingPurged", message, is_warning=True)
    return None


def lot_events(purge: RunRow, outcome: Outcome, volume: str) -> dict[str, PurgeEvent]:
    """Return an Event for each lot, by its name, that the purge had to take below its guarantee."""
    if purge.task.dry_run:
        return {}
    return {
        lot: PurgeEvent(
            "BelowGuarantee",
            f"run {purge.id} had to take {round_size(size)} of its dedicated bytes to relieve {volume}; "
            f"`lotkeeper history --run {purge.id}` lists the files. Pin the files that must stay, or raise its quota",
            is_warning=True,
        )
        for lot, size in outcome.below_guarantee.items()
        if size
    }
