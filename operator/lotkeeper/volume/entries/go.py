"""Go's module cache. An entry is an unpacked module, with the files in cache/download that it came from."""

import re

from lotkeeper.volume.entries.base import Store, StoreKind
from lotkeeper.volume.entries.contents import Contents
from lotkeeper.volume.entries.locks import ToolLocks

_DOWNLOAD = re.compile(r"cache/download/(?P<module>.+)/@v/(?P<version>[^/]+)\.(?:zip|ziphash|mod|info)")


class GoModules(StoreKind):
    name = "Go module"
    clues = ("cache",)
    required_folders = ("cache/download",)
    entries = re.compile(r"(?!cache/).*[^/]@v\d[^/]*/")
    part_folders = re.compile(r"cache/download/.+/@v/")
    # A .partial file is all that tells Go that a module was only half unpacked.
    own_files = re.compile(r"cache/lock|cache/(?:download|vcs)/.+\.(?:lock|partial)")

    def is_at(self, folder: Contents) -> bool:
        return folder.has_folder("cache/download")

    def owner_of(self, store: Store, path: str) -> str | None:
        download = _DOWNLOAD.fullmatch(store.relative(path))
        return store.path(f"{download['module']}@{download['version']}/") if download else None

    def lock(self, locks: ToolLocks, store: Store, entry: str) -> None:
        module, _, version = store.relative(entry).removesuffix("/").rpartition("@")
        locks.take(store.path(f"cache/download/{module}/@v/{version}.lock"))
