"""Ollama's store. An entry is one manifest, and the model's layers are blobs."""

import re
import time

from pydantic import BaseModel, ValidationError

from lotkeeper.lots.paths import is_entry_folder, join, printable, split
from lotkeeper.volume.entries.base import Store, StoreKind, UnknownBlobs
from lotkeeper.volume.entries.contents import Contents
from lotkeeper.volume.entries.locks import ToolLocks
from lotkeeper.volume.layouts.base import InUse
from lotkeeper.volume.walk import Walker

_LONGEST_MANIFEST = 2**24
_STALLED_PULL = 300 * 10**9  # nanoseconds


class _Layer(BaseModel):
    digest: str = ""


class _ModelManifest(BaseModel):
    config: _Layer
    layers: list[_Layer] | None = None


class OllamaStore(StoreKind):
    name = "Ollama model"
    clues = ("blobs",)
    required_folders = ("manifests",)
    entries = re.compile(r"manifests/[^/]+/[^/]+/[^/]+/[^./][^/]*")  # host, namespace, model and tag
    part_folders = re.compile(r"blobs/|manifests/[^/]+/[^/]+/[^/]+/")
    blobs = re.compile(r"blobs/sha256-[0-9a-fA-F]{64}")
    settings = ("../id_ed25519", "../id_ed25519.pub")

    def is_at(self, folder: Contents) -> bool:
        return folder.has_folder("blobs") and folder.has_folder("manifests")

    def blobs_of(self, store: Store, entry: str) -> list[str]:
        if is_entry_folder(entry):
            return []
        folder, name = split(entry)
        try:
            with store.cache.open(folder).open_to_read(name).stream as file:
                manifest = _ModelManifest.model_validate_json(file.read(_LONGEST_MANIFEST))
        except FileNotFoundError:
            return []
        except ValidationError:
            raise UnknownBlobs(f"{printable(entry[:200])} is no manifest") from None
        except OSError as error:
            raise UnknownBlobs(f"{printable(entry[:200])} cannot be read ({error.strerror})") from None
        layers = [manifest.config, *(manifest.layers or ())]
        return [store.path(f"blobs/{layer.digest.replace(':', '-')}") for layer in layers]

    def read_by_listings(self, entry: str, blobs: list[str]) -> list[str]:
        return [entry, *blobs[:1]]  # the first is its config

    def lock(self, locks: ToolLocks, store: Store, entry: str) -> None:
        _check_no_pull(locks, store)
        self._blobs_in_use(store)  # without them no blob could follow the manifest

    def lock_blob(self, locks: ToolLocks, store: Store, blob: str) -> None:
        _check_no_pull(locks, store)
        if blob in self._blobs_in_use(store):
            raise InUse

    def _blobs_in_use(self, store: Store) -> set[str]:
        unread: list[str] = []
        listings = Walker(store.cache, lambda folder, _: unread.append(folder)).walk(store.path("manifests"))
        paths = [join(listing.folder.path, name) for listing in listings for name in listing.names]
        if unread:
            raise InUse
        manifests = [path for path in paths if self.entries.fullmatch(store.relative(path))]
        try:
            return {blob for manifest in manifests for blob in self.blobs_of(store, manifest)}
        except UnknownBlobs:
            raise InUse from None


def _check_no_pull(locks: ToolLocks, store: Store) -> None:
    """Ollama has no lock. A pull counts on the blobs that are there, and writes its manifest last."""
    blobs = store.path("blobs")
    if partial := [name for name in locks.files_in(blobs) if "-partial" in name]:
        _, stats = store.cache.open(blobs).stat_all(partial)
        if any(abs(time.time_ns() - found.st_mtime_ns) < _STALLED_PULL for found in stats):
            raise InUse
