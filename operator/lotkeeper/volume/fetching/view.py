"""Checks that a session's pods will find a path whole at its mount path, with links that resolve."""

import posixpath
from collections.abc import Iterable

from lotkeeper.lots.paths import join, parent_of, printable, split
from lotkeeper.lots.view import Mount, in_cache, shared_blobs
from lotkeeper.protocol import Transfer
from lotkeeper.volume.fetching.sources.base import FetchFailed
from lotkeeper.volume.folder_files import stat_at
from lotkeeper.volume.run import VolumeRun


def mounted_target(run: VolumeRun, path: str) -> str:
    """What the kubelet mounts for the path. It follows links on the node, where an absolute one leads elsewhere."""
    run.cache.rewind()
    way = run.links.resolve(path)
    absolute = [link for link in way.links if _text_of(run, link).startswith("/")]
    if way.target is None or absolute:
        link = printable((absolute or way.links)[-1])
        raise FetchFailed(f"it leads through the link {link}, which a mount cannot follow; mount the link's target")
    return way.target


def check_links(run: VolumeRun, transfer: Transfer, top: str, links: Iterable[str]) -> None:
    """`links` are below `top`, which is where the transfer's path leads."""
    (own,) = (each for each in transfer.mounts if each.path == transfer.path and not each.is_implied)
    if blobs := shared_blobs(own):
        run.cache.open(mounted_target(run, blobs.path), create=True)  # or the kubelet would make it, as root's
    for name in links:
        link = join(top, name)
        target = run.links.resolve(link).target
        # One that is broken in the cache is no fault of the view, and one that leaves it may mean the pod's own files.
        if target is None or not stat_at(run.cache, target):
            continue
        text = _text_of(run, link)
        seen = posixpath.normpath(posixpath.join(parent_of(join(own.mount_path, name)), text))
        if not _leads_to(run, transfer.mounts, seen, target):
            wanted = printable(f"{{path: {target}, mountPath: {seen}}}")
            raise FetchFailed(f"the link {printable(link)} would not resolve in a pod; add {wanted} to the pin's paths")


def _leads_to(run: VolumeRun, mounts: Iterable[Mount], seen: str, target: str) -> bool:
    path = in_cache(mounts, seen)
    return path is not None and run.links.resolve(path).target == target


def _text_of(run: VolumeRun, link: str) -> str:
    folder, name = split(link)
    return run.cache.open(folder).read_link(name)
