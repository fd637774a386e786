"""Cargo's home, or only its registry folder. An entry is an unpacked crate with its archive, or a git dependency."""

import re

from lotkeeper.lots.paths import join, parent_of
from lotkeeper.volume.entries.base import Store, StoreKind
from lotkeeper.volume.entries.contents import Contents
from lotkeeper.volume.entries.locks import ToolLocks

_SOURCE = r"[^/]*-[0-9a-f]{16}"  # a host or a repository, and a hash of its URL
_ARCHIVE = re.compile(rf"(?P<registry>(?:registry/)?)cache/(?P<crate>{_SOURCE}/[^/]+)\.crate")
_LOCKS = (".package-cache-mutate", ".package-cache")  # in the order in which Cargo takes them


class CargoRegistry(StoreKind):
    name = "Cargo crate"
    clues = (*_LOCKS, "index")
    # By its place, since .cargo-ok comes last, and the files before it bear old dates.
    entries = re.compile(rf"(?:registry/)?src/{_SOURCE}/[^/]+/|git/db/{_SOURCE}/|git/checkouts/{_SOURCE}/[^/]+/")
    part_folders = re.compile(rf"(?:registry/)?cache/{_SOURCE}/")
    own_files = re.compile(r"\.package-cache(?:-mutate)?|(?:registry/)?index/[^/]+/config\.json")
    settings = (
        "bin",
        "env",
        "config",
        "config.toml",
        "credentials",
        "credentials.toml",
        ".crates.toml",
        ".crates2.json",
    )

    def is_at(self, folder: Contents) -> bool:
        is_registry = any(re.fullmatch(_SOURCE, name) for name in folder.subfolders("index"))
        return is_registry or any(map(folder.has_file, _LOCKS))

    def owner_of(self, store: Store, path: str) -> str | None:
        archive = _ARCHIVE.fullmatch(store.relative(path))
        return store.path(f"{archive['registry']}src/{archive['crate']}/") if archive else None

    def lock(self, locks: ToolLocks, store: Store, entry: str) -> None:
        home = parent_of(store.top) if store.relative(entry).startswith("src/") else store.top
        for name in _LOCKS:
            locks.take(join(home, name))
