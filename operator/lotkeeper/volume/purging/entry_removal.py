"""Takes an entry so that no reader finds a half of it, wherever the run is cut off.

1. Under its tool's locks, the entry is walked again. It stays if it was changed or used since the scan.
2. Its companions go, which the tool can do without or fetch again.
3. It is renamed to a hidden name (volume/purging/hiding.py). Only this far must it get within its batch's time.
4. The blobs that were its alone go, in batches of their own. The hidden entry still names them, for a later run.
5. The hidden entry is removed, however long that takes. A later run finishes it as a leftover.

In a bucket, a journal stands for the rename, and the entry's markers go at once.

Where the walk of step 1 outlasts the batch, the entry is confirmed anew and goes first, without a further walk.
"""

import errno
import itertools
import time
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from lotkeeper.lots.paths import hidden_name, is_entry_folder, is_hidden, join, split
from lotkeeper.lots.plan import Pick
from lotkeeper.lots.stages import BY_NAME
from lotkeeper.volume.entries.base import Store, StoreKind
from lotkeeper.volume.entries.locks import ToolLocks
from lotkeeper.volume.entries.recognition import KINDS, marker_names
from lotkeeper.volume.entries.survey import Survey, last_use
from lotkeeper.volume.layouts.base import InUse
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.purging.hiding import hide
from lotkeeper.volume.purging.tree_removal import remove_tree
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.shares import Shares
from lotkeeper.volume.storage.base import Changed, Folder, Stat


class TooLate(Exception):
    """The batch's time is over."""


class _Checked(NamedTuple):
    path: str
    changed: int  # of its top


def _top_of(entry: File) -> str:
    return entry.path.removesuffix("/")


def _inspect(folder: Folder, file: tuple[str, Stat], *, by_name: bool) -> bool:
    """Return whether a listed file is in use. Raise Changed if its listing was served from a stale cache."""
    name, listed = file
    try:
        now, is_in_use = folder.inspect(name, folder.identity(listed))
    except FileNotFoundError:
        raise Changed from None
    if (now.st_ino, now.st_mtime_ns, now.st_size) != (listed.st_ino, listed.st_mtime_ns, listed.st_size):
        raise Changed
    if last_use([now], counts_links=False) > last_use([listed], counts_links=False) and not by_name:
        raise Changed
    return is_in_use


class EntryRemover:
    def __init__(self, run: VolumeRun, shares: Shares) -> None:
        self._run = run
        self._shares = shares
        self._dry_run = run.order.task.dry_run
        self._numbers = itertools.count(1)
        self._checked_too_late: _Checked | None = None
        self._checked_before: _Checked | None = None
        self._stores_seen: set[str] = set()  # in this batch

    def begin_batch(self) -> None:
        self._checked_before = self._checked_too_late
        self._checked_too_late = None
        self._stores_seen = set()

    def hide(self, pick: Pick[File], deadline: float, unlinked: set[str]) -> str:
        """Steps 1 to 3. Returns the hidden entry's path, or raises Changed, InUse, TooLate or OSError.

        The companions that go are added to `unlinked`.
        """
        cache = self._run.cache
        entry = pick.file
        top = _top_of(entry)
        folder, name = split(top)
        checked = _Checked(entry.path, self._stat_top(entry).st_ctime_ns)
        with ToolLocks(cache) as locks:
            if not self._is_overdue(pick.lot) and not is_hidden(top):
                KINDS[entry.entry.kind].lock(locks, Store(cache, entry.entry.store), entry.path)
            if checked != self._checked_before:
                self._check(pick)
            cache.open_as_it_is_now(folder).check_may_delete(name)
            if self._dry_run:
                return entry.path
            if time.monotonic() > deadline:
                self._checked_too_late = checked
                raise TooLate
            self._unlink_companions(entry, unlinked)
            if self._stat_top(entry).st_ctime_ns != checked.changed:
                raise Changed
            if is_hidden(top):
                return entry.path
            is_folder = is_entry_folder(entry.path)
            hidden = hide(cache, top, hidden_name(self._run.began, next(self._numbers)), is_folder=is_folder)
            if cache.is_bucket and is_folder:
                self._unlink_markers(folder, name, split(hidden)[1])
        return f"{hidden}/" if is_folder else hidden

    def _unlink_markers(self, folder: str, name: str, hidden: str) -> None:
        """If the first has been written anew, the entry is in use, and gets its name back."""
        cache = self._run.cache
        top = cache.open(join(folder, hidden))
        markers = sorted(filter(marker_names(self._run.policy).__contains__, (n for p in top.names() for n in p.files)))
        try:
            for first in markers[:1]:
                top.unlink(first)
        except (Changed, OSError):
            cache.open(folder).replace(hidden, name)
            raise
        top.unlink_all(markers[1:])

    def remove_blob(self, pick: Pick[File], deadline: float, unlinked: set[str]) -> None:
        """Raises as `hide` does.

        Whoever holds the lock is about to name the blob. So it is overruled only where that is done by a hard link,
        which outlasts the blob.
        """
        run = self._run
        blob = pick.file
        kind = KINDS[blob.entry.kind]
        if blob.entry.store not in self._stores_seen:
            self._stores_seen.add(blob.entry.store)
            run.cache.look_again(blob.entry.store, below=True)
        with ToolLocks(run.cache) as locks:
            if isinstance(kind, StoreKind) and not (kind.has_linked_blobs and self._is_overdue(pick.lot)):
                kind.lock_blob(locks, Store(run.cache, blob.entry.store), blob.path)
            if time.monotonic() > deadline:
                raise TooLate
            take = run.layout.check if self._dry_run else run.layout.remove
            take(run.cache.open_as_it_is_now(blob.folder), blob, by_name=pick.stage in BY_NAME)
            if not self._dry_run:
                self._unlink_companions(blob, unlinked)

    def _is_overdue(self, lot: str) -> bool:
        """Otherwise a tool that is always running would keep a lot for ever."""
        run = self._run
        return run.tree[lot].deletion + run.policy.purge.grace <= run.protection.at

    def _stat_top(self, entry: File) -> Stat:
        folder, name = split(_top_of(entry))
        above = self._run.cache.open_as_it_is_now(folder)
        found = above.fresh_stat(name)
        if above.identity(found) != entry.inode:
            raise Changed
        return found

    def _check(self, pick: Pick[File]) -> None:
        entry = pick.file
        if is_entry_folder(entry.path):
            self._check_folder(pick)
        else:
            self._check_file(pick)
        for part in (*entry.companions, *self._shares.last_blobs(entry.path)):
            with suppress(FileNotFoundError):
                self._check_part(pick, part)
            self._run.progress("checking an entry")

    def _check_file(self, pick: Pick[File]) -> None:
        entry = pick.file
        found = self._stat_top(entry)
        if found.st_mtime_ns != entry.entry.stamp:
            raise Changed
        if self._run.cache.open(entry.folder).inspect(entry.name, entry.inode).is_in_use and self._heeds_use(pick):
            raise InUse

    def _check_folder(self, pick: Pick[File]) -> None:
        run = self._run
        entry = pick.file
        has_lost_links = self._shares.has_lost_holders(entry.path)
        run.cache.look_again(entry.folder, below=True)
        survey = Survey(entry.folder, KINDS[entry.entry.kind], run.protection, has_lost_links=has_lost_links)
        for listing in survey.listings(run.cache, lambda *_: None):
            folder = listing.folder
            if not (folder.is_own() or folder.is_writable()):  # or it would be hidden, and not freed
                raise PermissionError(errno.EACCES, "Permission denied", folder.path)
            files = list(zip(listing.names, listing.stats, strict=True))
            are_in_use = run.cache.pool.map(partial(_inspect, folder, by_name=pick.stage in BY_NAME), files)
            if any(are_in_use) and self._heeds_use(pick):
                raise InUse
            run.progress("checking an entry")
        if not survey.is_complete or (survey.inode, survey.stamp) != (entry.inode, entry.entry.stamp):
            raise Changed
        if survey.used > entry.used and pick.stage not in BY_NAME:
            raise Changed

    def _check_part(self, pick: Pick[File], part: File) -> None:
        folder = self._run.cache.open_as_it_is_now(part.folder)
        found, is_in_use = folder.inspect(part.name, part.inode)
        if (folder.identity(found), found.st_mtime_ns) != (part.inode, part.written):
            raise Changed
        used = last_use([found], counts_links=False)
        if used > max(part.used, pick.file.used) and pick.stage not in BY_NAME:
            raise Changed
        if is_in_use and self._heeds_use(pick):
            raise InUse

    def _heeds_use(self, pick: Pick[File]) -> bool:
        return not self._is_overdue(pick.lot)

    def _unlink_companions(self, owner: File, unlinked: set[str]) -> None:
        for companion in owner.companions:
            with suppress(FileNotFoundError):
                folder = self._run.cache.open_as_it_is_now(companion.folder)
                found = folder.stat_of(companion.name)
                if (folder.identity(found), found.st_mtime_ns) == (companion.inode, companion.written):
                    folder.unlink(companion.name)
                    unlinked.add(companion.path)

    def remove_hidden(self, path: str) -> list[int]:
        """Carry out step 5, and return the sizes of the files that stay until they are closed. Raise OSError."""
        cache = self._run.cache
        top = path.removesuffix("/")
        folder, name = split(top)
        cache.open_as_it_is_now(folder).sync()  # after a power cut, the unlinks must not show without the rename
        if is_entry_folder(path):
            return remove_tree(self._run, top)
        cache.open_as_it_is_now(folder).unlink(name)
        return []
