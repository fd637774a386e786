"""Git repositories: a bare one, or the .git of a working tree. Git locks by making files, which are young."""

from lotkeeper.volume.entries.base import EntryKind
from lotkeeper.volume.entries.contents import Contents


class GitRepository(EntryKind):
    name = "git repository"
    clues = ("HEAD",)

    def is_at(self, folder: Contents) -> bool:
        # Git also asks for refs, but that folder is empty once they are packed, and tidy tools remove it.
        return folder.has_file("HEAD") and folder.has_folder("objects")
