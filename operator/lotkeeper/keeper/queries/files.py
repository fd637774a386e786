"""The sizes of folders, by the inventory."""

from collections import Counter

from lotkeeper.answers.files import FolderSize, FolderSizes
from lotkeeper.keeper import records
from lotkeeper.keeper.queries.common import MOST_LISTED
from lotkeeper.keeper.runs.requests import require_inventory
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.paths import join
from lotkeeper.store import inventory
from lotkeeper.store.database import Session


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
