"""What the handler of a run's request has at hand, within the policy's transaction."""

from dataclasses import dataclass
from functools import cached_property

from lotkeeper.keeper import records
from lotkeeper.keeper.holds.rows import holds_in_force
from lotkeeper.keeper.reach import Reach
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.fill import Disk, with_unreleased
from lotkeeper.lots.model import Lot, fingerprint
from lotkeeper.lots.protection import Hold, Protection
from lotkeeper.lots.usage import Tally
from lotkeeper.protocol import RunKind, Task
from lotkeeper.store.database import Session
from lotkeeper.store.models import PolicyRow, RunRow, VolumeRow


def is_for_room(run: RunRow) -> bool:
    """Whether it is a purge that goes by the lots' usage, as an eviction does not."""
    return run.kind == RunKind.PURGE and not run.task.evict_path


def is_fresh_for(run: RunRow, other: VolumeRow) -> bool:
    """Whether the run may lift a guarantee by another volume's count. An older figure may be of files that are gone.

    The count must have begun after the run did, or be the one that the other volume's own purge has gone by since.
    """
    return other.counted_from > 0 and max(other.counted_from, other.count_used_at) >= run.started_at


@dataclass
class RunTransaction:
    session: Session
    snapshot: Snapshot
    run: RunRow
    volume: VolumeRow
    policy: PolicyRow
    now: int
    duplicates: dict[str, Tally]  # counted just before, where the request brings a count

    @property
    def task(self) -> Task:
        return self.run.task

    @property
    def at(self) -> int:
        """The time by which lots are judged."""
        return self.now if self.task.at is None else self.task.at

    @property
    def is_current(self) -> bool:
        return self.policy.uid == self.snapshot.uid and records.is_current(self.volume, self.snapshot)

    @cached_property
    def other_volumes(self) -> list[VolumeRow]:
        return [row for row in self.reach.volumes.values() if row is not self.volume]

    @cached_property
    def reach(self) -> Reach:
        return Reach(self.snapshot, records.current_volumes(self.session, self.snapshot, self.policy.id))

    @property
    def fresh_volumes(self) -> list[VolumeRow]:
        fresh = [row for row in self.other_volumes if is_fresh_for(self.run, row)]
        if self.snapshot.accepted.with_copies and self.snapshot.compares_copies:  # one without a marker may be this one
            return [row for row in fresh if row.marker and self.volume.marker]
        return fresh

    @property
    def goes_by_usage(self) -> bool:
        return is_for_room(self.run)

    @cached_property
    def holds(self) -> list[Hold]:
        # Whatever time the lots are judged at, nothing that is held now may really go.
        until = self.at if self.task.dry_run else min(self.at, self.now)
        return holds_in_force(self.session, self.policy.id, until)

    @cached_property
    def in_grace(self) -> list[Lot]:
        return records.in_grace(self.session, self.snapshot, self.policy.id, self.now)

    @cached_property
    def protection(self) -> Protection:
        return self.snapshot.policy.protection(
            self.snapshot.tree, self.holds, self.in_grace, at=self.at, now=self.now, asked_at=self.task.asked_at
        )

    @cached_property
    def lots_digest(self) -> str:
        """Changes with anything that bears on whose a file is, and on what its lot may keep."""
        accepted = self.snapshot.accepted
        claims_in_grace = sorted({claim for lot in self.in_grace for claim in lot.claims})
        return fingerprint((accepted.digest, accepted.era(self.at), claims_in_grace))

    def measured(self, disk: Disk, file_bytes: int, inodes: int) -> Disk:
        """A run's figures of the filesystem, with what is not the cache's, and what was freed and has not shown."""
        volume = self.volume
        disk = disk.beside(file_bytes, inodes)
        if not volume.disk:
            return disk
        deleted = volume.deleting_until >= volume.scanned_at
        disk = with_unreleased(volume.disk, disk, volume.file_bytes - file_bytes, after_deleting=deleted)
        # No more than lies above the low marks.
        unreleased = self.snapshot.fill(volume.name, disk, file_bytes).unreleased
        return disk._replace(unreleased=unreleased.bytes, inodes_unreleased=unreleased.inodes)
