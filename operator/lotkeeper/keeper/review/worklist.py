"""The tasks that there are, and those that a review adds to them."""

from collections import Counter
from collections.abc import Sequence

from lotkeeper.keeper.review.headroom import Headroom, weight_of
from lotkeeper.keeper.runs.terms import Terms
from lotkeeper.lots.times import HOUR, NEVER, SECOND
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.store.copy_tasks import UNFINISHED, CopyTask
from lotkeeper.store.inventory import Stored
from lotkeeper.store.models import CopyState, Purpose

_MOST_QUEUED = 20_000  # for each purpose. A later review goes on from there
_FIRST_PAUSE = 10 * SECOND
_LONGEST_PAUSE = 6 * HOUR


def growth(source: Stored | None, own: Stored | None) -> Tally:
    if source is None:
        return EMPTY
    return weight_of(source).minus(weight_of(own) if own else EMPTY).at_least_zero()


class Worklist:
    def __init__(self, tasks: Sequence[CopyTask], headroom: Headroom, terms: Terms, now: int) -> None:
        self.new: list[CopyTask] = []
        self.next_at = NEVER  # when something that has to wait may be planned
        self._headroom = headroom
        self._terms = terms
        self._now = now
        self._under_way = {task.path: task for task in tasks if task.state in UNFINISHED}
        self._waiting = [task for task in tasks if task.state == CopyState.QUEUED]
        self._counts = Counter(task.purpose for task in self._under_way.values())
        self._failed = {(task.volume_id, task.path): task for task in tasks if task.state == CopyState.FAILED}
        self._still_failing: set[int] = set()
        headroom.take(task for task in tasks if task.state != CopyState.FAILED)

    @property
    def obsolete_failures(self) -> list[int]:
        others = (task for task in self._failed.values() if task.path not in self._under_way)
        return [task.id for task in others if task.id not in self._still_failing]

    def overdrawn(self, tree: Tree) -> list[CopyTask]:
        """Those that wait, and that their lots no longer have the quota for."""
        mirrors = [task for task in self._waiting if task.purpose == Purpose.MIRROR]
        lots = {lot for lot in {task.lot for task in mirrors} if self._headroom.quota_obstacle(tree[lot], EMPTY)}
        return [task for task in mirrors if task.lot in lots]

    def under_way(self, path: str) -> CopyTask | None:
        """Nothing more is planned for a file until its tasks are done."""
        return self._under_way.get(path)

    def wait_until(self, time: int) -> None:
        self.next_at = min(self.next_at, time)

    def failure(self, volume_id: int, path: str, sources: Sequence[Stored], own: Stored | None) -> str:
        """Why the same task has just failed, unless it is time to try again."""
        task = self._failed.get((volume_id, path))
        if not task or task.own_revision != (own and own.revision):
            return ""
        if task.source_revision != next((row.revision for row in sources if row.volume_id == task.source_id), None):
            return ""
        retry_at = task.updated_at + min(_FIRST_PAUSE << min(task.failures - 1, 20), _LONGEST_PAUSE)
        if retry_at <= self._now:
            return ""
        self._still_failing.add(task.id)
        self.wait_until(retry_at)
        return task.message

    def add(
        self,
        lot: str,
        purpose: Purpose,
        volume_id: int,
        sources: Sequence[Stored],
        own: Stored | None = None,
        hold_id: int | None = None,
    ) -> None:
        """After a failure it tries the next of the sources."""
        row = own or sources[0]
        earlier = self._failed.get((volume_id, row.path))
        failures = earlier.failures if earlier else 0
        source = sources[failures % len(sources)] if sources else None
        added = growth(source, own)
        task = CopyTask(
            volume_id=volume_id,
            path=row.path,
            lot=lot,
            purpose=purpose,
            terms=self._terms.of(lot),
            source_id=source.volume_id if source else None,
            source_revision=source.revision if source else None,
            own_revision=own.revision if own else None,
            bytes=added.bytes,
            objects=added.objects,
            length=(source or row).length,
            hold_id=hold_id,
            updated_at=self._now,
            failures=failures,
        )
        self._headroom.take([task])
        self._counts[purpose] += 1
        if self._counts[purpose] <= _MOST_QUEUED:
            self.new.append(task)
