"""What a run tells the overseer of the volume."""

import os

from lotkeeper.lots.counts import Count
from lotkeeper.lots.model import fingerprint
from lotkeeper.lots.paths import printable
from lotkeeper.lots.protection import Protection
from lotkeeper.protocol import PATH_BUDGET, Counted, Held
from lotkeeper.volume.run import Site
from lotkeeper.volume.scanning.orphans import doubt_about_orphans
from lotkeeper.volume.scanning.totals import Census


def counted(
    site: Site, walked_by: Protection, census: Census, count: Count, shard: int = 0, holds: Held | None = None
) -> Counted:
    top, tree, at = os.fstat(site.cache.top), walked_by.tree, walked_by.at
    due = [name for name, lot in tree.lots.items() if lot.is_due(at) and name not in census.unread_lots]
    # A shard sees the halves whose links another has.
    doubt = doubt_about_orphans(census) if site.order.task.shards == 1 or census.unresolved else None
    return Counted(
        shard=shard,
        disk=site.cache.disk(),
        lots=census.lots,
        held=list(census.held.items()),
        owner=(top.st_uid, top.st_gid),
        inodes=census.inodes,
        unreadable=census.unreadable,
        unreadable_example=census.unreadable_example,
        unreadable_reason=census.unreadable_reason,
        count=count if site.order.exact else Count(),
        emptied={name: fingerprint(tree[name]) for name in due if not census.names[name]},
        orphans_kept=doubt,
        holds=holds or Held(),
    )


def held(site: Site) -> Held:
    """Where the holds' links lead, and whether the files that pins and locks have fetched are still there."""
    found, length = Held(), 0
    for hold in site.order.holds:
        followed = site.follow(hold, site.tree, site.protection.at)
        if followed.unheld:
            found.unheld[hold.id] = followed.unheld
        for target in followed.holds:
            length += len(target.path) + 100
            if length < PATH_BUDGET:  # they serve only to answer `why`
                found.linked.append(target._replace(author=None))
    for transfer, hold_id, path in site.order.fetched:
        try:
            file = site.look_through_links(path)
        except OSError:
            continue  # the census reports the folders that cannot be read
        if file is None:
            found.missing.append(transfer)
        elif not any(each.hold and each.hold.id == hold_id for each in site.protection.objections(path, *file.times)):
            found.unheld[hold_id] = f"{printable(path[:200])} has changed since it was last within the cap"
    return found
