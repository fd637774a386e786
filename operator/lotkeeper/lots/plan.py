"""Which file a purge takes next, and under which rule."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from lotkeeper.lots.fill import Need
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.stages import BYTE_LIMITS, ENFORCEABLE, Stage


class Candidate(Protocol):
    @property
    def size(self) -> int: ...
    @property
    def objects(self) -> int: ...
    @property
    def inodes(self) -> int: ...


File = TypeVar("File", bound=Candidate)


@dataclass(slots=True)
class Pick(Generic[File]):
    stage: Stage
    lot: str
    file: File


class Step(NamedTuple):
    stage: Stage
    exhaustive: bool = False  # goes on when nothing more needs freeing
    spares_sheltered: bool = False


def steps_for(order: Sequence[Stage], *, enforce_limits: bool) -> list[Step]:
    stages = list(order) if Stage.DELETED in order else [Stage.DELETED, *order]
    # Spare copies go before any file that would be lost, apart from those that go in any case.
    stages.insert(1 if stages[0] == Stage.DELETED else 0, Stage.SPARE)
    steps = [Step(Stage.ORPHAN, exhaustive=True)]
    for stage in stages:
        exhaustive = stage == Stage.DELETED or (enforce_limits and stage in ENFORCEABLE)
        steps.append(Step(stage, exhaustive, spares_sheltered=stage in BYTE_LIMITS and not exhaustive))
    second_round = [Step(step.stage) for step in steps if step.spares_sheltered]
    last = [steps.pop()] if stages[-1] == Stage.WITHIN_DEDICATED else []
    return [*steps, *second_round, *last]


class Planner(Generic[File]):
    """Picks files in batches, as if each will be deleted. The caller corrects it before asking for the next batch.

    `next_file(stage, lot)` hands out the lot's least recently used file that may be deleted, each file once.
    """

    def __init__(self, overages: Overages, need: Need, next_file: Callable[[Stage, str], File | None]) -> None:
        self._overages = overages
        self._next_file = next_file
        self._bytes, self._inodes = need
        self._queue: list[tuple[int, str]] = []  # lots by their rank; empty when they must be ranked anew
        self._is_ranked_by_bytes = False

    @property
    def shortfall(self) -> Need:
        return Need(max(self._bytes, 0), max(self._inodes, 0))

    def batches(self, steps: Iterable[Step], size: int) -> Iterator[list[Pick[File]]]:
        for step in steps:
            exhausted: set[str] = set()
            self._queue = []
            while batch := self._fill_batch(step, exhausted, size):
                yield batch

    def put_back(self, pick: Pick[File]) -> None:
        """The file stays after all."""
        self._account(pick, -1)
        self._queue = []

    def credit(self, size: int, inodes: int) -> None:
        """More was freed than the picks' own figures, or with negative figures less."""
        self._bytes -= size
        self._inodes -= inodes

    def need_at_most(self, inodes: int) -> None:
        self._inodes = min(self._inodes, inodes)

    def _account(self, pick: Pick[File], sign: int) -> None:
        file = pick.file
        self._overages.remove(pick.lot, sign * file.size, sign * file.objects, spare=pick.stage is Stage.SPARE)
        self.credit(sign * file.size, sign * file.inodes)

    def _wanted(self, step: Step) -> bool:
        return step.exhaustive or self._bytes > 0 or self._inodes > 0

    def _ranked(self, step: Step, exhausted: set[str]) -> list[tuple[int, str]]:
        queue = [(-self._excess(step, name), name) for name in self._overages.tree.lots.keys() - exhausted]
        heapq.heapify(queue)
        return queue

    def _fill_batch(self, step: Step, exhausted: set[str], size: int) -> list[Pick[File]]:
        """It ends where the bytes are met, since freeing those may have made more inodes, as it does on XFS."""
        if not self._wanted(step):
            return []
        batch: list[Pick[File]] = []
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
            elif pick := self._pick(step.stage, name):
                self._account(pick, +1)
                batch.append(pick)
                heapq.heapreplace(queue, (-self._excess(step, name), name))
            else:
                heapq.heappop(queue)
                exhausted.add(name)
        return batch

    def _pick(self, stage: Stage, name: str) -> Pick[File] | None:
        givers = self._overages.over_their_share(name) if stage is Stage.OVER_OBJECTS else [name]
        for giver in givers:
            if (file := self._next_file(stage, giver)) is not None:
                return Pick(stage, giver, file)
        return None

    def _excess(self, step: Step, name: str) -> int:
        """The lot's rank in this step: the highest loses files first, and a lot at or below zero loses none."""
        stage = step.stage
        overages = self._overages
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
