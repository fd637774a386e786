"""What the planner has picked, as the keeper and the outcome are told of it."""

from collections.abc import Callable
from dataclasses import dataclass

from lotkeeper.lots.plan import Pick
from lotkeeper.protocol import BatchFile, Outcome, TakenEntry
from lotkeeper.volume.layouts.objects import File


@dataclass(slots=True, kw_only=True)
class BlobPick(Pick[File]):
    follows: Pick[File]  # an entry, whose figures take it in


@dataclass(slots=True, kw_only=True)
class ReplacingPick(Pick[File]):
    put_in_place: Callable[[], None]  # another file, in one step


def batch_file(pick: Pick[File]) -> BatchFile:
    file = pick.file
    asked = BatchFile(file.path, pick.lot, pick.stage, file.size, *file.times, file.other_names)
    if not file.facts:
        return asked
    asked = asked._replace(companions=tuple(companion.path for companion in file.companions))
    if isinstance(pick, BlobPick):
        return asked._replace(size=0, objects=0, blob_of=pick.follows.file.path)
    kind = file.entry.kind if file.is_entry else ""
    return asked._replace(objects=file.objects, entry_kind=kind, is_last_resort=pick.is_last_resort)


def add_to_outcome(outcome: Outcome, pick: Pick[File]) -> None:
    file = pick.file
    outcome.add(pick.lot, pick.stage, file.size, file.objects)
    if file.is_entry:
        outcome.add_entry(TakenEntry(file.size, file.path, file.entry.kind, pick.lot, pick.stage, file.objects))
