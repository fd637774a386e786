"""uv's cache. An entry is an unpacked wheel with the files that point to it, or another folder that uv fills as one.

Since 0.14, a wheel's larger files are hard links of blobs in files-v0, which wheels with the same content share.
"""

import posixpath
import re

from lotkeeper.lots.paths import split
from lotkeeper.volume.entries.base import Store, StoreKind
from lotkeeper.volume.entries.contents import Contents
from lotkeeper.volume.entries.locks import ToolLocks

_BUCKET = re.compile(r"(?:archive|wheels|sdists)-v\d+")
_POINTER = re.compile(r"\.(?:http|rev|msgpack)\Z")  # each lies beside a symlink of its name


class UvCache(StoreKind):
    name = "uv package"
    clues = ("archive-v0", "CACHEDIR.TAG")
    is_used_by_linking = True
    private_folder = re.compile(r"[^/]+\.dist-info")
    entries = re.compile(
        r"""(?:
            (?:archive|builds|binaries)-v\d+/[^/]+
            | (?:sdists|built-wheels)-v\d+/(?:index/[^/]+/[^/]+|(?!index/)[^/]+)/[^/]+
            | git-v\d+/(?:db|checkouts)/[^/]+
            | \.tmp[^/]+
        )/""",
        re.VERBOSE,
    )
    part_folders = re.compile(r"wheels-v\d+/.+|files-v\d+/[0-9a-f]{2}/")
    blobs = re.compile(r"files-v\d+/[0-9a-f]{2}/[0-9a-f]+")
    has_linked_blobs = True
    own_files = re.compile(r"CACHEDIR\.TAG|(?:[^/]+-v\d+/)?\.git(?:ignore)?|(?:[^/]+-v\d+/.*)?\.lock|git-v\d+/locks/.+")

    def is_at(self, folder: Contents) -> bool:
        return any(map(_BUCKET.fullmatch, folder.subfolders()))

    def owner_of(self, store: Store, path: str) -> str | None:
        folder, name = split(_POINTER.sub("", path))
        try:
            target = store.cache.open(folder).read_link(name)
        except OSError:
            return None
        # Older releases of uv write absolute links, by the path that their own pod sees.
        archives, archive = posixpath.split(target)
        return store.path(f"{posixpath.basename(archives)}/{archive}/")

    def lock(self, locks: ToolLocks, store: Store, entry: str) -> None:
        locks.take(store.path(".lock"))  # every uv that runs holds it shared

    def lock_blob(self, locks: ToolLocks, store: Store, blob: str) -> None:
        """An install fails if a blob goes between its finding and its linking."""
        self.lock(locks, store, blob)
