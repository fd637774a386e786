"""What an outline says about a policy: its layout, its top folder, and the files that are no cache."""

import posixpath
from collections.abc import Iterator

from lotkeeper.lots.paths import STATISTICS, join, parent_of, split
from lotkeeper.starter.outline import Outline
from lotkeeper.volume.entries.huggingface import HubCache
from lotkeeper.volume.folder_files import stat_at
from lotkeeper.volume.storage.base import Storage

_USUAL_LOCALROOT = "namespace"  # as Pelican names it
# The other folders of HF_HOME. They are not the hub's cache, and not all of them may lose single files.
_BESIDE_THE_HUB = frozenset({"xet", "assets", "datasets", "modules", "accelerate", "evaluate", "metrics"})


def xrootd_root(outline: Outline) -> str | None:
    """The folder that XRootD's oss.localroot names, if most of the volume is its cache."""
    folders = outline.folders
    way = [outline.top]
    while len(inner := [path for path in folders[way[-1]].subfolders if folders[path].cinfos]) == 1:
        if folders[inner[0]].cinfos < folders[way[-1]].cinfos:
            break
        way += inner
    objects = folders[way[-1]]
    # Each object has two names, and each name that is a link has a target.
    if not objects.cinfos or 2 * (2 * objects.cinfos + objects.links) < folders[outline.top].items:
        return None
    for path in way:
        if join(path, STATISTICS[1:]) in folders or split(path)[1] == _USUAL_LOCALROOT:
            return path
    # Whatever lay in it beside the objects would be taken for orphans.
    return next(path for path in way if folders[path].items == objects.items)


def mount_path(volume: Storage, link_target: str) -> str | None:
    """Where the cache has the volume mounted, to judge by one of its absolute symlinks."""
    names = posixpath.normpath(link_target).split("/")
    for start in range(1, len(names) - 1) if link_target.startswith("/") else ():
        if _exists(volume, "/" + "/".join(names[start:])):
            return "/".join(names[:start]) or "/"
    return None


def lone_hub(outline: Outline) -> str | None:
    """The folder of a Hugging Face cache, if the volume holds nothing but the HF_HOME around it."""
    for hub in (top for top in outline.stores if is_hub(outline, top) and split(top)[1] == "hub"):
        home = outline.folders.get(parent_of(hub))
        if home and home.items == outline.folders[outline.top].items:
            others = {split(path)[1] for path in home.subfolders if path != hub}
            if others <= _BESIDE_THE_HUB:
                return hub
    return None


def is_hub(outline: Outline, folder: str) -> bool:
    return folder in outline.stores and any(isinstance(kind, HubCache) for kind in outline.stores[folder].kinds)


def settings_of_tools(volume: Storage, outline: Outline) -> Iterator[str]:
    """The credentials, settings and programs that tools keep beside their caches."""
    for top, store in outline.stores.items():
        paths = (posixpath.normpath(join(top, name)) for kind in store.kinds for name in kind.settings)
        yield from (path for path in paths if _exists(volume, path))


def _exists(volume: Storage, path: str) -> bool:
    try:
        return stat_at(volume, path) is not None
    except OSError:
        return False
