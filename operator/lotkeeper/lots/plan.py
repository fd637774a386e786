"""Which file a purge takes next, and under which rule."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Generic, NamedTuple, Protocol, TypeVar

from lotkeeper.lots.fill import Need
from lotkeeper.lots.standing import Standing
from lotkeeper.lots.tree import Tree


class Stage(StrEnum):
    DELETED = "Deleted"
    EXPIRED = "Expired"
    OVER_OPPORTUNISTIC = "OverOpportunistic"
    OVER_OBJECTS = "OverObjects"
    OVER_DEDICATED = "OverDedicated"
    WITHIN_DEDICATED = "WithinDedicated"
    # The rest are not part of a policy's order.
    SPARE = "Spare"
    ORPHAN = "Orphan"
    EVICTED = "Evicted"
    CORRUPT = "Corrupt"


RULES = {
    Stage.DELETED: "the lot was past its deletionTime",
    Stage.EXPIRED: "the lot was past its expirationTime, and the volume was full",
    Stage.OVER_OPPORTUNISTIC: "the lot was above its dedicated plus opportunistic bytes",
    Stage.OVER_OBJECTS: "the lot was above its object limit",
    Stage.OVER_DEDICATED: "the lot was above its dedicated bytes, and the volume was full",
    Stage.WITHIN_DEDICATED: "the volume was full, and the policy lets a purge take dedicated bytes",
    Stage.SPARE: "another volume held a copy, and this one was full",
    Stage.ORPHAN: "it was one half of an XRootD object whose other half was missing",
    Stage.EVICTED: "an owner evicted it",
    Stage.CORRUPT: "its content did not match its checksum, and a repair was asked for",
}
_BYTE_LIMITS = {Stage.OVER_OPPORTUNISTIC: "opportunistic", Stage.OVER_DEDICATED: "dedicated"}
_ENFORCEABLE = (Stage.OVER_OPPORTUNISTIC, Stage.OVER_OBJECTS)


class Weighed(Protocol):
    @property
    def size(self) -> int: ...
    @property
    def objects(self) -> int: ...
    @property
    def inodes(self) -> int: ...


File = TypeVar("File", bound=Weighed)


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
    steps = [Step(Stage.ORPHAN, exhaustive=True)]
    for stage in order if Stage.DELETED in order else (Stage.DELETED, *order):
        if stage == Stage.DELETED:
            steps.append(Step(stage, exhaustive=True))
            continue
        exhaustive = enforce_limits and stage in _ENFORCEABLE
        steps.append(Step(stage, exhaustive, spares_sheltered=stage in _BYTE_LIMITS and not exhaustive))
    steps.insert(2 if steps[1].stage == Stage.DELETED else 1, Step(Stage.SPARE))
    second_round = [Step(step.stage) for step in steps if step.spares_sheltered]
    last = len(steps) - (steps[-1].stage == Stage.WITHIN_DEDICATED)
    return [*steps[:last], *second_round, *steps[last:]]


class Planner(Generic[File]):
    """Picks files in batches, as if each will be deleted. The caller corrects it before asking for the next batch.

    `next_file(stage, lot)` hands out the lot's least recently used file that may be deleted, each file once.
    """

    def __init__(
        self, tree: Tree, at: int, standing: Standing, need: Need, next_file: Callable[[Stage, str], File | None]
    ) -> None:
        self._tree, self._at, self._standing, self._next_file = tree, at, standing, next_file
        self._bytes, self._inodes = need
        self._corrected = False

    @property
    def shortfall(self) -> Need:
        return Need(max(self._bytes, 0), max(self._inodes, 0))

    def batches(self, steps: Iterable[Step], size: int) -> Iterator[list[Pick[File]]]:
        for step in steps:
            exhausted: set[str] = set()
            queue = self._queue(step, exhausted)
            while batch := self._fill_batch(step, queue, exhausted, size):
                self._corrected = False
                yield batch
                if self._corrected or not queue:
                    queue = self._queue(step, exhausted)

    def put_back(self, pick: Pick[File]) -> None:
        """The file stays after all."""
        self._account(pick, -1)
        self._corrected = True

    def credit(self, size: int, inodes: int) -> None:
        """More was freed than the picks' own figures, or with negative figures less."""
        self._bytes -= size
        self._inodes -= inodes

    def _account(self, pick: Pick[File], sign: int) -> None:
        file = pick.file
        self._standing.remove(pick.lot, sign * file.size, sign * file.objects, spare=pick.stage is Stage.SPARE)
        self.credit(sign * file.size, sign * file.inodes)

    def _wanted(self, step: Step) -> bool:
        return step.exhaustive or self._bytes > 0 or self._inodes > 0

    def _queue(self, step: Step, exhausted: set[str]) -> list[tuple[int, str]]:
        names = self._tree.lots.keys() - exhausted if self._wanted(step) else ()
        queue = [(-excess, name) for name in names if (excess := self._excess(step, name)) > 0]
        heapq.heapify(queue)
        return queue

    def _fill_batch(self, step: Step, queue: list[tuple[int, str]], exhausted: set[str], size: int) -> list[Pick[File]]:
        batch: list[Pick[File]] = []
        by_bytes = self._bytes > 0
        while queue and len(batch) < size and self._wanted(step):
            if by_bytes != (self._bytes > 0):  # from here on it is inodes that count, so the ranks are void
                by_bytes = not by_bytes
                queue[:] = self._queue(step, exhausted)
                continue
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
                exhausted.add(heapq.heappop(queue)[1])
        return batch

    def _pick(self, stage: Stage, name: str) -> Pick[File] | None:
        givers = [name]
        if stage is Stage.OVER_OBJECTS:
            givers = sorted(self._standing.pool(name), key=lambda member: -self._standing.own[member][1])
        for giver in givers:
            if (file := self._next_file(stage, giver)) is not None:
                return Pick(stage, giver, file)
        return None

    def _excess(self, step: Step, name: str) -> int:
        """The lot's rank in this step: the highest gives first, and a lot at or below zero gives nothing."""
        stage, lot, standing = step.stage, self._tree.lots[name], self._standing
        size, objects = standing.here[name]
        if stage in _BYTE_LIMITS:
            if step.spares_sheltered and self._bytes > 0 and standing.is_sheltered(name):
                return 0
            over = standing.over(name, _BYTE_LIMITS[stage])
            if self._bytes > 0 or step.exhaustive:
                return over
            # Empty files use inodes without ever being above a limit in bytes.
            protects_nothing = stage is Stage.OVER_DEDICATED and lot.quota.dedicated == 0
            return objects if over > 0 or protects_nothing else 0
        if stage is Stage.OVER_OBJECTS:
            return standing.over(name, "objects")
        if (stage is Stage.DELETED and not lot.is_due(self._at)) or (
            stage is Stage.EXPIRED and self._at < lot.expiration
        ):
            return 0
        if step.exhaustive:
            return 1
        return size if self._bytes > 0 else objects
