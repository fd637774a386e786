"""What a run tells the coordinator of the volume."""

import time
from itertools import islice

from lotkeeper.lots.counts import Count
from lotkeeper.lots.model import fingerprint
from lotkeeper.lots.paths import printable
from lotkeeper.lots.protection import Protection
from lotkeeper.lots.times import SECOND
from lotkeeper.protocol import PATH_BUDGET, Counted, EntryFindings, FolderOwner, HeldBytes, HoldFindings
from lotkeeper.volume.folder_files import files_below, stat_at
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.evidence import confirmed_capabilities
from lotkeeper.volume.scanning.orphans import why_orphans_stay
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.scanning.unmatched import find_unmatched


def counted(
    run: VolumeRun, walked_by: Protection, totals: ScanTotals, count: Count, holds: HoldFindings | None = None
) -> Counted:
    """Build a run's report of the volume. The one after a purge has no `holds`, and does not check paths again."""
    top = run.cache.open("/").stat()
    tree = walked_by.tree
    at = walked_by.at
    due = [name for name, lot in tree.lots.items() if lot.is_due(at) and name not in totals.unread_lots]
    return Counted(
        disk=run.cache.disk(),
        lots=totals.lots,
        held=[HeldBytes(holds, size) for holds, size in totals.held.items()],
        owner=FolderOwner(top.st_uid, top.st_gid),
        inodes=totals.inodes,
        unreadable=totals.unreadable,
        unreadable_example=totals.unreadable_example,
        unreadable_reason=totals.unreadable_reason,
        count=count if run.order.exact else Count(),
        emptied={name: fingerprint(tree[name]) for name in due if not totals.names[name]},
        orphans_kept=why_orphans_stay(totals),
        duration=int((time.monotonic() - run.began_monotonic) * SECOND),
        holds=holds or HoldFindings(),
        entries=EntryFindings(list(totals.notable_entries.values()), totals.leftovers, totals.entry_problem()),
        filled_until=totals.filled_until,
        unmatched=[] if holds is None else find_unmatched(run, totals),
        capabilities=confirmed_capabilities(run, totals),
    )


def held(run: VolumeRun) -> HoldFindings:
    """Where the holds' links lead, and whether the files that pins and locks have fetched are still there."""
    found = HoldFindings()
    length = 0
    for hold in run.holds_to_measure:
        followed = run.follow(hold, run.tree, run.protection.at)
        if followed.unheld:
            found.unheld[hold.id] = followed.unheld
        for target in followed.holds:
            length += len(target.path) + 100
            if length < PATH_BUDGET:  # they serve only to answer `why`
                found.linked.append(target._replace(author=None))
    for transfer, hold_id, path, files in run.order.fetched:
        try:
            if files is not None:
                if not _has_files(run, path, files):
                    found.missing.append(transfer)
                continue
            file = run.look_through_links(path)
        except OSError:
            continue  # the scan reports the folders that cannot be read
        if file is None:
            found.missing.append(transfer)
        elif not any(each.hold and each.hold.id == hold_id for each in run.protection.objections(path, *file.times)):
            found.unheld[hold_id] = f"{printable(path[:200])} has changed since it was last within the cap"
    return found


def _has_files(run: VolumeRun, path: str, count: int) -> bool:
    """Whether the path is there, with at least so many files below it."""
    run.cache.rewind()
    target = run.links.resolve(path).target
    if not target or not stat_at(run.cache, target):
        return False
    seen = 0
    for _ in islice(files_below(run.cache, target), count):
        run.progress("counting the files of pinned folders")
        seen += 1
    return seen == count
