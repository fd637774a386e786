"""Keeps freed space that never shows in `df` from blocking purges for good.

Lotkeeper does not free such space again, since under a snapshot that would empty the cache for nothing. But if a
process merely holds a deleted file open, deleting other files does help. So now and then a purge deletes a little as a
trial. If `df` follows, the old space is written off as somebody else's, and the purge goes on to the low mark. If not,
the next trial waits twice as long.
"""

from dataclasses import replace

from lotkeeper.lots.fill import Disk, Fill, Need
from lotkeeper.lots.times import HOUR, NEVER
from lotkeeper.store.models import VolumeRow
from lotkeeper.store.values import Backoff

_KEY = "Release"  # Among the volume's backoffs.
_FIRST_WAIT = HOUR
_TRIALS_IN_CAPACITY = 100


def due_at(volume: VolumeRow, fill: Fill) -> int:
    """Return when the next trial is due. The first is due at once on a volume that has no room left."""
    if not replace(fill, unreleased=Need(0, fill.unreleased.inodes)).pressure().bytes or fill.pressure().bytes:
        return NEVER
    trials, last_at = volume.backoffs.get(_KEY, Backoff())
    if not trials and fill.capacity - fill.used < _size(fill):
        return 0
    return min(max(volume.deleting_until, last_at) + (_FIRST_WAIT << trials), NEVER)


def _size(fill: Fill) -> int:
    return max(fill.capacity // _TRIALS_IN_CAPACITY, 1)


def begin(volume: VolumeRow, fill: Fill, now: int, *, dry_run: bool) -> int:
    """Return the bytes that a purge is to free as a trial, or 0 if none is due."""
    if now < due_at(volume, fill):
        return 0
    if not dry_run:
        volume.backoffs = volume.backoffs | {_KEY: Backoff(volume.backoffs.get(_KEY, Backoff()).failures + 1, now)}
    return _size(fill)


def conclude(volume: VolumeRow, freed: int, disk: Disk, file_bytes: int) -> None:
    """Write off the unreleased space if what the trial has freed has shown, allowing for what was written since."""
    if before := volume.disk:
        not_shown = (volume.file_bytes - file_bytes) - (before.used - disk.used)
        if 2 * abs(not_shown) < freed:
            volume.disk = before._replace(unreleased=0)


def forget_if_released(volume: VolumeRow, fill: Fill) -> None:
    """Start the waits afresh once nothing is unreleased."""
    if not fill.unreleased.bytes and _KEY in volume.backoffs:
        volume.backoffs = {key: backoff for key, backoff in volume.backoffs.items() if key != _KEY}
