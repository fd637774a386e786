"""Lists the source of a folder, and refuses names that could not be files of the cache."""

from collections.abc import Iterable

from lotkeeper.lots.paths import MAX_NAME_BYTES, MAX_PATH_BYTES, RESERVED_FOLDERS, is_unfinished, printable, upwards
from lotkeeper.protocol import MOST_FOLDER_FILES
from lotkeeper.volume.fetching.sources.base import Address, FetchFailed, SourceFile

_FOR_THE_HIDDEN_NAME = 64  # bytes


def checked_listing(address: Address, files: Iterable[SourceFile]) -> list[SourceFile]:
    """Sorted by name."""
    longest = MAX_PATH_BYTES - _FOR_THE_HIDDEN_NAME - len(_encoded(address.destination))
    listed: dict[str, SourceFile] = {}
    for file in files:
        if not is_unfinished(file.name):  # the source may be a cache too
            _check_name(address, file.name, longest)
            listed[file.name] = file
        if len(listed) > MOST_FOLDER_FILES:
            raise FetchFailed(f"{address} has more than {MOST_FOLDER_FILES:,} files; pin its subfolders one by one")
    if not listed:
        raise FetchFailed(f"{address} is no folder with files; correct it, or list a single file under spec.files")
    folders = {folder[1:] for name in listed for folder in upwards(f"/{name}".rpartition("/")[0])}
    if both := folders & listed.keys():
        raise _unfit(address, min(both), "is both a file and a folder")
    return sorted(listed.values())


def _check_name(address: Address, name: str, longest: int) -> None:
    parts = name.split("/")
    if "\0" in name or not {"", ".", ".."}.isdisjoint(parts):
        raise _unfit(address, name, "is no path of a file")
    if not RESERVED_FOLDERS.isdisjoint(parts[:-1]):
        raise _unfit(address, name, "is in a folder whose name filesystems keep for themselves")
    if len(_encoded(name)) > longest or any(len(_encoded(part)) > MAX_NAME_BYTES for part in parts):
        raise _unfit(address, name, "is too long for a filesystem")


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _unfit(address: Address, name: str, fault: str) -> FetchFailed:
    return FetchFailed(f"'{printable(name[:200])}' in {address} {fault}; rename it there, or fetch the other files")
