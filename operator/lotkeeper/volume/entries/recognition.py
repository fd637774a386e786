"""Tells which folders are entries or stores. A walk asks from the top down, so the outermost match wins."""

from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from lotkeeper.lots.paths import is_leftover, join
from lotkeeper.manifests.policy import ENTRY_MARKER, PolicySpec
from lotkeeper.volume.entries import cargo, environments, git, go, huggingface, indexed, maven, oci, ollama, uv, zarr
from lotkeeper.volume.entries.base import EntryKind, MarkedKind, Store, StoreKind
from lotkeeper.volume.entries.contents import Contents
from lotkeeper.volume.storage.base import Folder, Names, Storage

DECLARED = MarkedKind("declared entry")
LEFTOVER = MarkedKind("leftover of an entry")

INDEXED = (indexed.BazelRemote(), indexed.PelicanV2())
_DETECTED = (
    huggingface.HubRepository(),
    git.GitRepository(),
    zarr.ZARR,
    oci.OCI_LAYOUT,
    maven.MavenArtifact(),
    environments.PYTHON_ENVIRONMENT,
    environments.CondaEnvironment(),
    environments.CondaPackage(),
)
_STORES = (huggingface.HubCache(), ollama.OllamaStore(), go.GoModules(), cargo.CargoRegistry(), uv.UvCache())
# Of two of one name the store counts, since it knows the locks.
KINDS = {kind.name: kind for kind in (DECLARED, LEFTOVER, *_DETECTED, *_STORES)}


class FoundEntry(NamedTuple):
    folder: str
    kind: EntryKind
    store: str = "/"  # the top of the one that it is in


StoreKey = tuple[str, str]  # its top, and the name of its kind


class FoundStores(NamedTuple):
    top: str
    kinds: list[StoreKind]  # several, where tools share a folder

    @property
    def keys(self) -> list[StoreKey]:
        return [(self.top, kind.name) for kind in self.kinds]


def marker_names(policy: PolicySpec) -> frozenset[str]:
    """Of the files at the top of an entry by which a reader may take it for complete."""
    return frozenset({ENTRY_MARKER, *policy.entries.markers, *(clue for kind in _DETECTED for clue in kind.clues)})


class Recogniser:
    def __init__(
        self, policy: PolicySpec, storage: Storage, is_divided: Callable[[FoundEntry], bool] = lambda _: False
    ) -> None:
        """`storage` is not the one that opens the folders that it is asked about.

        `is_divided` says of a marked folder that it is shared out among lots, and so is no entry.
        """
        self._is_divided = is_divided
        settings = policy.entries
        self._storage = storage
        # XRootD fetches each missing file anew, so its readers never see half an entry.
        self._has_entries = policy.volumes.layout != "XRootD"
        self._globs = [glob.split("/") for glob in settings.folders]
        self._indexed = INDEXED if settings.detect else ()
        self._indexed_places = {place for kind in self._indexed for place in kind.places}
        declared = MarkedKind(DECLARED.name, ENTRY_MARKER, *settings.markers)
        self._kinds: list[EntryKind] = [declared, *_DETECTED, *_STORES] if settings.detect else [declared]
        self._clues = frozenset(clue for kind in self._kinds for clue in kind.clues)

    def recognise(
        self, folder: Folder, names: Names | None, above: Iterable[FoundStores] = ()
    ) -> FoundEntry | FoundStores | None:
        """`names` are all that the folder holds, or None if they are not at hand. `above` is the outermost first."""
        path = folder.path
        if path in self._indexed_places:
            for indexed_kind in self._indexed:
                if path in indexed_kind.places and indexed_kind.is_at(Contents(folder, self._storage)):
                    return FoundEntry(path, indexed_kind)
        if not self._has_entries:
            return None
        if is_leftover(path):
            return FoundEntry(path, LEFTOVER)
        for top, store_kinds in above:
            for store_kind in store_kinds:
                if store_kind.entries.fullmatch(Store(self._storage, top).relative(join(path, ""))):
                    return FoundEntry(path, store_kind, top)
        kinds = self._kinds_at(folder, names)
        stores = [kind for kind in kinds if isinstance(kind, StoreKind)]
        if len(kinds) > len(stores) or (self._globs and self._matches_a_glob(path)):
            entry = FoundEntry(path, kinds[0] if len(kinds) > len(stores) else DECLARED)
            if not self._is_divided(entry):
                return entry
        return FoundStores(path, stores) if stores else None

    def _kinds_at(self, folder: Folder, names: Names | None) -> list[EntryKind]:
        if names is None:
            clues = frozenset(filter(folder.stat_if_there, self._clues))
        else:
            clues = self._clues.intersection(names.files) | self._clues.intersection(names.subfolders)
        if not clues:
            return []
        contents = Contents(folder, self._storage)
        return [kind for kind in self._kinds if not clues.isdisjoint(kind.clues) and kind.is_at(contents)]

    def _matches_a_glob(self, path: str) -> bool:
        names = path.split("/")
        return path != "/" and any(
            len(glob) == len(names) and all(map(fnmatchcase, names, glob)) for glob in self._globs
        )
