"""Nobody can hoard: the pins and locks in a lot and below it hold at most its dedicated plus opportunistic bytes."""

from collections import Counter
from collections.abc import Iterable, Sequence

from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.tree import Tree
from lotkeeper.store import holds
from lotkeeper.store.database import Session
from lotkeeper.store.holds import HoldSize
from lotkeeper.store.models import VolumeRow


def held_bytes(volumes: Iterable[VolumeRow], chosen: Sequence[HoldSize]) -> int:
    return _held_by_lot(volumes, chosen).total()


def _held_by_lot(volumes: Iterable[VolumeRow], chosen: Sequence[HoldSize]) -> Counter[str]:
    """What these holds cover together: as scans measured it, plus what they were said to need beyond that.

    Bytes that several cover count for the lot of the first.
    """
    positions = {hold.id: position for position, hold in enumerate(chosen)}
    held = Counter[str]()
    measured = Counter[str]()
    for ids, size in (group for volume in volumes for group in volume.held):
        if covering := [chosen[position] for position in sorted(positions[n] for n in ids if n in positions)]:
            held[covering[0].lot] += size
            measured.update({hold.path: size for hold in covering})
    for hold in chosen:
        if (beyond := hold.expected - measured[hold.path]) > 0:
            held[hold.lot] += beyond
            measured[hold.path] += beyond
    return held


def _held_within(tree: Tree, volumes: Sequence[VolumeRow], granted: Sequence[HoldSize], name: str) -> int:
    """A child counts with no more than its share. One that has outgrown it is frozen, and its siblings go on."""
    lots = {hold.lot for hold in granted if hold.lot in tree.lots}
    members = {lot for held in lots for lot in tree.lineage(held) if name in tree.lineage(lot)}
    height = {lot: len(tree.ancestors(lot)) for lot in members}  # a lot has more ancestors than any of its parents
    held = _held_by_lot(volumes, sorted((h for h in granted if h.lot in members), key=lambda hold: height[hold.lot]))
    for lot in sorted(members - {name}, key=lambda lot: -height[lot]):
        for parent, share in tree[lot].shares.items():
            if parent in members:
                held[parent] += held[lot] if share.total_bytes is None else min(held[lot], share.total_bytes)
    return held[name]


def excess(
    session: Session,
    snapshot: Snapshot,
    volumes: Iterable[VolumeRow],
    policy_id: int,
    lot: str,
    now: int,
    more: Iterable[HoldSize] = (),
) -> str:
    """Why the granted holds, with `more`, do not fit in the lot or in one above it. Empty if they do."""
    tree = snapshot.tree
    lineage = tree.lineage(lot) if lot in tree.lots else ()
    limits = {name: tree[name].quota.total_bytes for name in lineage}
    caps = {name: limit for name, limit in limits.items() if limit is not None}
    if not caps:
        return ""
    volumes = list(volumes)
    more = list(more)
    measured = sum(group.bytes for volume in volumes for group in volume.held)
    at_most = measured + holds.expected_bytes(session, policy_id, now) + sum(hold.expected for hold in more)
    if 2 * at_most <= min(caps.values()):  # far from it, which is the usual case, there is no need to read each hold
        return ""
    only = lot if caps.keys() == {lot} and not tree.children(lot) else None
    granted = [*holds.granted(session, policy_id, now, only), *more]
    for name, cap in caps.items():
        if (held := _held_within(tree, volumes, granted, name)) > cap:
            return (
                f"the pins and locks of {name} would hold {round_size(held)}, more than its {round_size(cap)} of "
                "dedicated plus opportunistic bytes; release some, or raise the quota"
            )
    return ""
