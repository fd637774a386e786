"""What may still be copied, so that no copy ever calls for a purge."""

from collections.abc import Iterable

from lotkeeper.keeper.reach import Reach
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage
from lotkeeper.lots.copies import size_of_copy
from lotkeeper.lots.fill import Need
from lotkeeper.lots.model import Lot
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.usage import EMPTY, LIMITS, Tally, add_up
from lotkeeper.protocol import PeerFile
from lotkeeper.store.copy_tasks import CopyTask
from lotkeeper.store.inventory import Stored
from lotkeeper.store.models import CopyState, Purpose


def weight_of(row: Stored) -> Tally:
    """Of a copy."""
    return Tally(size_of_copy(row.length, row.bytes), row.entry_files or 1)


def weight_of_peers(file: PeerFile) -> Tally:
    """Each file of an entry may take one block more than its length."""
    if file.entry_files is None:
        return Tally(size_of_copy(file.length, 0), 1)
    return Tally(file.length + file.entry_files * size_of_copy(1, 0), file.entry_files)


class Headroom:
    def __init__(
        self, snapshot: Snapshot, reach: Reach, usage: PolicyUsage, free_copies: dict[str, Tally], now: int
    ) -> None:
        """A volume that is out of reach holds nothing, and so uses nothing of a quota."""
        self._tree = snapshot.tree
        self._reach = reach
        used = add_up(*(usage.charged.get(name, {}) for name in reach.names(reach.usable)))
        used = {lot: tally.minus(free_copies.get(lot, EMPTY)).at_least_zero() for lot, tally in used.items()}
        self._overages = Overages(self._tree, now, "", used, {})
        self._archived = {
            lot.name: usage.by_volume.get(lot.archive, {}).get(lot.name, EMPTY).bytes
            for lot in snapshot.accepted.with_copies
        }
        self._below_high: dict[int, Need] = {}
        self._slack: dict[int, Need] = {}
        for name, fill in usage.fills.items():
            if name in reach.ids and not fill.problem:
                self._below_high[reach.ids[name]] = fill.room_below(Need(fill.high - 1, fill.inodes_high - 1))
                self._slack[reach.ids[name]] = Need(fill.high - 1 - fill.low, fill.slack.inodes)

    def take(self, tasks: Iterable[CopyTask]) -> None:
        for task in tasks:
            if room := self._below_high.get(task.volume_id):
                self._below_high[task.volume_id] = Need(room.bytes - task.bytes, room.inodes - task.objects)
            if task.lot not in self._archived or task.volume_id not in self._reach.usable:
                continue
            if self._reach.ids.get(self._tree[task.lot].archive) == task.volume_id:
                self._archived[task.lot] += task.bytes
            # Once a free copy is made, it may be among those that are taken off before a scan has added it.
            elif task.purpose != Purpose.POPULARITY or task.state != CopyState.QUEUED:
                self._overages.remove(task.lot, -task.bytes, -task.objects)

    def bytes_left(self, volume_id: int) -> int:
        return self._below_high.get(volume_id, Need()).bytes

    def most_room_first(self, volume_ids: Iterable[int]) -> list[int]:
        return sorted(volume_ids, key=lambda each: (-self.bytes_left(each), each))

    def has_room(self, volume_id: int, weight: Tally, *, below_low_mark: bool = False) -> bool:
        if volume_id not in self._below_high:
            return False
        room = self._below_high[volume_id]
        kept_free = self._slack[volume_id] if below_low_mark else Need()
        fits_bytes = weight.bytes <= room.bytes - kept_free.bytes or weight == EMPTY
        return fits_bytes and weight.objects <= max(room.inodes - kept_free.inodes, 0)

    def quota_obstacle(self, lot: Lot, weight: Tally) -> str:
        """Why the lot cannot have that much more without owing a file to a purge."""
        over = self._overages.over
        for limit in ("dedicated", "opportunistic"):
            if LIMITS[limit](lot.quota) is not None and over(lot.name, limit) + weight.bytes > 0:
                return f"the lot would be above its {round_size(lot.quota.dedicated)} dedicated; raise that"
        for name in self._tree.lineage(lot.name):
            if self._tree[name].quota.objects is not None and over(name, "objects") + weight.objects > 0:
                return f"{name} would be above its maxObjects; raise that"
        return ""

    def archive_obstacle(self, lot: Lot, weight: Tally) -> str:
        quota = lot.copies.archive_quota if lot.copies else None
        if quota is not None and weight.bytes and self._archived[lot.name] + weight.bytes > quota:
            return f"the lot's quota of {round_size(quota)} in the archive is full"
        return "" if self.has_room(self._reach.ids[lot.archive], weight) else "the archive is at its high mark"
