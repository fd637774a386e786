"""Paths within a cache. They are absolute, and match by whole segments."""

import re
from collections.abc import Iterator
from typing import NamedTuple

MAX_PATH_BYTES = 4096
MAX_NAME_BYTES = 255
# Where NetApp, GPFS and Snapper, CephFS and ZFS show old versions of the files. They are not part of the cache.
SNAPSHOT_FOLDERS = frozenset({".snapshot", ".snapshots", ".snap", ".zfs"})
# At the top of a cache these are the filesystem's. Further down it depends on the filesystem, which only a run sees.
RESERVED_FOLDERS = frozenset({"lost+found", *SNAPSHOT_FOLDERS})
OWN_FOLDER = "/.lotkeeper-volume"  # Lotkeeper's own files, which are no part of the cache either
# In an XRootD cache: the ending of an object's second file, and the folder of the server's own statistics.
CINFO = ".cinfo"
STATISTICS = "/pfc-stats"
HUB_REPOSITORY = r"(?:models|datasets|spaces|kernels)--[^/]+"  # the name of its folder, in a Hugging Face cache

_HIDDEN = re.compile(r"/\.lotkeeper-[0-9a-f]+-\d+\.removing\Z")
_STAGING = re.compile(r"/\.lotkeeper-\d+\.(fetching|merging)\Z")
_UNFINISHED = re.compile(r"(^|/)\.lotkeeper-[-0-9a-f]+\.(removing|fetching|merging|partial)(/|\Z)")
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://")


def normalise(path: str) -> str:
    """One leading slash, no trailing one, and no empty or `.` segments."""
    if "\0" in path:
        raise ValueError(f"{path!r} holds a NUL character; remove it")
    if len(path) > MAX_PATH_BYTES // 4 and len(path.encode(errors="surrogateescape")) > MAX_PATH_BYTES:
        raise ValueError(f"the path is longer than {MAX_PATH_BYTES} bytes; name a folder above it")
    if path[:1] == "/" and path[-1] != "/" and "//" not in path and "/." not in path:
        return path
    if not path:
        raise ValueError("the path is empty; write / for the whole cache")
    if _URL.match(path):
        raise ValueError(f"{path!r} is a URL; write only the path within the cache, such as /data")
    segments = [segment for segment in path.split("/") if segment not in ("", ".")]
    if ".." in segments:
        raise ValueError(f"{path!r} holds '..'; write the path that it leads to")
    return "/" + "/".join(segments)


def join(folder: str, name: str) -> str:
    return f"/{name}" if folder == "/" else f"{folder}/{name}"


def split(path: str) -> tuple[str, str]:
    folder, _, name = path.rpartition("/")
    return folder or "/", name


def parent_of(path: str) -> str:
    folder, _ = split(path)
    return folder


def upwards(path: str) -> Iterator[str]:
    """The path itself, then each folder above it."""
    while len(path) > 1:
        yield path
        path = path[: path.rfind("/")]
    yield "/"


def is_within(path: str, folder: str) -> bool:
    return folder == "/" or path == folder or path.startswith(f"{folder}/")


def is_entry_folder(path: str) -> bool:
    """The path of an entry that is a folder ends in a slash. It stands for all that is in it."""
    return path[-1] == "/" and path != "/"


def entries_around(path: str) -> list[str]:
    """The paths of the entries that it could be, or be in."""
    return [path, *(f"{folder}/" for folder in upwards(path) if folder != "/")]


def hidden_name(began: int, number: int) -> str:
    """What a run renames an entry to, before it removes it."""
    return f".lotkeeper-{began:x}-{number}.removing"


def is_hidden(path: str) -> bool:
    return path.endswith(".removing") and bool(_HIDDEN.search(path))


class StagingFolders(NamedTuple):
    """Where a fetch may put the files of a folder together."""

    beside: str
    inside: str  # a folder that the fetch has made itself
    merging: str  # in a folder that was there


def staging_folders(folder: str, transfer: int) -> StagingFolders:
    name = f".lotkeeper-{transfer}"
    return StagingFolders(
        join(parent_of(folder), f"{name}.fetching"), join(folder, f"{name}.fetching"), join(folder, f"{name}.merging")
    )


def is_leftover(path: str) -> bool:
    """Whether it is of no use to anyone once its run is over. A pin holds it while its fetch goes on."""
    return is_hidden(path) or (path.endswith("ing") and bool(_STAGING.search(path)))


def is_unfinished(path: str) -> bool:
    """Whether it is, or is in, something that a purge or a fetch has under a hidden name."""
    return ".lotkeeper-" in path and bool(_UNFINISHED.search(path))


def is_file_name(text: str) -> bool:
    """Whether it is how some name's bytes are decoded. JSON can hold other text."""
    try:
        return "\0" not in text and (text.isascii() or _decoded(text.encode(errors="surrogateescape")) == text)
    except UnicodeEncodeError:
        return False


def _decoded(name: bytes) -> str:
    return name.decode(errors="surrogateescape")


def why_not_shared(path: str) -> str:
    """Why no site tells another of a file or an entry at this path. Empty if it does."""
    plain = path.removesuffix("/")
    names = plain.split("/")
    if ".." in names:
        return "holds '..'"
    if not is_file_name(path) or len(plain.encode(errors="surrogateescape")) > MAX_PATH_BYTES:
        return "no file can have"
    if not plain.startswith("/") or "" in names[1:] or "." in names:
        return "is not a plain path from the top of the cache"
    if is_within(plain, OWN_FOLDER) or is_unfinished(plain) or not RESERVED_FOLDERS.isdisjoint(names[:-1]):
        return "is no part of a cache"
    return ""


def printable(text: str) -> str:
    """Text that cannot steer a terminal or break an encoder: what does not print is escaped."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def _escape(char: str) -> str:
    undecodable_byte = 0xDC80 <= ord(char) <= 0xDCFF
    return f"\\x{ord(char) - 0xDC00:02x}" if undecodable_byte else repr(char)[1:-1]
