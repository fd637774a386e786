"""Which file a purge takes next, and under which rule."""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from operator import le
from typing import Generic, NamedTuple, Protocol, TypeVar

from lotkeeper.lots.fill import Need
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.paths import upwards
from lotkeeper.lots.stages import BYTE_LIMITS, ENFORCEABLE, OVER_STAGES, Overshoot, Stage
from lotkeeper.lots.usage import Tally

_NO_SLACK = Need()
# When only a few bytes of a lot's overage are left, looking for a file that fits could read through all of its files.
_MOST_FILES_PASSED_OVER = 1000


class Candidate(Protocol):
    @property
    def size(self) -> int: ...
    @property
    def objects(self) -> int: ...
    @property
    def inodes(self) -> int: ...
    @property
    def folder(self) -> str: ...
    @property
    def whole_size(self) -> int | None:
        """Of an entry, with all that it shares. None for a file."""

    @property
    def is_sharing(self) -> bool:
        """Whether it leaves bytes to other entries, so that the figures must be corrected before the next pick."""


File = TypeVar("File", bound=Candidate)


@dataclass(slots=True)
class Pick(Generic[File]):
    stage: Stage
    lot: str
    file: File
    overshoot: Overshoot = Overshoot.NONE
    below_guarantee: int = 0  # The dedicated bytes that its lot loses by it.


class Supply(Protocol[File]):
    def next_file(self, stage: Stage, lot: str) -> File | None:
        """The lot's least recently used file or entry that may be deleted. Each comes once."""

    def postpone(self, lot: str, file: File) -> None:
        """It comes again after `resume`."""

    def resume(self) -> None: ...

    def hand_back(self, lot: str, file: File) -> None:
        """It comes next."""

    def waiting(self) -> Mapping[str, Tally]:
        """Return the files of each lot that cannot go now but may soon, such as those younger than `purge.minAge`."""


class Step(NamedTuple):
    stage: Stage
    exhaustive: bool = False  # goes on when nothing more needs freeing
    spares_sheltered: bool = False
    overshoot: Overshoot = Overshoot.NONE

    @property
    def may_break_a_guarantee(self) -> bool:
        """Whether it runs only once no lot's overage can make the room instead."""
        return self.stage is Stage.WITHIN_DEDICATED or (self.overshoot > Overshoot.NONE and not self.exhaustive)


def steps_for(order: Sequence[Stage], *, enforce_limits: bool) -> list[Step]:
    stages = list(order) if Stage.DELETED in order else [Stage.DELETED, *order]
    # Spare copies go before any file that would be lost, apart from those that go in any case.
    stages.insert(1 if stages[0] == Stage.DELETED else 0, Stage.SPARE)
    steps = [Step(Stage.LEFTOVER, exhaustive=True), Step(Stage.ORPHAN, exhaustive=True)]
    for stage in stages:
        exhaustive = stage == Stage.DELETED or (enforce_limits and stage in ENFORCEABLE)
        spares_sheltered = stage in BYTE_LIMITS and not exhaustive
        steps.append(Step(stage, exhaustive, spares_sheltered, Overshoot.HALF if exhaustive else Overshoot.NONE))
    second_round = [Step(step.stage) for step in steps if step.spares_sheltered]
    last = [steps.pop()] if stages[-1] == Stage.WITHIN_DEDICATED else []
    half_over = [Step(stage, overshoot=Overshoot.HALF) for stage in stages if stage in BYTE_LIMITS]
    last_resort = [Step(stage, overshoot=Overshoot.ANY) for stage in stages if stage in OVER_STAGES]
    return [*steps, *second_round, *half_over, *last_resort, *last]


class Planner(Generic[File]):
    """Picks files in batches, as if each will be deleted. The caller corrects it before asking for the next batch.

    `slack` is the volume's `Fill.slack`: while at least that much is needed, it is at a high mark.

    A file that is larger than its lot's overage is postponed until every other overage has gone, and then it stays if
    the files that are only waiting, as for `purge.minAge`, could make the room.

    Where old figures say that a lot gives next, and the certain ones do not, it ends the batch with that lot
    `in_doubt`, so that the caller can get fresh figures. The batch may then be empty. Each lot is in doubt once.
    """

    def __init__(self, overages: Overages, need: Need, supply: Supply[File], slack: Need = _NO_SLACK) -> None:
        self.overages = overages
        self._supply = supply
        self._slack = slack
        # The largest file that was too large, for each stage and lot.
        self._postponed: dict[tuple[Stage, str], Need] = {}
        self._awaited = Need()  # What the waiting files could free.
        self._has_more_waiting = False
        self._bytes, self._inodes = need
        self._queue: list[tuple[int, str]] = []  # lots by their rank; empty when they must be ranked anew
        self._is_ranked_by_bytes = False
        self.in_doubt: str | None = None
        self._doubted: set[str] = set()

    def go_by(self, elsewhere: Mapping[str, Tally], presumed: Mapping[str, Tally]) -> None:
        self.overages.go_by(elsewhere, presumed)
        self._queue = []

    @property
    def shortfall(self) -> Need:
        """What is missing to the low mark. It is nothing if the plan has chosen to stop short of a large file."""
        missing = Need(max(self._bytes, 0), max(self._inodes, 0))
        spared = dict.fromkeys(self.spares_large_entries, Need())
        for (_, lot), figures in self._postponed.items():
            if lot in spared:
                spared[lot] = max(spared[lot], figures)
        could_free = Need(sum(each.bytes for each in spared.values()), sum(each.inodes for each in spared.values()))
        return Need() if all(map(le, missing, could_free)) else missing

    @property
    def remaining(self) -> Need:
        """What is still to be freed. A figure is negative where more was freed than needed."""
        return Need(self._bytes, self._inodes)

    @property
    def spares_large_entries(self) -> list[str]:
        """The lots that keep a file or an entry which is too large for their overage, if it stops short for those."""
        return [] if self._is_at_high_mark(self.remaining) else self._lots_with_postponed_files()

    @property
    def keeps_guarantees(self) -> list[str]:
        """The lots that keep such a file on a volume that is still full, because the waiting files can relieve it."""
        is_waiting = any(self._awaited) and self._is_at_high_mark(self.remaining)
        return self._lots_with_postponed_files() if is_waiting else []

    def _lots_with_postponed_files(self) -> list[str]:
        if self._bytes <= 0 and self._inodes <= 0:
            return []
        return sorted({lot for stage, lot in self._postponed if self.overages.owes(stage, lot)})

    @property
    def has_guaranteed_files(self) -> bool:
        """Whether a lot has files here that it might owe, if it were found to have more elsewhere."""
        overages = self.overages
        return any(
            here.objects and not overages.owes(Stage.OVER_DEDICATED, name) for name, here in overages.here.items()
        )

    def batches(self, steps: Iterable[Step], size: int) -> Iterator[list[Pick[File]]]:
        for step in steps:
            if step.stage is Stage.WITHIN_DEDICATED and self.spares_large_entries:
                return  # no guarantee is broken for room that an overage could give
            self._awaited = self._relief_by_waiting(step)
            self._supply.resume()
            exhausted: set[str] = set()
            self._queue = []
            while (batch := self._fill_batch(step, exhausted, size)) or self.in_doubt:
                yield batch
                self.in_doubt = None
                if self._has_more_waiting:
                    self._awaited = self._relief_by_waiting(step)

    def _relief_by_waiting(self, step: Step) -> Need:
        self._has_more_waiting = False
        if not step.may_break_a_guarantee or (self._bytes <= 0 and self._inodes <= 0):
            return Need()
        given = [self.overages.ranking.could_give(lot, files) for lot, files in self._supply.waiting().items()]
        return Need(sum(tally.bytes for tally in given), sum(tally.objects for tally in given))

    def empty_files(self, surplus: Mapping[str, int], size: int) -> Iterator[list[Pick[File]]]:
        """Pick at most each lot's surplus of empty files while inodes are needed, the largest surplus first."""
        for lot, left in sorted(surplus.items(), key=lambda item: (-item[1], item[0])):
            files = islice(iter(partial(self._supply.next_file, Stage.EMPTY, lot), None), left)
            while batch := [Pick(Stage.EMPTY, lot, file) for file in islice(files, max(min(size, self._inodes), 0))]:
                for pick in batch:
                    self._account(pick, +1)
                self._queue = []
                yield batch

    def put_back(self, pick: Pick[File]) -> None:
        """The file stays after all."""
        self._account(pick, -1)
        self._has_more_waiting = True
        self._queue = []

    def hand_on(self, giver: str, heir: str, size: int, objects: int) -> None:
        """What an entry shared is charged to another, now that it is gone."""
        self.overages.remove(giver, size, objects)
        self.overages.remove(heir, -size, -objects)
        self._queue = []

    def credit(self, size: int, inodes: int) -> None:
        """More was freed than the picks' own figures, or with negative figures less."""
        self._bytes -= size
        self._inodes -= inodes

    def need_at_most(self, inodes: int) -> None:
        self._inodes = min(self._inodes, inodes)

    def _account(self, pick: Pick[File], sign: int) -> None:
        file = pick.file
        self.overages.remove(pick.lot, sign * file.size, sign * file.objects, spare=pick.stage is Stage.SPARE)
        self.credit(sign * file.size, sign * file.inodes)

    def _wanted(self, step: Step) -> bool:
        if not step.may_break_a_guarantee:
            return step.exhaustive or self._bytes > 0 or self._inodes > 0
        if step.overshoot and not self._postponed:
            return False
        need = Need(self._bytes - self._awaited.bytes, self._inodes - self._awaited.inodes)
        return self._is_at_high_mark(need) if step.overshoot is Overshoot.ANY else max(need) > 0

    def _is_at_high_mark(self, need: Need) -> bool:
        return need.bytes >= max(self._slack.bytes, 1) or need.inodes >= max(self._slack.inodes, 1)

    def _ranked(self, step: Step, exhausted: set[str]) -> list[tuple[int, str]]:
        queue = [(-self._excess(step, name), name) for name in self.overages.tree.lots.keys() - exhausted]
        heapq.heapify(queue)
        return queue

    def _fill_batch(self, step: Step, exhausted: set[str], size: int) -> list[Pick[File]]:
        """Pick the next batch. It ends early wherever deleting it may free more inodes than its files have.

        That is where the bytes are met, since XFS makes inodes out of free blocks, and where the folders of its files
        would be enough if they all became empty.
        """
        if not self._wanted(step):
            return []
        batch: list[Pick[File]] = []
        folders: set[str] = set()
        by_bytes = self._bytes > 0
        if not self._queue or by_bytes != self._is_ranked_by_bytes:
            self._queue = self._ranked(step, exhausted)
            self._is_ranked_by_bytes = by_bytes
        queue = self._queue
        while queue and len(batch) < size and self._wanted(step) and by_bytes == (self._bytes > 0):
            ranked, name = queue[0]
            excess = self._excess(step, name)
            if excess <= 0:
                heapq.heappop(queue)
            elif excess != -ranked:
                heapq.heapreplace(queue, (-excess, name))
            elif pick := self._pick(step, name):
                self._account(pick, +1)
                batch.append(pick)
                heapq.heapreplace(queue, (-self._excess(step, name), name))
                if not (by_bytes or step.exhaustive or pick.file.folder in folders):
                    folders.update(upwards(pick.file.folder))
                if pick.file.is_sharing or len(folders) > max(self._inodes, 1):
                    break
            elif self.in_doubt:
                break
            else:
                heapq.heappop(queue)
                exhausted.add(name)
        return batch

    def _pick(self, step: Step, name: str) -> Pick[File] | None:
        stage = step.stage
        overages = self.overages
        ranking = overages.ranking
        for giver in ranking.over_their_share(name) if stage is Stage.OVER_OBJECTS else [name]:
            if ranking is not overages and not overages.owes(stage, giver):
                if overages.here[giver].objects and self._doubts(giver):
                    return None
                continue
            passed_over = 0
            while passed_over < _MOST_FILES_PASSED_OVER and (file := self._supply.next_file(stage, giver)) is not None:
                whole_size = file.whole_size
                size, entry_files = (file.size, None) if whole_size is None else (whole_size, file.objects)
                if overages.fits(stage, giver, size, entry_files, step.overshoot):
                    return Pick(stage, giver, file, step.overshoot, overages.below_guarantee(stage, giver, file.size))
                if ranking.fits(stage, giver, size, entry_files, step.overshoot) and self._doubts(giver):
                    self._supply.hand_back(giver, file)
                    return None
                self._supply.postpone(giver, file)
                largest = self._postponed.get((stage, giver), Need())
                self._postponed[stage, giver] = max(largest, Need(file.size, file.inodes))
                passed_over += whole_size is None
        return None

    def _doubts(self, name: str) -> bool:
        if name in self._doubted:
            return False
        self._doubted.add(name)
        self.in_doubt = name
        return True

    def _excess(self, step: Step, name: str) -> int:
        """The lot's rank in this step: the highest loses files first, and a lot at or below zero loses none."""
        stage = step.stage
        overages = self.overages.ranking
        here = overages.here[name]
        if stage is Stage.OVER_OBJECTS:
            return overages.over(name, "objects")
        if step.spares_sheltered and self._bytes > 0 and overages.is_sheltered(name):
            return 0
        if stage in BYTE_LIMITS and (self._bytes > 0 or step.exhaustive):
            return overages.over(name, BYTE_LIMITS[stage])
        if not overages.owes(stage, name):
            return 0
        if step.exhaustive:
            return 1
        return here.bytes if self._bytes > 0 else here.objects
