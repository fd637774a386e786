"""Deletes files in batches. The overseer confirms each batch, and each file is looked at again first."""

import errno
import os
import time
from bisect import bisect
from collections.abc import Iterator
from enum import Enum, auto
from itertools import accumulate
from operator import attrgetter

from lotkeeper.lots.paths import printable, split
from lotkeeper.lots.plan import Pick, Stage
from lotkeeper.volume.files import Changed, File, Removed
from lotkeeper.volume.folders import GONE
from lotkeeper.volume.protocol import BATCH_SECONDS, PATH_BUDGET, AskTurn, Confirm, Doomed, Settle, Turn
from lotkeeper.volume.site import Site

BATCH = 2000

_WHATEVER_THEIR_USE = (Stage.DELETED, Stage.EVICTED, Stage.CORRUPT)


class Fate(Enum):
    STAYS = auto()
    VANISHED = auto()


def wait_for_turn(site: Site) -> Turn:
    while not (turn := site.overseer.ask(AskTurn())).granted:
        site.progress("waiting for the other volumes")
        time.sleep(0.25)
    return turn


def _fitting_one_request(picks: list[Pick[File]]) -> int:
    lengths = accumulate(len(pick.file.folder) + len(pick.file.name) for pick in picks)
    return max(bisect(list(lengths), PATH_BUDGET), 1)


class Deleter:
    def __init__(self, site: Site) -> None:
        self.failures = 0
        self.last_failure: OSError | None = None
        self.closed_folders: set[str] = set()  # in which nothing may be deleted
        self.folders_removed = 0
        self._site = site
        self._batch = 0
        self._fingerprints: dict[str, str] = {}
        self._named_paths = site.protection.named_paths()

    def delete(self, picks: list[Pick[File]]) -> Iterator[tuple[Pick[File], Removed | Fate]]:
        """Yields what became of each pick. Raises OrderVoid if the overseer withdraws the order."""
        waiting = sorted(picks, key=attrgetter("file.folder"))
        while waiting:  # more than once only where paths are very long, or the storage very slow
            fates = self._delete_confirmed(waiting[: _fitting_one_request(waiting)])
            yield from zip(waiting, fates, strict=False)
            waiting = waiting[len(fates) :]

    def _delete_confirmed(self, picks: list[Pick[File]]) -> list[Removed | Fate]:
        site = self._site
        for lot in {pick.lot for pick in picks} - self._fingerprints.keys():
            self._fingerprints[lot] = site.tree.fingerprint(lot, site.order.at)
        doomed = [Doomed(pick.file.path, pick.lot, pick.stage, pick.file.size) for pick in picks]
        self._batch += 1
        deadline = time.monotonic() + BATCH_SECONDS
        request = Confirm(self._batch, doomed, {pick.lot: self._fingerprints[pick.lot] for pick in picks})
        refused = set(site.overseer.ask(request))
        site.cache.rewind()
        fates: list[Removed | Fate] = []
        emptied = set()
        for position, pick in enumerate(picks):
            if time.monotonic() > deadline:
                break
            fates.append(fate := Fate.STAYS if position in refused else self._remove(pick))
            if isinstance(fate, Removed):
                emptied.add(pick.file.folder)
        deleted = [isinstance(fate, Removed) for fate in fates] + [False] * (len(picks) - len(fates))
        site.overseer.ask(
            Settle(self._batch, [file.path for file, done in zip(doomed, deleted, strict=True) if not done])
        )
        for folder in sorted(emptied, reverse=True):
            self._prune(folder)
        return fates

    def _remove(self, pick: Pick[File]) -> Removed | Fate:
        site, file = self._site, pick.file
        try:
            return site.layout.remove(
                site.cache.open(file.folder), file, even_if_read=pick.stage in _WHATEVER_THEIR_USE
            )
        except Changed:
            return Fate.STAYS
        except OSError as error:
            if error.errno in GONE:
                return Fate.VANISHED
            if error.errno in (errno.EACCES, errno.EROFS):
                self.closed_folders.add(file.folder)
            self.failures += 1
            self.last_failure = OSError(error.errno, error.strerror, file.path)
            return Fate.STAYS

    def _prune(self, folder: str) -> None:
        while folder != "/" and folder not in self._named_paths and not self._site.protection.kept_by(folder):
            if not self._site.cache.remove_if_empty(folder):
                return
            self.folders_removed += 1
            folder = split(folder)[0]

    def fault(self) -> tuple[str, str]:
        """A condition's reason and message, if some files could not be deleted."""
        if not (failure := self.last_failure):
            return "", ""
        cause = f"user {os.getuid()} could not delete {printable(str(failure.filename)[:200])} ({failure.strerror})"
        cause += f" and {self.failures - 1} more" if self.failures > 1 else ""
        if isinstance(failure, PermissionError):
            return "PermissionDenied", f"{cause}; run as the owner of the files (spec.job.runAsUser)"
        return "DeleteFailed", f"{cause}; check the volume"
