"""What keeps a file from a purge, whatever its lot's usage."""

import fnmatch
import re
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple

from lotkeeper.lots.claims import ClaimIndex
from lotkeeper.lots.model import Lot
from lotkeeper.lots.paths import upwards
from lotkeeper.lots.tree import Tree


class Shield(StrEnum):
    YOUNG = "MinAge"
    KEPT = "Keep"
    HELD = "Held"
    DOUBTED = "Grace"


class Hold(NamedTuple):
    """One path of a pin, or a lock."""

    id: int
    path: str
    recursive: bool = True
    strangers: tuple[str, ...] = ()  # lots below its path that are not its author's
    frozen_at: int | None = None  # its lot is above the cap, so it covers no file that changed after this


class Protection:
    def __init__(self, tree: Tree, at: int, keep: Sequence[str], holds: Iterable[Hold], doubts: Iterable[Lot]) -> None:
        self._tree, self._at = tree, at
        self.has_globs = bool(keep)
        self._globs = [(glob, _compile(glob)) for glob in ("lost+found", *keep)]
        self._holds: dict[str, list[Hold]] = {}
        for hold in holds:
            self._holds.setdefault(hold.path, []).append(hold)
        self._doubts = ClaimIndex()
        for lot in doubts:
            self._doubts.add(lot)
        self._has_doubts = any(self._doubts)

    def named_paths(self) -> set[str]:
        """Only at these can a file differ from the others in its folder, globs apart."""
        return {*self._tree.claims, *self._holds, *self._doubts}

    def kept_by(self, path: str) -> str | None:
        for glob, pattern in self._globs:
            if pattern.search(path):
                return glob
        return None

    def doubted_by(self, path: str) -> list[Lot]:
        return list(self._doubts.covering(path)) if self._has_doubts else []

    def holds_on(self, path: str, lot: str) -> list[Hold]:
        """The holds on a file of `lot`. None outlasts that lot's deletion time."""
        if not self._holds or self._tree[lot].is_due(self._at):
            return []
        return [
            hold
            for above in upwards(path)
            for hold in self._holds.get(above, ())
            if (hold.recursive or above == path) and lot not in hold.strangers
        ]


def _compile(glob: str) -> re.Pattern[str]:
    """As in .gitignore, a glob with a slash starts at the root, and a folder's match takes in all below it."""
    body = glob.strip("/")
    start = "^/" if "/" in glob.rstrip("/") and not body.startswith("**/") else "/"
    if not body:
        return re.compile("")
    # `a/**/b` is also `a/b`.
    spellings = {body.removeprefix("**/"), body.removeprefix("**/").replace("/**/", "/")}
    patterns = [fnmatch.translate(spelling + below) for spelling in spellings for below in ("", "/*")]
    return re.compile(f"{start}(?:{'|'.join(patterns)})")
