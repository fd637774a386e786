"""Git repositories: a bare one, or the .git of a working tree. Git locks by making files, which are young."""

from collections.abc import Collection

from lotkeeper.volume.entries.base import EntryKind
from lotkeeper.volume.entries.contents import Contents


class GitRepository(EntryKind):
    name = "git repository"
    clues = ("HEAD",)

    def is_at(self, folder: Contents) -> bool:
        # Git also asks for refs, but that folder is empty once they are packed, and tidy tools remove it.
        return folder.has_file("HEAD") and folder.has_folder("objects")


def empty_folders(top: str, files: Collection[str]) -> list[str]:
    """Those that a copy of an entry needs beside its files, if it is a repository."""
    is_one = f"{top}/HEAD" in files and any(path.startswith(f"{top}/objects/") for path in files)
    return [f"{top}/refs"] if is_one else []
