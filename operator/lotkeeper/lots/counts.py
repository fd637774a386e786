"""What a volume is certain to hold, kept by path so that it can be shared out among the lots of any tree.

Lots come and go while a volume is walked and purged, and a guarantee may be lifted only on bytes that are certain to
be the lot's now. So a count keeps a part for each path that a lot claimed, and for each file or folder that weighs a
thousandth of the volume. The rest is added to the part above. When a new lot claims a path within a part, that part
loses the most that one name in it can weigh; and all that it has in that folder, if the claim is a prefix.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from operator import add
from typing import NamedTuple

from lotkeeper.lots.paths import is_within, join, parent_of, upwards
from lotkeeper.lots.prefixes import Prefixes, is_prefix, names
from lotkeeper.lots.protection import Protection
from lotkeeper.lots.usage import EMPTY, Tally

FINENESS = 1000

_ANY_NAME = "\0"


class Weight(NamedTuple):
    bytes: int = 0
    objects: int = 0
    most_bytes: int = 0  # of any one name in it
    most_objects: int = 0

    def plus(self, other: "Weight") -> "Weight":
        return Weight(
            self.bytes + other.bytes,
            self.objects + other.objects,
            max(self.most_bytes, other.most_bytes),
            max(self.most_objects, other.most_objects),
        )

    def minus(self, size: int, objects: int) -> "Weight":
        return Weight(max(self.bytes - size, 0), max(self.objects - objects, 0), self.most_bytes, self.most_objects)

    def as_one_name(self) -> "Weight":
        return Weight(self.bytes, self.objects, self.bytes, self.objects)

    def without_its_heaviest(self) -> "Weight":
        return self.minus(self.most_bytes, self.most_objects)


_WEIGHTLESS = Weight()


class Part(NamedTuple):
    """What is at a path, apart from what other parts have."""

    file: Weight = _WEIGHTLESS  # the path itself, if it is a file
    inside: Weight = _WEIGHTLESS  # the files directly in it
    below: Weight = _WEIGHTLESS  # the files in its subfolders

    def without_a_claim(self, own: str, claim: str) -> "Part":
        """The least that is left of the part at `own` when something in it is claimed."""
        file, inside, below = self
        if names(own, claim):  # a prefix loses one of its names, or any number to a longer prefix
            return Part() if is_prefix(claim) else Part(*map(Weight.without_its_heaviest, self))
        if not names(own, parent_of(claim)):
            return Part(file, inside, below.without_its_heaviest())
        return Part(file) if is_prefix(claim) else Part(file, *map(Weight.without_its_heaviest, (inside, below)))


class Found(NamedTuple):
    """A file by its name, or without a name some of the files of a folder."""

    folder: str
    name: str
    weight: Weight


@dataclass
class Count:
    parts: dict[str, Part] = field(default_factory=dict)

    @property
    def bytes(self) -> int:
        return sum(weight.bytes for part in self.parts.values() for weight in part)

    def remove(self, path: str, size: int, objects: int) -> None:
        """A file or an entry is gone."""
        self._change(path, lambda weight: weight.minus(size, objects))

    def add(self, path: str, size: int, objects: int) -> None:
        """An entry has got these from another."""
        self._change(path, lambda weight: Weight(*map(add, weight, (size, objects, size, objects))))

    def _change(self, path: str, changed: Callable[[Weight], Weight]) -> None:
        if not self.parts:
            return
        above = self._nearest(path)
        file, inside, below = self.parts[above]
        if names(above, path):
            file = changed(file)
        elif names(above, parent_of(path)):
            inside = changed(inside)
        else:
            below = changed(below)
        self.parts[above] = Part(file, inside, below)

    def by_lot(self, protection: Protection) -> dict[str, Tally]:
        """The least that each lot has. What is within grace may turn out to be another's, and counts for none."""
        if not self.parts:
            return {}
        parts = dict(self.parts)
        for path in protection.claimed_paths - parts.keys():
            above = self._nearest(path)
            parts[above] = parts[above].without_a_claim(above, path)
        tallies: dict[str, Tally] = {}
        for path, part in parts.items():
            examples = (path, join(path, _ANY_NAME), join(join(path, _ANY_NAME), _ANY_NAME))
            for example, weight in zip(examples, part, strict=True):
                if weight.bytes or weight.objects:
                    place = protection.place_of(example)
                    if not place.in_grace:
                        tallies[place.lot] = tallies.get(place.lot, EMPTY).plus(Tally(weight.bytes, weight.objects))
        return tallies

    @cached_property
    def _prefixes(self) -> Prefixes:
        return Prefixes(self.parts)

    def _nearest(self, path: str) -> str:
        way = self._prefixes.above(path) if self._prefixes.folders else upwards(path)
        return next(filter(self.parts.__contains__, way))


def in_tree_order(folder: str) -> str:
    """A key by which each folder sorts just before all that is below it."""
    return folder.replace("/", "\0")


@dataclass(slots=True)
class _Unfinished:
    """A folder that is being added up."""

    folder: str
    inside: Weight = _WEIGHTLESS
    below: Weight = _WEIGHTLESS


def count_up(found: Iterable[Found], claimed_paths: Iterable[str], whole: Tally) -> Count:
    """`found` is in tree order, and names each file that is claimed, or its prefix. `whole` is about its sum."""
    parts = dict.fromkeys(("/", *claimed_paths), Part())
    prefixes = Prefixes(parts)
    way = [_Unfinished("/")]  # from the top to the folder that is being added up

    def needs_a_part(path: str, weight: Weight) -> bool:
        return path in parts or weight.bytes > whole.bytes // FINENESS or weight.objects > whole.objects // FINENESS + 1

    def add_to(key: str, part: Part) -> None:
        parts[key] = Part(*map(Weight.plus, parts.get(key, Part()), part))

    def leave_folder() -> None:
        left = way.pop()
        whole_folder = left.inside.plus(left.below).as_one_name()
        if needs_a_part(left.folder, whole_folder):
            add_to(left.folder, Part(inside=left.inside, below=left.below))
        elif keys := prefixes.of(left.folder):
            add_to(keys[0], Part(inside=left.inside.as_one_name(), below=left.below.as_one_name()))
        else:
            way[-1].below = way[-1].below.plus(whole_folder)

    for folder, name, weight in found:
        while not is_within(folder, way[-1].folder):
            leave_folder()
        for segment in filter(None, folder[len(way[-1].folder) :].split("/")):
            way.append(_Unfinished(join(way[-1].folder, segment)))
        if name and needs_a_part(join(folder, name), weight):
            add_to(join(folder, name), Part(file=weight))
        elif name and (keys := prefixes.of(join(folder, name))):
            add_to(keys[0], Part(file=weight))
        else:
            way[-1].inside = way[-1].inside.plus(weight)
    while way:
        leave_folder()
    return Count(parts)
