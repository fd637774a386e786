"""Nobody can hoard: a lot's pins and locks together hold at most its dedicated plus opportunistic bytes."""

from collections import Counter
from collections.abc import Iterable

from lotkeeper.keeper.view import View
from lotkeeper.lots.quantities import round_size
from lotkeeper.store import holds
from lotkeeper.store.database import Session
from lotkeeper.store.models import VolumeRow

Sized = tuple[int, str, int]  # a hold's id, path and expected bytes


def held_bytes(volumes: Iterable[VolumeRow], chosen: Iterable[Sized]) -> int:
    """What these holds cover together: as scans measured it, plus what they were said to need beyond that."""
    chosen = list(chosen)
    paths = {number: path for number, path, _ in chosen}
    total, measured = 0, Counter[str]()
    for ids, size in (group for volume in volumes for group in volume.held):
        if covering := {paths[number] for number in ids if number in paths}:
            total += size
            measured.update(dict.fromkeys(covering, size))
    expected: dict[str, int] = {}
    for _, path, size in chosen:
        expected[path] = max(expected.get(path, 0), size - measured[path])
    return total + sum(expected.values())


def excess(
    session: Session,
    view: View,
    volumes: Iterable[VolumeRow],
    policy_id: int,
    lot: str,
    now: int,
    more: Iterable[Sized] = (),
) -> str:
    """Why the lot's granted holds, with `more`, do not fit. Empty if they do."""
    cap = view.tree[lot].quota.total_bytes if lot in view.tree.lots else None
    if cap is None:
        return ""
    held = held_bytes(volumes, [*holds.granted_in(session, policy_id, lot, now), *more])
    if held <= cap:
        return ""
    return (
        f"the pins and locks of {lot} would hold {round_size(held)}, more than its {round_size(cap)} of dedicated "
        "plus opportunistic bytes; release some, or raise the quota"
    )
