"""Python and conda environments, and the unpacked packages that conda links into them."""

from lotkeeper.volume.entries.base import EntryKind, MarkedKind
from lotkeeper.volume.entries.contents import Contents

PYTHON_ENVIRONMENT = MarkedKind("Python environment", "pyvenv.cfg")


class CondaEnvironment(EntryKind):
    name = "conda environment"
    clues = ("conda-meta",)

    def is_at(self, folder: Contents) -> bool:
        return folder.has_folder("conda-meta")


class CondaPackage(EntryKind):
    name = "conda package"
    clues = ("info",)
    is_used_by_linking = True

    def is_at(self, folder: Contents) -> bool:
        return folder.has_file("info/index.json") and any(map(folder.has_file, ("info/paths.json", "info/files")))
