"""What the planner has picked, as the keeper and the outcome are told of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from lotkeeper.lots.plan import Pick
from lotkeeper.protocol import BatchFile, Outcome, TakenEntry
from lotkeeper.volume.layouts.objects import File


@dataclass(slots=True, kw_only=True)
class BlobPick(Pick[File]):
    follows: Pick[File]  # an entry, whose figures take it in


@dataclass(slots=True, kw_only=True)
class ReplacingPick(Pick[File]):
    put_in_place: Callable[[], None]  # another file, in one step


class Remains(NamedTuple):
    """A file that has stayed although its entry was counted as freed, such as a blob that another entry now needs."""

    entry: Pick[File]
    path: str
    size: int


def batch_file(pick: Pick[File]) -> BatchFile:
    file = pick.file
    asked = BatchFile(
        file.path, pick.lot, pick.stage, file.size, *file.times, file.other_names, overshoot=pick.overshoot
    )
    if file.journals:
        return asked._replace(companions=tuple(each.path for each in file.journal_files), objects=file.objects)
    if not file.facts:
        return asked
    asked = asked._replace(companions=tuple(companion.path for companion in file.companions))
    if isinstance(pick, BlobPick):
        return asked._replace(size=0, objects=0, blob_of=pick.follows.file.path)
    kind = file.entry.kind if file.is_entry else ""
    return asked._replace(objects=file.objects, entry_kind=kind)


def add_to_outcome(outcome: Outcome, pick: Pick[File]) -> None:
    file = pick.file
    outcome.add(pick.lot, pick.stage, file.size, file.objects)
    if pick.below_guarantee:
        outcome.below_guarantee[pick.lot] = outcome.below_guarantee.get(pick.lot, 0) + pick.below_guarantee
    if file.is_entry:
        outcome.add_entry(TakenEntry(file.size, file.path, file.entry.kind, pick.lot, pick.stage, file.objects))
