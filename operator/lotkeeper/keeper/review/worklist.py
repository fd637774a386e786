"""The tasks that there are, and those that a review adds to them."""

from collections import Counter
from collections.abc import Sequence

from lotkeeper.keeper.review.headroom import Headroom, weight_of, weight_of_peers
from lotkeeper.keeper.runs.terms import Terms
from lotkeeper.lots.times import DAY, HOUR, NEVER, SECOND
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.store.copy_tasks import UNFINISHED, CopyTask
from lotkeeper.store.inventory import Stored
from lotkeeper.store.models import CopyState, Purpose
from lotkeeper.store.peers import PeerCopy

_MOST_QUEUED = 20_000  # for each purpose. A later review goes on from there
# A file is copied only once a further write would give it another date, on any filesystem.
_LEAST_AGE = 2 * SECOND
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
        mirrors = [task for task in self._waiting if task.purpose in (Purpose.MIRROR, Purpose.PEER)]
        lots = {lot for lot in {task.lot for task in mirrors} if self._headroom.quota_obstacle(tree[lot], EMPTY)}
        return [task for task in mirrors if task.lot in lots]

    def under_way(self, path: str) -> CopyTask | None:
        """Nothing more is planned for a file until its tasks are done."""
        return self._under_way.get(path)

    def wait_until(self, time: int) -> None:
        self.next_at = min(self.next_at, time)

    def waits_for_age(self, dates: Sequence[int], min_age: int) -> bool:
        """Whether a file with these dates is too young to be copied. One far ahead is forged, and says nothing."""
        is_old_at = max((date for date in dates if date <= self._now + DAY), default=0) + max(min_age, _LEAST_AGE)
        if is_old_at > self._now:
            self.wait_until(is_old_at)
        return is_old_at > self._now

    def failure(self, volume_id: int, path: str, sources: Sequence[Stored], own: Stored | None) -> str:
        """Why the same task has just failed, unless it is time to try again."""
        task = self._failed.get((volume_id, path))
        if not task or task.own_revision != (own and own.revision):
            return ""
        if task.source_revision != next((row.revision for row in sources if row.volume_id == task.source_id), None):
            return ""
        return self._unless_due(task)

    def failure_from_peer(self, volume_id: int, sources: Sequence[PeerCopy]) -> str:
        task = self._failed.get((volume_id, sources[0].file.path))
        tried = [(each.peer_volume_id, each.file.length, each.file.written_at) for each in sources]
        is_the_same = task and (task.peer_volume_id, task.length, task.source_revision) in tried
        return self._unless_due(task) if task and is_the_same else ""

    def _unless_due(self, task: CopyTask) -> str:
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
        failures = self._failures(volume_id, row.path)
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
        self._queue(task)

    def add_from_peer(self, lot: str, volume_id: int, sources: Sequence[PeerCopy]) -> None:
        failures = self._failures(volume_id, sources[0].file.path)
        peer_volume_id, file = sources[failures % len(sources)]
        added = weight_of_peers(file)
        task = CopyTask(
            volume_id=volume_id,
            path=file.path,
            lot=lot,
            purpose=Purpose.PEER,
            terms=self._terms.of(lot),
            peer_volume_id=peer_volume_id,
            source_revision=file.written_at,
            bytes=added.bytes,
            objects=added.objects,
            length=file.length,
            updated_at=self._now,
            failures=failures,
        )
        self._queue(task)

    def _failures(self, volume_id: int, path: str) -> int:
        earlier = self._failed.get((volume_id, path))
        return earlier.failures if earlier else 0

    def _queue(self, task: CopyTask) -> None:
        self._headroom.take([task])
        self._counts[task.purpose] += 1
        if self._counts[task.purpose] <= _MOST_QUEUED:
            self.new.append(task)
