"""May this file go? The one rule for a purge, an eviction, a repair, a fetch that replaces a file, and `why`.

A run asks it to choose its files, and the keeper asks it again, with the lots and holds as they are then, before each
batch. Whether the file's lot has anything to give is the other half of the answer: see `Overages.owes`.

An entry is asked about as one file: by its path, the last time that any of its files was written, and the earliest
time at which one changed. What protects a path in it protects all of it.
"""

import fnmatch
import posixpath
import re
from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from itertools import takewhile
from typing import NamedTuple

from sortedcontainers import SortedList

from lotkeeper.lots.claims import ClaimIndex
from lotkeeper.lots.model import Lot
from lotkeeper.lots.ownership import Caller
from lotkeeper.lots.paths import RESERVED_FOLDERS, is_entry_folder, parent_of, printable, upwards
from lotkeeper.lots.prefixes import Prefixes, spell
from lotkeeper.lots.times import DAY, format_second
from lotkeeper.lots.tree import Tree

_MOST_REMEMBERED = 10_000


class ObjectionKind(StrEnum):
    YOUNG = "MinAge"
    KEPT = "Keep"
    HELD = "Held"
    GRACE = "Grace"
    ENTRY = "Entry"  # it can go only with an entry that has to stay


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
    stranger: str = ""  # for an entry: a claim inside it, of a lot that must not lose files with it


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
        asked_at: int = 0,
    ) -> None:
        """`asked_at` is for an eviction that is taken up again, and must leave what has come since."""
        self.tree = tree
        self.at = at
        self.old_until = now - min_age
        self._now = now
        self._min_age = min_age
        self._asked_at = asked_at
        self._globs = [(glob, compile_glob(glob)) for glob in keep]
        self._holds: dict[str, list[Hold]] = {}
        for hold in holds:
            self._holds.setdefault(hold.path, []).append(hold)
        self._held_paths = SortedList(self._holds)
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
        if place.stranger:
            yield Objection(ObjectionKind.ENTRY, place.stranger)
        if kept := place.kept or self._matching_glob(path):
            yield Objection(ObjectionKind.KEPT, kept)
        last_write = changed if written is not None and self.is_forged(written) else written
        if last_write is not None and last_write > self.old_until:
            until = format_second(last_write + self._min_age)
            yield Objection(ObjectionKind.YOUNG, f"it counts as being written until {until}")
        if self.is_newer_than_eviction(changed):
            yield Objection(ObjectionKind.YOUNG, "it has changed since the eviction was asked for")
        if place.in_grace:
            yield Objection(
                ObjectionKind.GRACE, f"the Lot {place.in_grace[0].name} was just deleted, or is not accepted yet"
            )

    def objection(self, path: str, written: int, changed: int) -> Objection | None:
        return next(self.objections(path, written, changed), None)

    def objects_to_none(self, place: Place, last_written: int) -> bool:
        """A short cut for many files of one place, of which none was written after `last_written`."""
        may_object = place.holds or place.in_grace or place.kept or self._globs or self._asked_at
        return not may_object and last_written <= self.old_until

    def is_young(self, written: int, changed: int) -> bool:
        return (changed if self.is_forged(written) else written) > self.old_until

    def is_newer_than_eviction(self, changed: int | None) -> bool:
        return bool(self._asked_at) and (changed is None or changed > self._asked_at)

    def is_forged(self, written: int) -> bool:
        """A date far ahead would keep a file for ever. Then the change time counts, which cannot be set."""
        return written > self._now + DAY

    def place_of(self, path: str) -> Place:
        key = path if path[-1] == "/" else self.prefixes.stand_in(path, self.named_paths)
        if key not in self._places:
            if len(self._places) == _MOST_REMEMBERED:
                self._places.clear()
            self._places[key] = self._place_of_entry(key) if is_entry_folder(key) else self._place_of_file(key)
        return self._places[key]

    def _place_of_file(self, path: str) -> Place:
        lot = self.tree.holder(path, self.at, until_emptied=True)
        in_grace = list(self._in_grace.covering(path))
        return Place(lot, self._holds_on(path, lot), in_grace, _never_purged(parent_of(path)))

    def _place_of_entry(self, entry: str) -> Place:
        """Charge an entry to the lot of its folder, and note a claim inside it that keeps it from going whole."""
        lot, holds, in_grace, kept, _ = self._place_of_file(entry + "\0")
        folder = entry.removesuffix("/")
        if self._holds and not self.tree[lot].is_due(self.at):
            inside = takewhile(lambda path: path.startswith(entry), self._held_paths.irange(entry))
            holds = holds + [hold for path in inside for hold in self._holds[path]]
            holds += [hold for hold in self._holds.get(folder, ()) if not hold.recursive]
        in_grace = in_grace + [other for other, claim in self._in_grace.below(folder) if not claim.exclude]
        # A stray marker must cost no lot its guarantee, nor a lot of another tree any of its files.
        for other, path in self._claims_inside(entry, lot):
            if self._has_guarantee(other) or set(self.tree.lineage(other)).isdisjoint(self.tree.lineage(lot)):
                stranger = f"the lot {other} claims {printable(spell(path)[:200])} inside it"
                return Place(lot, holds, in_grace, kept, stranger)
        return Place(lot, holds, in_grace, kept)

    def _has_guarantee(self, name: str) -> bool:
        return self.tree[name].quota.dedicated != 0 and self.tree[name].is_active(self.at)

    def divides(self, folder: str) -> str:
        """Return a lot with a guarantee to which the folder's own lot has given a part of it, or an empty string.

        Such a folder is no entry, whatever marks it. If it stayed whole, the marker would shield every overage in it.
        """
        if folder not in self.claimed_paths or folder == "/":
            return ""
        own = self._place_of_file(f"{folder}/\0").lot
        inside = (name for name, _ in self._claims_inside(f"{folder}/", own) if self._has_guarantee(name))
        return next((name for name in inside if own in self.tree.lineage(name)), "")

    def claims_inside(self, entry: str) -> Iterator[tuple[str, str]]:
        """The lots, other than the entry's own, that would have files in it, and by which paths."""
        return self._claims_inside(entry, self.place_of(entry).lot)

    def _claims_inside(self, entry: str, own: str) -> Iterator[tuple[str, str]]:
        for lot, claim in self.tree.claims.below(entry.removesuffix("/") or "/"):
            if lot.name != own and lot.name == self.tree.holder(claim.path, self.at, until_emptied=True):
                yield lot.name, claim.path

    def why_kept(self, paths: Iterable[str]) -> str:
        """For the files of one folder in an entry, whose names the keeper is not told. Empty if nothing keeps any."""
        for path in paths if self._globs else ():
            if kept := self._matching_glob(path):
                return f"{printable(path[:200])} is in it, and {kept}"
        return ""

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
    top = folder.split("/", 2)[1]
    return f"/{top} belongs to the filesystem, and nothing in it is ever deleted" if top in RESERVED_FOLDERS else ""


def glob_body(glob: str) -> str:
    """Return the glob without slashes at its ends, and with `.`, `..` and repeated slashes resolved."""
    return posixpath.normpath("/" + glob.strip("/"))[1:]


def compile_glob(glob: str) -> re.Pattern[str]:
    """As in .gitignore, a glob with a slash starts at the root, and a folder's match takes in all below it."""
    body = glob_body(glob)
    start = "^/" if "/" in glob.rstrip("/") and not body.startswith("**/") else "/"
    if not body:
        return re.compile("")
    # `a/**/b` is also `a/b`.
    spellings = {body.removeprefix("**/"), body.removeprefix("**/").replace("/**/", "/")}
    patterns = [fnmatch.translate(spelling + below) for spelling in spellings for below in ("", "/*")]
    return re.compile(f"{start}(?:{'|'.join(patterns)})")
