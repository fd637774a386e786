"""Files and folders, as the inventory lists them."""

from collections import Counter

from lotkeeper.answers.files import CopyInfo, CopyList, FolderSize, FolderSizes
from lotkeeper.keeper import records
from lotkeeper.keeper.queries.common import MOST_LISTED, time_if_any
from lotkeeper.keeper.runs.requests import require_inventory
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.paths import join
from lotkeeper.store import inventory
from lotkeeper.store.database import Session


def locate(session: Session, snapshot: Snapshot, path: str) -> CopyList:
    require_inventory(snapshot)
    names = {row.id: name for name, row in records.require(session, snapshot).volumes.items()}
    copies = [
        CopyInfo(
            volume=names[row.volume_id],
            size=row.length,
            bytes=row.bytes,
            checksum=row.checksum,
            modification_time=time_if_any(max(row.written_at, 0)),
        )
        for row in inventory.copies(session, names, path)
    ]
    return CopyList(path=path, copies=sorted(copies, key=lambda copy: copy.volume))


def folder_sizes(session: Session, snapshot: Snapshot, path: str) -> FolderSizes:
    """The total, and that of each volume and of each folder directly below."""
    require_inventory(snapshot)
    prefix = join(path, "")
    volumes = _Sizes()
    folders = _Sizes()
    for name, volume in records.require(session, snapshot).volumes.items():
        for file, size in inventory.within(session, volume.id, path):
            volumes.add(name, size)
            child, slash, _ = file[len(prefix) :].partition("/")
            if slash:
                folders.add(prefix + child, size)
    return FolderSizes(
        path=path,
        bytes=volumes.bytes.total(),
        objects=volumes.objects.total(),
        volumes=volumes.largest(),
        folders=folders.largest(),
    )


class _Sizes:
    def __init__(self) -> None:
        self.bytes = Counter[str]()
        self.objects = Counter[str]()

    def add(self, name: str, size: int) -> None:
        self.bytes[name] += size
        self.objects[name] += 1

    def largest(self) -> dict[str, FolderSize]:
        return {
            name: FolderSize(bytes=size, objects=self.objects[name])
            for name, size in self.bytes.most_common(MOST_LISTED)
        }
