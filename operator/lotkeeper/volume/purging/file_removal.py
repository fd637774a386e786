"""Unlinks the files of a confirmed batch, side by side where the storage is slow."""

import errno
import time
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum, auto
from functools import partial
from itertools import chain, groupby
from typing import NamedTuple

from lotkeeper.volume.layouts.base import InUse
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.shards.messages import ShardMessage
from lotkeeper.volume.storage.base import GONE, Changed

_FILES_AT_A_TIME = 16  # of one folder, for one thread


class DeleteResult(StrEnum):
    REMOVED = auto()
    VANISHED = auto()
    STAYS = auto()
    IN_USE = auto()
    OUTDATED = auto()  # it was picked under lots or figures that have changed since
    TOO_LATE = auto()  # the batch's time was over


class Removal(NamedTuple):
    file: File
    by_name: bool  # see Layout.check

    @property
    def names(self) -> list[File]:
        """In the order in which they go. A database goes first, since it would look whole without its journals."""
        return [*map(self.file.named, self.file.other_names), self.file, *self.file.journal_files]


class RemovalResult(NamedTuple):
    result: DeleteResult
    unlinked: int = 0  # how many of its names went
    failed: int = 0  # the position of the name that could not go
    error: int | None = None  # its errno


@dataclass(frozen=True)
class Remove(ShardMessage):
    batch: int
    removals: list[Removal]


@dataclass(frozen=True)
class Removed(ShardMessage):
    results: list[RemovalResult]


def remove_in_shards(run: VolumeRun, batch: int, removals: list[Removal], deadline: float) -> list[RemovalResult]:
    """Each shard gets whole folders, as far as it can."""
    order = sorted(range(len(removals)), key=lambda position: removals[position].file.folder)
    parts = run.helpers.share_out(
        [removals[position] for position in order],
        partial(Remove, batch),
        lambda task: remove_files(run, task.removals, deadline),
        "deleting",
    )
    results = dict(zip(order, chain(*(part.results for part in parts)), strict=True))
    return [results[position] for position in range(len(removals))]


def remove_files(run: VolumeRun, removals: list[Removal], deadline: float) -> Removed:
    """In a dry run it looks at each file as it would, and unlinks nothing."""
    portions = _in_portions(removals)
    with run.reopened() as reopened:

        def remove_portion(positions: list[int]) -> list[RemovalResult]:
            return [_remove(reopened, removals[position], deadline) for position in positions]

        results = dict(zip(chain(*portions), chain(*run.cache.pool.map(remove_portion, portions)), strict=True))
    return Removed([results[position] for position in range(len(removals))])


def _in_portions(removals: list[Removal]) -> list[list[int]]:
    """Their positions. Linux lets one name go from a folder at a time, so the folders take turns."""

    def folder_at(position: int) -> str:
        return removals[position].file.folder

    def numbered() -> Iterator[tuple[int, list[int]]]:
        for _, of_folder in groupby(sorted(range(len(removals)), key=folder_at), folder_at):
            positions = list(of_folder)
            for start in range(0, len(positions), _FILES_AT_A_TIME):
                yield start, positions[start : start + _FILES_AT_A_TIME]

    return [positions for _, positions in sorted(numbered(), key=lambda portion: portion[0])]


def _remove(run: VolumeRun, removal: Removal, deadline: float) -> RemovalResult:
    if time.monotonic() > deadline:
        return RemovalResult(DeleteResult.TOO_LATE)
    names = removal.names
    dry_run = run.order.task.dry_run
    position = unlinked = 0
    try:
        # The names of one file go together, so all are looked at before the first goes.
        for position in range(len(names)) if dry_run or len(names) > 1 else ():
            name = names[position]
            folder = run.cache.open_as_it_is_now(name.folder)
            run.layout.check(folder, name, by_name=removal.by_name)
            folder.check_may_delete(name.name)
        for position in () if dry_run else range(len(names)):
            name = names[position]
            run.layout.remove(run.cache.open_as_it_is_now(name.folder), name, by_name=removal.by_name)
            unlinked += 1
    except Changed:
        return RemovalResult(DeleteResult.STAYS, unlinked)
    except InUse:
        return RemovalResult(DeleteResult.IN_USE, unlinked)
    except OSError as error:
        if error.errno == errno.EBUSY:  # NFS says so of a deleted file that is still open on this node.
            return RemovalResult(DeleteResult.IN_USE, unlinked)
        if error.errno not in GONE:
            return RemovalResult(DeleteResult.STAYS, unlinked, position, error.errno or 0)
        return RemovalResult(DeleteResult.STAYS if len(names) > 1 else DeleteResult.VANISHED, unlinked)
    return RemovalResult(DeleteResult.REMOVED, unlinked)
