"""Which of a policy's volumes can be said to hold a copy."""

from collections.abc import Iterable

from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.copies import ONE_COPY
from lotkeeper.lots.model import Lot
from lotkeeper.lots.paths import OWN_FOLDER
from lotkeeper.store.models import VolumeRow
from lotkeeper.store.values import Trigger

_FAULTS_OF_REACH = (
    *("NodeLost", "JobCannotStart", "FolderMissing"),
    *("BucketUnreachable", "BucketNotFound", "BucketDenied", "BucketVersioned"),
)


def twins(snapshot: Snapshot, volumes: Iterable[VolumeRow]) -> dict[str, str]:
    """The volumes that bear the marker of an older one, each with what is wrong. Their files are that one's."""
    first: dict[str, str] = {}
    found = {}
    for row in sorted(volumes, key=lambda row: row.id) if snapshot.policy.inventory.enabled else ():
        if row.marker and (other := first.setdefault(row.marker, row.name)) != row.name:
            found[row.name] = (
                f"{row.name} holds the same files as {other}, so it is neither counted nor purged; take it out of the "
                f"policy, or if it is a clone, remove {OWN_FOLDER[1:]}/id from it"
            )
    return found


def is_away(volume: VolumeRow) -> bool:
    """One Job that fails for another reason says little."""
    failures = {trigger: backoff.failures for trigger, backoff in volume.backoffs.items()}
    cannot_be_marked = failures.get(Trigger.COPIES, 0) > 0 and not volume.marker
    return volume.fault in _FAULTS_OF_REACH or failures.get(Trigger.SCHEDULE, 0) > 1 or cannot_be_marked


def is_up(volume: VolumeRow) -> bool:
    """Whether the cache is likely to serve its files."""
    return not is_away(volume) and volume.has_pod is not False


class Reach:
    def __init__(self, snapshot: Snapshot, volumes: Iterable[VolumeRow]) -> None:
        self._snapshot = snapshot
        rows = list(volumes)
        same = twins(snapshot, rows)
        self.volumes = {row.id: row for row in rows if row.name not in same}
        self.ids = {row.name: row.id for row in self.volumes.values()}
        self.away = {row.id for row in self.volumes.values() if is_away(row)}
        known = {row.id for row in self.volumes.values() if row.is_listed and row.marker}
        self.usable = frozenset(known - self.away)
        self.unknown = self.volumes.keys() - known - self.away  # still to be scanned or marked

    def names(self, ids: Iterable[int]) -> list[str]:
        return sorted(self.volumes[each].name for each in ids)

    def selected(self, lot: Lot) -> frozenset[int]:
        """Those that get the lot's copies, and count for its minimum."""
        selects = (lot.copies or ONE_COPY).selects
        return frozenset(each for name, each in self.ids.items() if selects(name, self._snapshot.volumes[name].labels))

    def required(self, lot: Lot) -> int:
        return (lot.copies or ONE_COPY).least or max(len(self.selected(lot)), 1)
