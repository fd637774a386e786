"""Takes in what a watch reads from `df`. A reading is a report: it hastens runs, and no file goes on its word."""

from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.fill import Disk
from lotkeeper.protocol import RunKind, Watched, WatchTerms
from lotkeeper.store import runs, usage, wakeups
from lotkeeper.store.values import MergedReport, ReportedDisk, Trigger

_KEY_PREFIX = "lotkeeper-watch/"
_STEPS = 100  # in a volume's capacity
# Of the signs of life of all watches together, as far as the shortest and the longest pause allow.
_CALLS_A_SECOND = 2
_SHORTEST_SECONDS = 30
_LONGEST_SECONDS = 300


def note_reading(tx: RunTransaction, reading: Watched) -> WatchTerms:
    volume = tx.volume
    disk = reading.disk
    if not tx.run.ordered_at:
        lifecycle.mark_running(tx.run, tx.now)
        wakeups.add(tx.session, tx.snapshot.namespace, tx.snapshot.name)
    seconds = runs.count_started(tx.session, RunKind.WATCH) // _CALLS_A_SECOND
    terms = tx.snapshot.policy.volumes.sub_path, min(max(seconds, _SHORTEST_SECONDS), _LONGEST_SECONDS)
    if disk is None or volume.disk is None:
        return WatchTerms(*terms)
    volume.backoffs = {trigger: each for trigger, each in volume.backoffs.items() if trigger != Trigger.WATCH}
    fill = tx.snapshot.fill(volume.name, volume.disk.after_report(disk), volume.file_bytes)
    # Where the files' bytes are the fill, the filesystem has other users, and moves all the time.
    if (reading.is_out_of_bounds or not fill.counts_files) and _figures(disk) != _last_figures(tx, volume.disk):
        key = f"{_KEY_PREFIX}{tx.run.id}/{tx.now}"
        usage.add_report(tx.session, volume.id, key, tx.now, MergedReport({}, {}, None, _figures(disk)))
        wakeups.add(tx.session, tx.snapshot.namespace, tx.snapshot.name)
    to_high = fill.high - fill.used + fill.unreleased.bytes
    if fill.counts_files:
        leeway = max(to_high - (disk.used - volume.disk.used), fill.capacity // _STEPS)
        used = disk.used - leeway, disk.used + leeway - 1
    else:
        used = _bounds(disk.used, fill.capacity, to_high)
    to_high = fill.inodes_high - fill.inodes_used + fill.unreleased.inodes
    return WatchTerms(*terms, used, _bounds(disk.inodes_used, fill.inodes, to_high))


def _bounds(level: int, whole: int, to_high: int) -> tuple[int, int]:
    """A step either way, but not up to the high mark."""
    step = whole // _STEPS
    return level - step, level + (min(step, to_high - 1) if to_high > 0 else step)


def _figures(disk: Disk) -> ReportedDisk:
    return ReportedDisk(disk.used, disk.free, disk.inodes_used, disk.inodes_free)


def _last_figures(tx: RunTransaction, scanned: Disk) -> ReportedDisk | None:
    last = usage.last_report(tx.session, tx.volume.id, _KEY_PREFIX, tx.volume.scanned_at)
    return last.disk if last else _figures(scanned)
