"""Maven's local repository. An entry is the folder of one version of an artifact."""

from lotkeeper.lots.paths import join, upwards
from lotkeeper.volume.entries.base import MarkedKind, Store
from lotkeeper.volume.entries.locks import ToolLocks


class MavenArtifact(MarkedKind):
    def __init__(self) -> None:
        super().__init__("Maven artifact", "_remote.repositories")

    def lock(self, locks: ToolLocks, store: Store, entry: str) -> None:
        """Where the resolver locks by files, they are .locks/artifact~GROUP~ARTIFACT~…VERSION.lock at its top."""
        folder = entry.removesuffix("/")
        for top in list(upwards(folder))[3:]:
            *group, artifact, version = folder[len(top) :].strip("/").split("/")
            start = f"artifact~{'.'.join(group)}~{artifact}~"
            for name in locks.files_in(join(top, ".locks")):
                if name.startswith(start) and name.endswith(f"~{version}.lock"):
                    locks.take(join(top, f".locks/{name}"), as_record=True)
