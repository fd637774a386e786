"""Takes in what a copy run has done."""

from lotkeeper.keeper.copying.handout import failed
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.protocol import CopyResult, CopyTrouble, Item, Listed, NoteCopies, bucket_of
from lotkeeper.store import changes, copy_tasks, inventory, wakeups
from lotkeeper.store.copy_tasks import CopyTask
from lotkeeper.store.inventory import NewRow, Stored
from lotkeeper.store.models import CopyState, Damage, FileRow, Purpose, VolumeRow
from lotkeeper.store.values import Trigger

_OF_PURGES = (Trigger.PRESSURE, Trigger.LIMITS, Trigger.ROOM)


def note_copies(tx: RunTransaction, request: NoteCopies) -> None:
    handed = {task.id: task for task in copy_tasks.handed_to(tx.session, tx.run)}
    results = [(handed[result.id], result) for result in request.results if result.id in handed]
    noted = _Changes(tx, [task for task, _ in results])
    for task, result in results:
        if result.trouble:
            noted.note_trouble(task, result)
        else:
            noted.note_success(task, result.item)
    noted.store()
    if any(task.purpose in (Purpose.ARCHIVE, Purpose.COMPARISON) and not result.trouble for task, result in results):
        for volume in tx.reach.volumes.values():  # a purge that fell short may get further now
            volume.backoffs = {trigger: each for trigger, each in volume.backoffs.items() if trigger not in _OF_PURGES}
    wakeups.add(tx.session, tx.snapshot.namespace, tx.snapshot.name)


class _Changes:
    def __init__(self, tx: RunTransaction, tasks: list[CopyTask]) -> None:
        self._tx = tx
        self._revision = tx.volume.file_revision = tx.volume.file_revision + 1
        ids = {tx.volume.id, *(task.source_id for task in tasks if task.source_id)}
        found = inventory.at_paths(tx.session, ids, [task.path for task in tasks])
        self._rows = {(row.volume_id, row.path): row for rows in found.values() for row in rows}
        self._tasks: list[CopyTask] = []
        self._gone: list[int] = []
        self._new: list[NewRow] = []
        self._checksums: dict[int, str] = {}
        self._damage: dict[int, int] = {}

    def _source_of(self, task: CopyTask) -> Stored | None:
        """Unless it has changed since."""
        row = self._rows.get((task.source_id or 0, task.path))
        return row if row and row.revision == task.source_revision else None

    def note_trouble(self, task: CopyTask, result: CopyResult) -> None:
        tx = self._tx
        self._tasks.append(failed(task, result.message, tx.now))
        if result.trouble is CopyTrouble.SOURCE_CORRUPT and (source := self._source_of(task)):
            self._damage[source.id] = max(source.damage, int(Damage.CORRUPT))
        if result.trouble is CopyTrouble.CHANGED:
            tx.volume.outdated = True
        elif result.trouble is CopyTrouble.SOURCE_CHANGED and task.source_id in tx.reach.volumes:
            tx.reach.volumes[task.source_id].outdated = True

    def note_success(self, task: CopyTask, item: Item | None) -> None:
        own = self._rows.get((task.volume_id, task.path))
        is_as_planned = own is not None and own.revision == task.own_revision
        self._tasks.append(task._replace(state=CopyState.DONE, updated_at=self._tx.now, message=""))
        if item is None:
            self._gone += [own.id] if own else []
        elif not task.has_source:
            if own and is_as_planned and item.checksum:
                self._checksums[own.id] = item.checksum
        elif own and not is_as_planned and own.written_at >= item.written and not own.item.is_same(item):
            self._tasks[-1] = failed(task, "it was written to just after it was copied", self._tx.now)
        else:
            self._note_copy(task, item, own)

    def _note_copy(self, task: CopyTask, item: Item, own: Stored | None) -> None:
        entry = None if item.entry_files is None else item.path
        facts = (item.length, item.size, item.written, entry, item.checksum, item.stamp or 0, item.entry_files)
        self._new.append(NewRow(Listed(bucket_of(task.path), task.path, *facts), self._revision, task.version))
        self._gone += [own.id] if own else []
        if (source := self._source_of(task)) and not source.sha256 and item.checksum:
            self._checksums[source.id] = item.checksum

    def store(self) -> None:
        session = self._tx.session
        volume_id = self._tx.volume.id
        inventory.amend(session, FileRow.checksum, self._checksums)
        inventory.amend(session, FileRow.damage, self._damage)
        inventory.remove(session, self._gone)
        inventory.add(session, volume_id, self._new)
        inventory.forget_digests(session, volume_id, {bucket_of(task.path) for task in self._tasks})
        copy_tasks.save(session, self._tasks)
        self._note_changes()

    def _note_changes(self) -> None:
        """Those of the sources too, whose checksums or damage may have become known."""
        changed = {*self._checksums, *self._damage, *self._gone}
        buckets = {self._tx.volume.id: [new.file.bucket for new in self._new]}
        for row in (row for row in self._rows.values() if row.id in changed):
            buckets.setdefault(row.volume_id, []).append(bucket_of(row.path))
        for volume_id, its_buckets in buckets.items():
            changes.note(self._tx.session, self._tx.session.get_one(VolumeRow, volume_id), its_buckets, self._tx.now)
