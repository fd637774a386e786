"""The mounts that this process can see."""

import os
import re
from typing import NamedTuple

from lotkeeper.lots.paths import is_within


class MountEntry(NamedTuple):
    point: str
    filesystem: str
    options: frozenset[str]  # Those of the mount together with those of its superblock.


_UNKNOWN = MountEntry("/", "unknown", frozenset())


def read_mount_table() -> list[MountEntry]:
    """Return the mounts in the order in which they were made. The list is empty on a system without /proc."""
    try:
        with open("/proc/self/mountinfo", "rb") as table:
            return list(map(_parse, table))
    except FileNotFoundError:
        return []


def mount_of(location: str, table: list[MountEntry]) -> MountEntry:
    """Return the mount that holds an absolute path. Of two at the same point, the later one hides the earlier."""
    above = [mount for mount in reversed(table) if is_within(location, mount.point)]
    return max(above, key=lambda mount: len(mount.point), default=_UNKNOWN)


def mount_points_below(location: str, table: list[MountEntry]) -> set[str]:
    """Return the mount points below an absolute path, as paths that start there."""
    prefix = location.rstrip("/")
    return {mount.point[len(prefix) :] for mount in table if mount.point.startswith(f"{prefix}/")}


def _parse(line: bytes) -> MountEntry:
    of_mount, _, of_superblock = line.rstrip(b"\n").partition(b" - ")
    point, options = of_mount.split(b" ")[4:6]
    filesystem, *_, shared_options = os.fsdecode(of_superblock).split(" ")
    unescaped = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), point)
    return MountEntry(os.fsdecode(unescaped), filesystem, frozenset(f"{options.decode()},{shared_options}".split(",")))
