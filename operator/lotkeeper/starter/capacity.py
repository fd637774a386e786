"""Decides whether a drafted policy needs `volumes.capacity`, and how large that may be."""

from typing import NamedTuple

from lotkeeper.lots.capabilities import Scope
from lotkeeper.lots.fill import Fill
from lotkeeper.lots.quantities import round_size
from lotkeeper.starter.findings import Findings

_FOREIGN_PERCENT = 10  # Of a filesystem. If others use more, a purge that went by df would make room for them.
# By default the kubelet evicts pods, and admits no purge Job, once less than 15% of the image filesystem is available
# (10% of the node's). The rest is a margin for the blocks that are reserved for root, and for the growth of others.
_RESERVED_PERCENT = 20
_MIN_CAPACITY_PERCENT = 10  # Of what the cache holds plus the free space.
_KUBELET = "the kubelet evicts pods, and refuses purge Jobs, once less than 15% of a node's root disk is free"


class CapacityAdvice(NamedTuple):
    capacity: int  # It is 0 where the policy needs none.
    comments: list[str]


def advise(found: Findings, fill: Fill, *, is_given: bool) -> CapacityAdvice:
    """Return the capacity to draft. `fill` is measured with the capacity that the user gave, or else without one."""
    available = found.total.bytes + found.disk.free
    safe = available - (found.disk.used + found.disk.free) * _RESERVED_PERCENT // 100
    floor = available * _MIN_CAPACITY_PERCENT // 100
    # Where others have used up the reserve by themselves, no capacity can keep it free.
    endangers_node = found.is_on_root_disk and safe > floor and fill.high - (fill.used - found.total.bytes) > safe
    if is_given:
        return CapacityAdvice(0, [f"Lower capacity to {round_size(safe)}, since {_KUBELET}."] if endangers_node else [])
    if not (reason := _why_needed(found, fill) or (_KUBELET if endangers_node else "")):
        return CapacityAdvice(0, [])
    comments = [f"capacity is needed, since {reason}."]
    if not _may_be_a_nodes_disk(found):
        comments.append("It is what the cache holds plus the free space.")
        safe = available
    elif safe > floor:
        comments.append(
            f"It keeps {_RESERVED_PERCENT}% of the filesystem free, clear of the kubelet's eviction thresholds."
        )
    else:
        comments.append(f"Other files leave too little room: {_KUBELET}. Free some space, or move the cache.")
    return CapacityAdvice(max(safe, floor), comments)


def what_to_change(found: Findings, fill: Fill) -> str:
    """Return the advice that follows a drafted capacity. `fill` is measured with that capacity."""
    if not fill.need().bytes:
        return "Lower it to the part that is meant for the cache."
    advice = "To keep more of the files, free space on the filesystem and run init again, or move the cache."
    if _may_be_a_nodes_disk(found) and not found.is_on_root_disk:
        available = round_size(found.total.bytes + found.disk.free)
        advice += f" If this is not a node's root or image disk, you can raise capacity to {available} instead."
    return advice


def _why_needed(found: Findings, fill: Fill) -> str:
    if fill.problem:
        return "the files are far larger than the claim says it is"
    foreign = fill.used - found.total.bytes
    if 100 * foreign > _FOREIGN_PERCENT * fill.capacity:
        return f"other files use {round_size(foreign)} of the filesystem"
    return ""


def _may_be_a_nodes_disk(found: Findings) -> bool:
    """Return False only for network storage. A local disk may hold the node's images, which a Job cannot see."""
    return found.is_on_root_disk or not found.capabilities or found.capabilities.locks is not Scope.ALL_NODES
