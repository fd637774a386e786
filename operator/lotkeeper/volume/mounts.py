"""Where the cache's own pod sees the volume, which is what its absolute symlinks mean."""

from collections.abc import Mapping

from lotkeeper.lots.paths import is_within, join


class Mounts:
    def __init__(self, folders: Mapping[str, str]) -> None:
        """`folders` has, for each mount path, the folder of the volume that is mounted there."""
        self._folders = {path: folders[path] for path in sorted(folders, key=len, reverse=True)}  # the innermost first

    def in_volume(self, path: str) -> str | None:
        """The same path from the top of the volume, or None if it is not on the volume."""
        if not path.startswith("/"):
            return None
        for mount_path, folder in self._folders.items():
            if is_within(path, mount_path):
                rest = path[len(mount_path) :].strip("/")
                return join(folder, rest) if rest else folder
        return None
