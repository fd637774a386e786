"""May this file go? The one rule for a purge, an eviction, a repair, a fetch that replaces a file, and `why`.

A run asks it to choose its files, and the keeper asks it again, with the lots and holds as they are then, before each
batch. Whether the file's lot has anything to give is the other half of the answer: see `Overages.owes`.
"""

import fnmatch
import re
from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

from lotkeeper.lots.claims import ClaimIndex
from lotkeeper.lots.model import Lot
from lotkeeper.lots.ownership import Caller
from lotkeeper.lots.paths import SNAPSHOT_FOLDERS, parent_of, upwards
from lotkeeper.lots.prefixes import Prefixes
from lotkeeper.lots.times import DAY, format_second
from lotkeeper.lots.tree import Tree

_NEVER_PURGED = frozenset({"lost+found", *SNAPSHOT_FOLDERS})
_MOST_REMEMBERED = 10_000


class ObjectionKind(StrEnum):
    YOUNG = "MinAge"
    KEPT = "Keep"
    HELD = "Held"
    GRACE = "Grace"


class Hold(NamedTuple):
    """One path of a pin, or a lock; or a path that one of those leads to through a symlink."""

    id: int
    path: str
    recursive: bool = True
    strangers: tuple[str, ...] = ()  # lots below its path that are not its author's
    frozen_at: int | None = None  # its lot is above the cap, so it covers no file that changed after this
    author: Caller | None = None  # None where anything may be held


class Place(NamedTuple):
    """What a file's path says about it. It is the same for all the files of a folder that nothing names."""

    lot: str
    holds: list[Hold]
    in_grace: list[Lot]
    kept: str  # why every file there stays


class Objection(NamedTuple):
    kind: ObjectionKind
    detail: str
    hold: Hold | None = None


class Protection:
    """Lots are judged at the time `at`, which people may choose. Files are young until `old_until`, whatever it is."""

    def __init__(
        self,
        tree: Tree,
        *,
        at: int,
        now: int,
        keep: Sequence[str],
        min_age: int,
        holds: Iterable[Hold],
        in_grace: Iterable[Lot],
    ) -> None:
        self.tree = tree
        self.at = at
        self.old_until = now - min_age
        self._now = now
        self._min_age = min_age
        self._globs = [(glob, _compile(glob)) for glob in keep]
        self._holds: dict[str, list[Hold]] = {}
        for hold in holds:
            self._holds.setdefault(hold.path, []).append(hold)
        self._in_grace = ClaimIndex()
        for lot in in_grace:
            self._in_grace.add(lot)
        self.claimed_paths = {*tree.claims, *self._in_grace}
        self.named_paths = self.claimed_paths | self._holds.keys()
        self.prefixes = Prefixes(self.claimed_paths)
        self._places: dict[str, Place] = {}

    def objections(self, path: str, written: int | None, changed: int | None) -> Iterator[Objection]:
        """Every reason why the file must stay. Its times, in milliseconds, are None where they cannot be seen."""
        place = self.place_of(path)
        for hold in place.holds:
            if hold.frozen_at is None or (hold.frozen_at and (changed is None or changed <= hold.frozen_at)):
                yield Objection(ObjectionKind.HELD, "it is pinned or locked", hold)
        if kept := place.kept or self._matching_glob(path):
            yield Objection(ObjectionKind.KEPT, kept)
        last_write = changed if written is not None and self._is_forged(written) else written
        if last_write is not None and last_write > self.old_until:
            until = format_second(last_write + self._min_age)
            yield Objection(ObjectionKind.YOUNG, f"it counts as being written until {until}")
        if place.in_grace:
            yield Objection(
                ObjectionKind.GRACE, f"the Lot {place.in_grace[0].name} was just deleted, or is not accepted yet"
            )

    def objection(self, path: str, written: int, changed: int) -> Objection | None:
        return next(self.objections(path, written, changed), None)

    def objects_to_none(self, place: Place, last_written: int) -> bool:
        """A short cut for many files of one place, of which none was written after `last_written`."""
        return not (place.holds or place.in_grace or place.kept or self._globs) and last_written <= self.old_until

    def is_young(self, written: int, changed: int) -> bool:
        return (changed if self._is_forged(written) else written) > self.old_until

    def _is_forged(self, written: int) -> bool:
        """A date far ahead would keep a file for ever. Then the change time counts, which cannot be set."""
        return written > self._now + DAY

    def place_of(self, path: str) -> Place:
        key = self.prefixes.stand_in(path, self.named_paths)
        if key not in self._places:
            if len(self._places) == _MOST_REMEMBERED:
                self._places.clear()
            lot = self.tree.holder(key, self.at, until_emptied=True)
            in_grace = list(self._in_grace.covering(key))
            self._places[key] = Place(lot, self._holds_on(key, lot), in_grace, _never_purged(parent_of(key)))
        return self._places[key]

    def keeps_folder(self, folder: str) -> bool:
        """Whether it stays even when it is empty."""
        return folder in self.named_paths or bool(_never_purged(folder) or self._matching_glob(folder))

    def _matching_glob(self, path: str) -> str:
        for glob, pattern in self._globs:
            if pattern.search(path):
                return f"it matches {glob} in purge.keep"
        return ""

    def _holds_on(self, path: str, lot: str) -> list[Hold]:
        """None outlasts the lot's deletion time."""
        if not self._holds or self.tree[lot].is_due(self.at):
            return []
        return [
            hold
            for above in upwards(path)
            for hold in self._holds.get(above, ())
            if (hold.recursive or above == path) and lot not in hold.strangers
        ]


def _never_purged(folder: str) -> str:
    names = _NEVER_PURGED.intersection(folder.split("/"))
    return f"nothing in a folder named {min(names)} is ever deleted" if names else ""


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
