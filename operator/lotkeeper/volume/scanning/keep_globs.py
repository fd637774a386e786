"""Notes during the walk which globs of purge.keep match a file, so that no second walk has to look for them."""

import glob
import re
from collections.abc import Sequence

from lotkeeper.lots.paths import join
from lotkeeper.lots.protection import compile_glob, glob_body
from lotkeeper.volume.walk import Listing

_WILDCARD = re.compile(r"[*?/]|\[.*\]")


def literal_path(pattern: str) -> str | None:
    """Return the one path that a glob names, or None if it has a wildcard or matches a name in any folder."""
    body = glob_body(pattern)
    path = "/" + re.sub(r"\[([*?[])\]", r"\1", body)
    is_anchored = "/" in pattern.rstrip("/")
    return path if is_anchored and glob.escape(path) == "/" + body else None


class KeepGlobs:
    """Tries each glob on the listings of a walk, until it has matched once. A literal path needs only a stat."""

    def __init__(self, patterns: Sequence[str], matched: set[str]) -> None:
        self._matched = matched
        self._pending = {
            pattern: (max(_WILDCARD.split(glob_body(pattern)), key=len), compile_glob(pattern))
            for pattern in patterns
            if literal_path(pattern) is None
        }

    def note(self, listing: Listing) -> None:
        """Add the globs that match one of the listing's files to the set of matched ones."""
        if not self._pending:
            return
        folder = listing.folder.path
        # Searching all the names at once for a glob's longest literal part rules out most folders cheaply.
        text = "/".join([folder, *listing.names])
        for pattern, (literal, compiled) in list(self._pending.items()):
            if literal in text and any(compiled.search(join(folder, name)) for name in listing.names):
                self._matched.add(pattern)
                del self._pending[pattern]
