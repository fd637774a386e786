"""A pin's files as its pods see them, each with the state of its fetch."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

from lotkeeper.answers.holds import PinObject, PinObjects
from lotkeeper.clock import clock
from lotkeeper.errors import NotFound
from lotkeeper.keeper.queries.common import MOST_LISTED, policy_id
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.paths import is_within, join, printable, upwards
from lotkeeper.lots.view import Mount, in_cache, moved, overlap
from lotkeeper.protocol import TransferState
from lotkeeper.store import holds
from lotkeeper.store.database import Session
from lotkeeper.store.holds import ListedFile
from lotkeeper.store.models import TransferRow

# A folder has the first of these that anything in it has.
_STATES = (
    TransferState.FAILED,
    TransferState.TRANSFERRING,
    TransferState.QUEUED,
    TransferState.INITIALIZING,
    TransferState.DONE,
)


class _PinnedItem(NamedTuple):
    path: str
    is_file: bool
    state: str = TransferState.DONE
    files: int = 0
    size: int = 0
    message: str = ""

    def including(self, other: "_PinnedItem") -> "_PinnedItem":
        worst = min(self, other, key=lambda item: _STATES.index(TransferState(item.state)))
        files = self.files + other.files
        return self._replace(state=worst.state, message=worst.message, files=files, size=self.size + other.size)


def pin_objects(
    session: Session, snapshot: Snapshot, pin: str, path: str, after: str, *, recursive: bool = False
) -> PinObjects:
    rows = [row for row in holds.in_force(session, policy_id(session, snapshot), clock()) if row.is_pin]
    if not (own := [row for row in rows if row.holder == pin]):
        raise NotFound(f"no pin named {printable(pin)} holds anything; `kubectl get lotpins` says how each stands")
    transfers = list(holds.transfers_of(session, own).values())
    mounts = [mount for mount in max((each.mounts for each in transfers), default=[]) if not mount.is_implied]
    mounts = mounts or [Mount("/", "/")]
    whole = _PinnedItem(path, is_file=False)
    is_there = path == "/"

    def counted() -> Iterator[_PinnedItem]:
        nonlocal whole, is_there
        for item in _seen_within(session, transfers, mounts, path):
            whole = item if item.is_file and item.path == path else whole.including(item)
            is_there = True
            yield item

    items = (item for item in counted() if item.is_file) if recursive else _directly_in(path, counted())
    page = heapq.nsmallest(MOST_LISTED + 1, (item for item in items if item.path > after))
    if not is_there:
        raise NotFound(f"the pin {printable(pin)} lists nothing at {printable(path)}; list / to see what it has")
    objects = [_described(item, mounts) for item in page[:MOST_LISTED]]
    more = objects[-1].path if len(page) > MOST_LISTED else None
    return PinObjects(pin=pin, total=_described(whole, mounts), objects=objects, next=more)


def _directly_in(folder: str, items: Iterator[_PinnedItem]) -> Iterator[_PinnedItem]:
    prefix = join(folder, "")
    folders: dict[str, _PinnedItem] = {}
    for item in items:
        name, slash, _ = item.path[len(prefix) :].partition("/")
        if item.is_file and not slash:
            yield item
        elif name:
            child = prefix + name
            folders[child] = folders.get(child, _PinnedItem(child, is_file=False)).including(item)
    yield from folders.values()


def _seen_within(
    session: Session, transfers: list[TransferRow], mounts: list[Mount], path: str
) -> Iterator[_PinnedItem]:
    """With the paths that pods see. A file that several transfers list is told of by the innermost."""
    paths = {each.path for each in transfers}
    for mount in (each for each in mounts if overlap(each.mount_path, path)):
        wanted = in_cache([mount], path) or mount.path
        for transfer in (each for each in transfers if overlap(each.path, wanted)):
            inner = {other for other in paths if other != transfer.path and is_within(other, transfer.path)}
            for item in _items_of(session, transfer):
                if is_within(item.path, wanted) and (not inner or inner.isdisjoint(upwards(item.path))):
                    yield item._replace(path=moved(item.path, mount.path, mount.mount_path))


def _items_of(session: Session, transfer: TransferRow) -> Iterator[_PinnedItem]:
    """With the paths of the cache. A folder comes itself too, since it may have no files yet."""
    if not transfer.is_folder:
        size = transfer.bytes_done if transfer.state == TransferState.DONE else transfer.size or 0
        yield _PinnedItem(transfer.path, True, transfer.state, 1, size, transfer.message)
        return
    for file in holds.files_of(session, transfer.id):
        if not file.name:  # the path has turned out to be a file
            yield _PinnedItem(transfer.path, True, transfer.state, 1, file.length, transfer.message)
            return
        yield _PinnedItem(join(transfer.path, file.name), True, _state_of(file, transfer), 1, file.length)
    yield _PinnedItem(transfer.path, False, transfer.state, message=transfer.message)


def _state_of(file: ListedFile, transfer: TransferRow) -> str:
    """A folder's files appear together, so one that is downloaded is not done before the rest are."""
    if file.is_there:
        return TransferState.DONE
    is_waiting = transfer.state == TransferState.TRANSFERRING and file.number >= transfer.files_begun
    return TransferState.QUEUED if is_waiting else transfer.state


def _described(item: _PinnedItem, mounts: list[Mount]) -> PinObject:
    return PinObject(
        path=item.path,
        type="File" if item.is_file else "Folder",
        cache_path=in_cache(mounts, item.path),
        state=item.state,
        files=item.files,
        size=item.size,
        message=item.message,
    )
