"""What a session's pods see of the cache: some of its paths, each at a mount path."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from lotkeeper.lots.paths import HUB_REPOSITORY, is_within, join, parent_of, split, upwards


class Mount(NamedTuple):
    path: str  # in the cache
    mount_path: str
    is_implied: bool = False  # for the blobs that Hugging Face repositories share


def repository_around(path: str) -> str | None:
    """The Hugging Face repository that the path is, or is in."""
    repositories = [folder for folder in upwards(path) if re.fullmatch(HUB_REPOSITORY, split(folder)[1])]
    return repositories[-1] if repositories else None


def shared_blobs(mount: Mount) -> Mount | None:
    """A repository's links lead to ../../blobs, so that folder must lie beside it in the pod too."""
    if repository_around(mount.path) != mount.path:
        return None
    return Mount(join(parent_of(mount.path), "blobs"), join(parent_of(mount.mount_path), "blobs"), is_implied=True)


def overlap(first: str, second: str) -> bool:
    return is_within(first, second) or is_within(second, first)


def moved(path: str, old_folder: str, new_folder: str) -> str:
    """Where a path within the old folder is in the new one."""
    rest = path[len(old_folder) :].lstrip("/")
    return join(new_folder, rest) if rest else new_folder


def in_cache(mounts: Iterable[Mount], seen: str) -> str | None:
    """The path of the cache that a pod sees at `seen`."""
    return next((moved(seen, each.mount_path, each.path) for each in mounts if is_within(seen, each.mount_path)), None)
