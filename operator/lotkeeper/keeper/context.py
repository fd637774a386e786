"""What the handler of a run's request has at hand, within the policy's transaction."""

from dataclasses import dataclass
from functools import cached_property

from lotkeeper.keeper.runs import task_of
from lotkeeper.keeper.view import View
from lotkeeper.lots.fill import Disk, with_unreleased
from lotkeeper.store import mirror
from lotkeeper.store.database import Session
from lotkeeper.store.models import PolicyRow, RunRow, VolumeRow
from lotkeeper.volume.protocol import Task


@dataclass
class Context:
    session: Session
    view: View
    run: RunRow
    volume: VolumeRow
    policy: PolicyRow
    now: int

    @cached_property
    def task(self) -> Task:
        return task_of(self.run)

    @property
    def at(self) -> int:
        """The time by which lots are judged."""
        return self.now if self.task.at is None else self.task.at

    @property
    def is_current(self) -> bool:
        return self.policy.uid == self.view.uid and self._in_view(self.volume)

    @cached_property
    def other_volumes(self) -> list[VolumeRow]:
        rows = mirror.volumes(self.session, self.policy.id).values()
        return [row for row in rows if row is not self.volume and self._in_view(row)]

    @property
    def fresh_volumes(self) -> list[VolumeRow]:
        """The others that were counted since this run began. Any older figure may be of files that are gone."""
        return [row for row in self.other_volumes if not row.outdated and row.scanned_at >= self.run.started_at]

    def measured(self, disk: Disk, file_bytes: int, inodes: int) -> Disk:
        """A run's figures of the filesystem, with what is not the cache's, and what was freed and has not shown."""
        volume, disk = self.volume, disk._replace(inodes_foreign=max(disk.inodes_used - inodes, 0))
        if not volume.disk:
            return disk
        deleted = volume.deleting_until >= volume.scanned_at
        return with_unreleased(Disk(*volume.disk), disk, volume.file_bytes - file_bytes, after_deleting=deleted)

    def _in_view(self, volume: VolumeRow) -> bool:
        return volume.name in self.view.volumes and volume.identity == self.view.identity(volume.name)
