"""Stores that keep an index of their own files, and would go on serving what a purge has deleted.

They are left alone, so they count only at the cache's top. Anywhere else a tenant could fake one.
"""

from lotkeeper.volume.entries.base import EntryKind
from lotkeeper.volume.entries.contents import Contents


class IndexedKind(EntryKind):
    places: tuple[str, ...] = ("/",)
    own_limit: str  # the setting with which it limits itself


class BazelRemote(IndexedKind):
    name = "bazel-remote store"
    clues = ("ac.v2", "cas.v2")
    own_limit = "--max_size"

    def is_at(self, folder: Contents) -> bool:
        return all(map(folder.has_folder, self.clues))


class PelicanV2(IndexedKind):
    name = "Pelican EnableV2 store"
    clues = ("masterkey.json",)
    places = ("/", "/persistent-cache")  # the second is its folder in Cache.StorageLocation
    own_limit = "Cache.HighWaterMark"

    def is_at(self, folder: Contents) -> bool:
        return folder.has_file("masterkey.json") and folder.has_folder("db")
