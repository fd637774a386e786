"""Turns keys into paths, and back.

A key may have segments that no path can have: empty ones, `.` and `..`, and ones with a NUL. Each is marked with a byte
that is never in UTF-8. So the path stays below the folders that the key starts with, and stands for no other key.
"""

_MARK = "\udcff"
_NUL = "\udcfe"
_ODD_SEGMENTS = ("", ".", "..")
_MOST_KEY_BYTES = 1024


def path_of(key: str) -> str:
    path = f"/{key}"
    if "//" in path or "/." in path or "\0" in path or path[-1] == "/":
        segments = (_MARK + each if each in _ODD_SEGMENTS else each.replace("\0", _NUL) for each in key.split("/"))
        return "/" + "/".join(segments)
    return path


def key_of(path: str) -> str | None:
    """None if no key has that path."""
    key = path[1:].replace(_MARK, "").replace(_NUL, "\0")
    return key if _is_utf8(key) and path_of(key) == path else None


def prefix_of(folder: str) -> str | None:
    key = "" if folder == "/" else key_of(folder)
    return key if key is None or folder == "/" else f"{key}/"


def why_not_written(path: str, prefix: str) -> str:
    """Why no object is made for the path. Servers differ in what they do with odd keys, so it might land elsewhere."""
    if not _is_utf8(path):
        return "its name is not UTF-8, as a key has to be"
    if "\\" in path:
        return "its name has a backslash, which some S3 servers turn into a slash"
    if len((prefix + path[1:]).encode()) > _MOST_KEY_BYTES:
        return f"its key would be longer than {_MOST_KEY_BYTES} bytes"
    return ""


def _is_utf8(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True
