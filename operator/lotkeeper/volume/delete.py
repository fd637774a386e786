"""Deletes files in batches. The overseer confirms each batch, and each file is looked at again first."""

import errno
import os
import time
from bisect import bisect
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from itertools import accumulate, chain
from operator import attrgetter

from lotkeeper.lots.paths import printable, split
from lotkeeper.lots.plan import Pick, Stage
from lotkeeper.volume.files import Changed, File, Removed
from lotkeeper.volume.folders import GONE
from lotkeeper.volume.protocol import BATCH_SECONDS, PATH_BUDGET, AskTurn, Confirm, Doomed, Settle, Turn
from lotkeeper.volume.site import Site

BATCH = 8000

_MOST_THINNED = 50_000
# Where each deletion waits this long for the storage, threads wait side by side. Otherwise they only slow it down.
_SLOW_SECONDS = 0.0001
_THREADS = 8
_WHATEVER_THEIR_USE = (Stage.DELETED, Stage.EVICTED, Stage.CORRUPT)


class Fate(Enum):
    STAYS = auto()
    VANISHED = auto()
    TOO_LATE = auto()  # the batch's time was over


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
        self.closed_folders: set[str] = set()  # in which nothing may be deleted
        self._site = site
        self._batch = 0
        self._deadline = 0.0
        self._is_slow = False
        self._last_failure: OSError | None = None
        self._thinned: set[str] = set()
        self._fingerprints: dict[str, str] = {}
        self._named_paths = site.protection.named_paths()

    def delete(self, picks: list[Pick[File]]) -> Iterator[tuple[Pick[File], Removed | Fate]]:
        """Yields what became of each pick. Raises OrderVoid if the overseer withdraws the order."""
        waiting = sorted(picks, key=attrgetter("file.folder"))
        while waiting:  # more than once only where paths are very long, or the storage very slow
            count = _fitting_one_request(waiting)
            batch, waiting = waiting[:count], waiting[count:]
            for pick, fate in zip(batch, self._delete_confirmed(batch), strict=True):
                if fate is Fate.TOO_LATE:
                    waiting.append(pick)
                else:
                    yield pick, fate
        if len(self._thinned) > _MOST_THINNED:
            self.prune()

    def _delete_confirmed(self, picks: list[Pick[File]]) -> list[Removed | Fate]:
        site = self._site
        for lot in {pick.lot for pick in picks} - self._fingerprints.keys():
            self._fingerprints[lot] = site.tree.fingerprint(lot, site.order.at)
        doomed = [Doomed(pick.file.path, pick.lot, pick.stage, pick.file.size) for pick in picks]
        self._batch, self._deadline = self._batch + 1, time.monotonic() + BATCH_SECONDS
        request = Confirm(self._batch, doomed, {pick.lot: self._fingerprints[pick.lot] for pick in picks})
        refused = set(site.overseer.ask(request))
        results = iter(self._remove_all([pick for position, pick in enumerate(picks) if position not in refused]))
        fates = [
            Fate.STAYS if position in refused else self._note(pick, next(results))
            for position, pick in enumerate(picks)
        ]
        spared = [file.path for file, fate in zip(doomed, fates, strict=True) if not isinstance(fate, Removed)]
        site.overseer.ask(Settle(self._batch, spared))
        return fates

    def _remove_all(self, picks: list[Pick[File]]) -> list[Removed | Fate | OSError]:
        if not self._is_slow:
            idle_before = time.monotonic() - time.thread_time()
            results = self._remove_in_turn(picks)
            waited = time.monotonic() - time.thread_time() - idle_before
            self._is_slow = len(picks) > _THREADS and waited >= _SLOW_SECONDS * len(picks)
            return results
        size = len(picks) // _THREADS + 1
        with ThreadPoolExecutor(_THREADS) as pool:
            try:
                shares = [picks[start : start + size] for start in range(0, len(picks), size)]
                return list(chain(*pool.map(self._remove_in_turn, shares)))
            finally:
                self._deadline = 0  # stops the threads, should this one be interrupted

    def _remove_in_turn(self, picks: list[Pick[File]]) -> list[Removed | Fate | OSError]:
        with self._site.reopened() as site:
            return [self._remove(site, pick) for pick in picks]

    def _remove(self, site: Site, pick: Pick[File]) -> Removed | Fate | OSError:
        if time.monotonic() > self._deadline:
            return Fate.TOO_LATE
        try:
            folder = site.cache.open(pick.file.folder)
            return site.layout.remove(folder, pick.file, even_if_read=pick.stage in _WHATEVER_THEIR_USE)
        except Changed:
            return Fate.STAYS
        except OSError as error:
            return Fate.VANISHED if error.errno in GONE else error

    def _note(self, pick: Pick[File], result: Removed | Fate | OSError) -> Removed | Fate:
        if isinstance(result, Removed):
            self._thinned.add(pick.file.folder)
        elif isinstance(result, OSError):
            if result.errno in (errno.EACCES, errno.EROFS):
                self.closed_folders.add(pick.file.folder)
            self.failures += 1
            self._last_failure = OSError(result.errno, result.strerror, pick.file.path)
            return Fate.STAYS
        return result

    def prune(self) -> int:
        """Removes the folders that the deletions so far have emptied, except lots' own. Returns how many."""
        site, removed = self._site, 0
        site.cache.rewind()
        for folder in sorted(self._thinned, reverse=True):
            while folder != "/" and folder not in self._named_paths and not site.protection.kept_by(folder):
                if not site.cache.remove_if_empty(folder):
                    break
                removed, folder = removed + 1, split(folder)[0]
        self._thinned.clear()
        return removed

    def fault(self) -> tuple[str, str]:
        """A condition's reason and message, if some files could not be deleted."""
        if not (failure := self._last_failure):
            return "", ""
        cause = f"user {os.getuid()} could not delete {printable(str(failure.filename)[:200])} ({failure.strerror})"
        cause += f" and {self.failures - 1} more" if self.failures > 1 else ""
        if isinstance(failure, PermissionError):
            return "PermissionDenied", f"{cause}; run as the owner of the files (spec.job.runAsUser)"
        return "DeleteFailed", f"{cause}; check the volume"
