"""The cache of huggingface_hub. An entry is a repository with all its revisions. Xet files are blobs beside them."""

import errno
import os
import posixpath
import re
from collections.abc import Iterator

from lotkeeper.lots.paths import HUB_REPOSITORY, join, split
from lotkeeper.volume.entries.base import EntryKind, Store, StoreKind
from lotkeeper.volume.entries.contents import Contents
from lotkeeper.volume.entries.locks import ToolLocks
from lotkeeper.volume.layouts.base import InUse
from lotkeeper.volume.storage.base import GONE

_BLOB = r"blobs/[0-9a-f]{2}/[0-9a-f]{64}"
_MARKER = "blobs/.huggingface-shared-blobs"
_REFERENCE = re.compile(rf"{HUB_REPOSITORY}/blobs/[^/\0]+")
_LONGEST_REFS = 2**26
_LINK = re.compile(rf"(?P<top>.*/){HUB_REPOSITORY}/blobs/[^/]+")


def is_link_to_blob(link: str, target: str) -> bool:
    found = _LINK.fullmatch(link)
    return bool(found and re.fullmatch(re.escape(found["top"]) + _BLOB, target))


class HubRepository(EntryKind):
    """One that was copied out of its cache."""

    name = "Hugging Face repository"
    clues = ("snapshots", "blobs", "refs")

    def is_at(self, folder: Contents) -> bool:
        _, name = split(folder.path)
        return bool(re.fullmatch(HUB_REPOSITORY, name))


class HubCache(StoreKind):
    name = HubRepository.name
    clues = ("blobs", ".locks")
    entries = re.compile(f"{HUB_REPOSITORY}/")
    part_folders = re.compile(r"blobs/[0-9a-f]{2}/")
    blobs = re.compile(_BLOB)
    own_files = re.compile(rf"\.locks/.+|{_BLOB}\.lock.*|{re.escape(_MARKER)}|CACHEDIR\.TAG|version\.txt")
    settings = ("../token", "../stored_tokens")

    def is_at(self, folder: Contents) -> bool:
        return folder.has_file(_MARKER) or any(re.fullmatch(HUB_REPOSITORY, name) for name in folder.subfolders())

    def owner_of(self, store: Store, path: str) -> str | None:
        return path.removesuffix(".refs") if path.endswith(".refs") else None

    def blobs_of(self, store: Store, entry: str) -> Iterator[str]:
        try:
            folder = store.cache.open(f"{entry}blobs")
        except OSError as error:
            if error.errno in GONE:
                return
            raise
        for piece in list(folder.names(only_links=True)):
            yield from filter(None, (_blob_behind(store, join(folder.path, name)) for name in piece.files))

    def lock(self, locks: ToolLocks, store: Store, entry: str) -> None:
        """A download locks only the file that it fetches, and a reader locks nothing."""
        folder = store.path(f".locks/{store.relative(entry).removesuffix('/')}")
        for name in locks.files_in(folder):
            locks.check_free(join(folder, name))

    def lock_blob(self, locks: ToolLocks, store: Store, blob: str) -> None:
        """Under this lock, a download notes its link in the blob's .refs file before it makes the link."""
        locks.take(f"{blob}.lock")
        try:
            if blob in self._blobs_in_use(store, blob):
                raise InUse
        except OSError:
            raise InUse from None

    def _blobs_in_use(self, store: Store, blob: str) -> Iterator[str | None]:
        """Those behind the links that may lead to this blob."""
        folder, name = split(f"{blob}.refs")
        try:
            with store.cache.open(folder).open_to_read(name).stream as file:
                lines = os.fsdecode(file.read(_LONGEST_REFS)).splitlines()
        except FileNotFoundError:
            for piece in list(store.cache.open(store.top).names()):
                for repository in filter(re.compile(HUB_REPOSITORY).fullmatch, piece.subfolders):
                    yield from self.blobs_of(store, store.path(f"{repository}/"))
            return
        yield from (_blob_behind(store, store.path(line)) for line in lines if _REFERENCE.fullmatch(line))


def _blob_behind(store: Store, link: str) -> str | None:
    folder, name = split(link)
    try:
        target = posixpath.normpath(store.cache.open(folder).read_link(name))
    except OSError as error:
        if error.errno in (*GONE, errno.EINVAL):  # the last is said of a file that is no link
            return None
        raise
    # By its end alone, since an absolute link starts with what the cache's own pod sees.
    found = re.search(rf"/({_BLOB})\Z", target)
    return store.path(found[1]) if found else None
