"""Follows a volume between scans. Its figures are estimates, which the next scan overrules."""

import logging
import os
import stat
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import suppress

from watchdog import events
from watchdog.observers import Observer

from lotkeeper.clock import clock
from lotkeeper.errors import ApiError
from lotkeeper.jsontypes import Json
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.paths import parent_of
from lotkeeper.lots.times import NEVER, SECOND
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.volume.storage.base import BLOCK
from lotkeeper.volume.storage.posix import open_volume

_MOST_REMEMBERED = 200_000
_MOST_FOLDERS = 10_000  # in one report
_LAG = SECOND
_QUIET_SECONDS = 60  # after which a file that was never closed counts as written
_EVENTS: list[type[events.FileSystemEvent]] = [
    events.FileCreatedEvent,
    events.FileClosedEvent,
    events.FileDeletedEvent,
    events.FileMovedEvent,
]

log = logging.getLogger(__name__)


def watch(root: str, send: Callable[[Json], None], seconds: float, stop: threading.Event) -> None:
    tracker = ChangeTracker(os.path.realpath(root))
    observer = Observer()
    try:
        observer.schedule(tracker, tracker.root, recursive=True, event_filter=_EVENTS)
        observer.start()
    except OSError as error:
        log.warning("reporting only the fill, since the files cannot be watched: %s", error)
    log.info("watching %r", root)
    with open_volume(root, "/") as (volume, _):
        report: Json | None = None
        last_disk: Disk | None = None
        while not stop.wait(seconds):
            if report is None:
                usage = tracker.take()
                disk = volume.disk()
                if usage or disk != last_disk:
                    report = _report(tracker.taken_since, usage, disk)
                    last_disk = disk
            if report and _is_done_with(report, send):  # else it goes again, under the same id
                report = None
    observer.stop()


def _report(since: int, usage: list[Json], disk: Disk) -> Json:
    figures = {
        "usedBytes": disk.used,
        "freeBytes": disk.free,
        "usedInodes": disk.inodes_used,
        "freeInodes": disk.inodes_free,
    }
    return {"id": uuid.uuid4().hex, "time": since, "usage": usage, "disk": figures}


def _is_done_with(report: Json, send: Callable[[Json], None]) -> bool:
    try:
        send(report)
    except ApiError as error:
        log.warning("the report was not taken: %r", str(error))
        return error.status in (400, 413)
    return True


class ChangeTracker(events.FileSystemEventHandler):
    """Turns events into changes by folder. It knows the size of a removed file only if it saw it written."""

    def __init__(self, root: str) -> None:
        self.root = root
        self._lock = threading.Lock()
        self._counted: OrderedDict[str, Tally] = OrderedDict()
        self._open: dict[str, float] = {}  # since when each has had its present size
        self._changes: dict[str, Tally] = {}
        self._since = NEVER
        # A report bears the time of its oldest change, so that one which a scan or purge has seen is ignored.
        self.taken_since = 0

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        path = os.fsdecode(event.src_path)
        with self._lock:
            if isinstance(event, events.FileCreatedEvent):
                self._counted.setdefault(path, EMPTY)
                self._open[path] = time.monotonic()
            elif isinstance(event, events.FileClosedEvent) and path in self._counted:
                self._open.pop(path, None)
                self._look_at(path)
            elif isinstance(event, events.FileDeletedEvent | events.FileMovedEvent):
                self._open.pop(path, None)
                self._change(path, EMPTY.minus(self._counted.pop(path, Tally(0, 1))))
                if event.dest_path:
                    self._look_at(os.fsdecode(event.dest_path))

    def take(self) -> list[Json]:
        with self._lock:
            for path, since in list(self._open.items()):
                if time.monotonic() > since + _QUIET_SECONDS:
                    del self._open[path]
                if self._look_at(path) and path in self._open:
                    self._open[path] = time.monotonic()
            while len(self._counted) > _MOST_REMEMBERED:
                self._counted.popitem(last=False)
            self.taken_since = min(self._since, clock())
            self._since = NEVER
            return list(self._drain())

    def _drain(self) -> Iterator[Json]:
        for _ in range(min(len(self._changes), _MOST_FOLDERS)):
            folder, change = self._changes.popitem()
            if any(change):
                yield {"folder": folder, "delta": True, **change.to_json()}

    def _look_at(self, path: str) -> bool:
        """True if the file has changed since it was last counted."""
        with suppress(OSError):
            found = os.lstat(path)
            size = found.st_blocks * BLOCK if stat.S_ISREG(found.st_mode) else 0
            now = Tally(0, 0, size, 1) if path in self._open else Tally(size, 1)
            before = self._counted.get(path, EMPTY)
            self._counted[path] = now
            self._change(path, now.minus(before))
            return now != before
        return False

    def _change(self, path: str, change: Tally) -> None:
        if change.objects < 0:  # a removal may be a purge's, whose result is in before we hear of it
            self._since = min(self._since, clock() - _LAG)
        elif any(change):
            self._since = min(self._since, clock())
        folder = parent_of(path.removeprefix(self.root))
        self._changes[folder] = self._changes.get(folder, EMPTY).plus(change)
