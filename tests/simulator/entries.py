"""What the oracle knows of entries. `files` is always a volume's files, by path.

An entry is a folder with a marker, a repository of a Hugging Face cache, a wheel of uv's, or a leftover. Its path ends
in a slash. A repository has symlinks to its blobs, and a wheel has hard links of them.
"""

import re

MARKER = ".lotkeeper-entry"
_BY_NAME = re.compile(r"models--.*|wheel-.*|\.lotkeeper-.*\.(removing|fetching|merging)")
_HIDDEN = re.compile(r".*?\.(removing|fetching|merging)/")
_BLOB = re.compile(r".*/(blobs|files-v0)/../[0-9a-f]{64}")


def hidden_folder_of(path):
    """The outermost that a purge or a fetch has made, or None."""
    found = _HIDDEN.match(path)
    return found and found[0]


def is_hidden(path):
    return bool(hidden_folder_of(path))


def is_being_fetched(path):
    return path.endswith(".partial") or ".fetching/" in path or ".merging/" in path


def is_of_a_store(path):
    """Writers leave these to the tools' own events."""
    return is_of_uv(path) or any(part in f"{path}/" for part in ("/models--", "/blobs/", "/.locks/"))


def is_of_uv(path):
    return "/uv/" in f"{path}/"


def uv_cache_of(path):
    return f"{path.rpartition('/uv/')[0]}/uv"


def is_tools_own(path, files):
    """Without its marker and its last entry a folder is no cache any more, and its locks are plain files."""
    if path.endswith("/uv/.lock"):
        return any(name.startswith(f"{uv_cache_of(path)}/archive-v0/") for name in files)
    hub, is_lock, _ = path.partition("/.locks/")
    signs = (f"{hub}/models--", f"{hub}/blobs/.huggingface-shared-blobs")
    return any(name.startswith(signs) for name in files) if is_lock else path.endswith("-shared-blobs")


def entry_of(path, files, is_divided=lambda _: False):
    """The outermost that the path is in, or None."""
    folder = "/"
    for name in path.split("/")[1:-1]:
        folder += f"{name}/"
        is_marked = f"{folder}{MARKER}" in files and not is_divided(folder)
        if is_marked or (_BY_NAME.fullmatch(name) and "/.locks/" not in folder):
            return folder
    return None


def blob_of(path):
    """The blob that the file is, or is the list of links of."""
    blob = path.removesuffix(".refs")
    return blob if _BLOB.fullmatch(blob) else None


def needing(blob, files):
    """The entries with a link to it, in the order in which they are charged."""
    if is_of_uv(blob):
        links = [path for path, file in files.items() if blob in files and file.inode == files[blob].inode]
    else:
        links = [path for path, file in files.items() if file.target == blob and path.endswith("/blobs/etag")]
    entries = {entry_of(path, files) for path in links if path != blob}
    return sorted(entries, key=lambda entry: (is_hidden(entry), entry))


def home_of(path, files, is_divided=lambda _: False):
    """The path that the file counts for."""
    if entry := entry_of(path, files, is_divided):
        return entry
    blob = blob_of(path)
    return next(iter(needing(blob, files)), path) if blob in files else path


def parts_of(entry, files):
    """The files in it, and the blobs that would go with it."""
    inside = [path for path in files if path.startswith(entry)]
    blobs = [path for path in files if blob_of(path) in files and not entry_of(path, files)]
    return inside + [path for path in blobs if needing(blob_of(path), files) == [entry]]


def lock_of(entry):
    if is_of_uv(entry):
        return f"{uv_cache_of(entry)}/.lock"
    hub, _, name = entry.rstrip("/").rpartition("/")
    return f"{hub}/.locks/{name}/download.lock"


def is_busy(path, files):
    """Whether its tool holds the lock for that entry or blob."""
    lock = lock_of(path)
    return lock in files and files[lock].flocked
