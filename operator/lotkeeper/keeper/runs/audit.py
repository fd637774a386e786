"""The last check on a batch: can the run's request, the volume's need and the lots' limits explain it?

It uses neither the planner nor `Overages`, and asks only what the promises say in plain sums. It is more lenient than
they are, so it stops nothing that is planned rightly. A fault in them, or in a Job, ends here and not in lost files.
"""

from collections import Counter

from lotkeeper.keeper.runs.allowance import Allowance
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.paths import is_leftover, is_within, printable
from lotkeeper.lots.stages import BY_NAME, ENFORCEABLE, Stage
from lotkeeper.lots.usage import add_up, charged
from lotkeeper.protocol import BatchFile, RunKind
from lotkeeper.store import runs

_LARGEST_EMPTY_FILE = 4096  # Some filesystems charge a block for the inode or its extended attributes.


def unexplained(tx: RunTransaction, allowance: Allowance, files: list[BatchFile]) -> str:
    """The first file that nothing explains, and why not. Empty if there is none."""
    audit = _Audit(tx, allowance, {file.blob_of for file in files if file.blob_of})
    for file in files:
        if cause := audit.not_asked_for(file) or audit.not_needed(file) or audit.not_over(file):
            return f"{printable(file.path[:200])} from {file.lot} as {file.stage}, although {cause}"
        audit.take(file)
    return ""


class _Audit:
    def __init__(self, tx: RunTransaction, allowance: Allowance, followed: set[str]) -> None:
        self._tx = tx
        self._entries_gone = runs.taken_entries(tx.session, tx.run, followed) if followed else set()
        self._task = tx.task
        self._at = tx.at
        self._tree = tx.snapshot.tree
        self._purge = tx.snapshot.policy.purge
        self._stages = self._stages_asked_for()
        self._bytes_needed, self._inodes_needed = allowance.need
        self._orphans = allowance.orphans
        self._bytes = Counter[str]()  # of each lot with its descendants
        self._objects = Counter[str]()
        for name, tally in add_up(charged(self._tree, tx.volume.name, allowance.here), allowance.elsewhere).items():
            self._add(name, tally.bytes, tally.objects)

    def _stages_asked_for(self) -> set[Stage]:
        task = self._task
        if task.evict_path:
            return {Stage.EVICTED}
        if self._tx.run.kind == RunKind.COPY:
            return {Stage.EVICTED, Stage.CORRUPT, Stage.SUPERSEDED}
        if self._tx.run.kind != RunKind.PURGE:
            return {Stage.CORRUPT} if task.repair else set()
        orphans = [Stage.ORPHAN] if self._tx.snapshot.policy.volumes.layout == "XRootD" else []
        return {Stage.LEFTOVER, Stage.DELETED, Stage.SPARE, Stage.EMPTY, *orphans, *self._purge.stages()}

    def _add(self, name: str, size: int, objects: int) -> None:
        for lot in self._tree.lineage(name):
            self._bytes[lot] += size
            self._objects[lot] += objects

    def take(self, file: BatchFile) -> None:
        if file.blob_of:  # its weight went with its entry
            return
        objects = 0 if file.stage in BY_NAME else file.objects  # what goes by name may be a further hard link
        self._bytes_needed -= file.size
        self._inodes_needed -= objects
        if file.stage is Stage.ORPHAN:
            self._orphans -= 1
        if file.stage is not Stage.SPARE or not self._tree[file.lot].has_free_copies:
            self._add(file.lot, -file.size, -objects)

    def not_asked_for(self, file: BatchFile) -> str:
        task = self._task
        if file.stage is Stage.ENTRY_PART or file.blob_of:
            follows = file.stage is Stage.ENTRY_PART and file.blob_of in self._entries_gone
            return "" if follows else "it follows no entry that this run took"
        if file.stage not in self._stages:
            return "that stage is no part of this run"
        if file.stage is Stage.LEFTOVER and not is_leftover(file.path.removesuffix("/")):
            return "no run has hidden it"
        if task.evict_path and not (
            file.lot in task.evict_lots
            and all(is_within(name, task.evict_path) for name in (file.path, *file.other_names))
        ):
            return "the eviction does not name it"
        return ""

    def not_needed(self, file: BatchFile) -> str:
        if file.stage is Stage.ORPHAN:
            return "" if self._orphans > 0 else "more orphans have gone than a crash leaves"
        if file.stage is Stage.EMPTY:
            is_empty = file.size <= _LARGEST_EMPTY_FILE and not file.entry_kind
            return "" if is_empty and self._inodes_needed > 0 else "it is not empty, or no more inodes are needed"
        if file.stage in BY_NAME or (self._purge.enforce_limits and file.stage in ENFORCEABLE):
            return ""
        return "" if self._bytes_needed > 0 or self._inodes_needed > 0 else "the volume needs no more room"

    def not_over(self, file: BatchFile) -> str:
        # A blob was judged with its entry, whose lot may have been deleted since.
        if not file.blob_of and not self._is_past_its_limit(file.lot, file.stage):
            return "that lot is not past that limit"
        if file.stage is Stage.WITHIN_DEDICATED:
            return ""
        for name in file.other_names:
            lot = self._tx.protection.place_of(name).lot
            stages = (Stage.EXPIRED, Stage.OVER_DEDICATED)
            if lot != file.lot and not any(self._is_past_its_limit(lot, stage) for stage in stages):
                return f"it has a hard link in {lot}, which is within its guarantee"
        return ""

    def _is_past_its_limit(self, name: str, stage: Stage) -> bool:
        lot = self._tree[name]
        match stage:
            case Stage.DELETED:
                return lot.deletion <= self._at
            case Stage.EXPIRED:
                return lot.expiration <= self._at
            case Stage.SPARE:
                return lot.has_free_copies or (
                    lot.may_have_spares and self._is_past_its_limit(name, Stage.OVER_DEDICATED)
                )
            case Stage.OVER_DEDICATED:
                dedicated = lot.quota.dedicated
                return dedicated == 0 or (dedicated is not None and self._bytes[name] > dedicated)
            case Stage.OVER_OPPORTUNISTIC:
                total = lot.quota.total_bytes
                return total is not None and self._bytes[name] > total
            case Stage.EMPTY:
                return all(self._tree[above].quota.objects is None for above in self._tree.lineage(name))
            case Stage.OVER_OBJECTS:
                limits = {above: self._tree[above].quota.objects for above in self._tree.lineage(name)}
                return any(limit is not None and self._objects[above] > limit for above, limit in limits.items())
        return True
