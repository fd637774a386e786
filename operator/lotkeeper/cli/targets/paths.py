"""Turns a PATH argument into a path within the cache.

Paths within a cache look like absolute paths of the machine, so this is where a slip could widen an eviction.
"""

import os
from collections.abc import Iterable

from lotkeeper.cli.options import checked
from lotkeeper.cli.output import note
from lotkeeper.errors import UserError
from lotkeeper.lots.paths import is_within, normalise


def absolute_path(text: str) -> str:
    """Return the normalized path. Refuse a relative one, since there is no local folder to resolve it in."""
    path = checked("PATH", normalise, text)
    if not text.startswith("/"):
        example = "/astro/tmp" if path == "/" else path
        raise UserError(f"PATH: {text!r} is relative; write the path from the top of the cache, such as {example}")
    return path


def path_in_folder(text: str, root: str, sub_path: str, claimed: Iterable[str], *, deletes: bool) -> str:
    """Return the path within the cache that `text` names, for a volume that is mounted at `root`.

    A relative path starts at the working directory. An absolute one starts at the top of the cache, unless it begins
    with `root` and the cache neither has such a folder nor a `claimed` path there. Then it is a path of this machine,
    which is translated, or refused if the verb `deletes`: the cache may have had such a folder until recently.
    """
    top = os.path.realpath(root + "/" + sub_path)
    if not text or "\0" in text or "://" in text:
        return absolute_path(text)
    if not text.startswith("/"):
        return _below(top, text)
    path = absolute_path(text)
    mount = next((each for each in (os.path.abspath(root), os.path.realpath(root)) if is_within(path, each)), "/")
    if mount == "/" or os.path.lexists(top + mount) or any(is_within(claim, mount) for claim in claimed):
        return path
    meant = _below(top, path)
    if deletes:
        raise UserError(f"PATH: {path} begins with --root, but paths start at the top of the cache; write {meant}")
    note(f"note: {path} is {meant} within the cache")
    return meant


def _below(top: str, text: str) -> str:
    """Resolve a path of this machine, without following a symlink at its end, and return the part below `top`."""
    folder, name = os.path.split(text.rstrip("/"))
    try:
        resolved = os.path.normpath(os.path.join(os.path.realpath(folder), name))
    except OSError as error:
        raise UserError(f"PATH: the working directory is unusable ({error.strerror}); write an absolute path") from None
    if not is_within(resolved, top):
        raise UserError(
            f"PATH: {text!r} leads to {resolved}, which is outside the cache at {top}; write the path from the top "
            "of the cache, starting with /"
        )
    return checked("PATH", normalise, "/" + os.path.relpath(resolved, top))
