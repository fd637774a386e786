"""What a volume is certain to hold, kept by path so that it can be shared out among the lots of any tree.

Lots come and go while a volume is walked and purged, and a guarantee may be lifted only on bytes that are certain to
be the lot's now. So a count keeps a part for each path that a lot claimed, and for each file or folder that weighs a
thousandth of the volume. The rest is added to the part above. When a new lot claims a path within a part, that part
loses the most that one name in it can weigh.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from lotkeeper.lots.paths import is_within, join, parent_of, upwards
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

    def without_its_heaviest(self) -> "Weight":
        return self.minus(self.most_bytes, self.most_objects)


_WEIGHTLESS = Weight()


class Part(NamedTuple):
    """What is at a path, apart from what other parts have."""

    file: Weight = _WEIGHTLESS  # the path itself, if it is a file
    inside: Weight = _WEIGHTLESS  # the files directly in it
    below: Weight = _WEIGHTLESS  # the files in its subfolders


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
        """A file is gone."""
        if not self.parts:
            return
        above = self._nearest(path)
        file, inside, below = self.parts[above]
        if above == path:
            file = file.minus(size, objects)
        elif above == parent_of(path):
            inside = inside.minus(size, objects)
        else:
            below = below.minus(size, objects)
        self.parts[above] = Part(file, inside, below)

    def by_lot(self, protection: Protection) -> dict[str, Tally]:
        """The least that each lot has. What is within grace may turn out to be another's, and counts for none."""
        if not self.parts:
            return {}
        parts = dict(self.parts)
        for path in protection.claimed_paths - parts.keys():
            above = self._nearest(path)
            file, inside, below = parts[above]
            inside = inside.without_its_heaviest() if above == parent_of(path) else inside
            parts[above] = Part(file, inside, below.without_its_heaviest())
        tallies: dict[str, Tally] = {}
        for path, part in parts.items():
            examples = (path, join(path, _ANY_NAME), join(join(path, _ANY_NAME), _ANY_NAME))
            for example, weight in zip(examples, part, strict=True):
                if weight.bytes or weight.objects:
                    place = protection.place_of(example)
                    if not place.in_grace:
                        tallies[place.lot] = tallies.get(place.lot, EMPTY).plus(Tally(weight.bytes, weight.objects))
        return tallies

    def _nearest(self, path: str) -> str:
        return next(above for above in upwards(path) if above in self.parts)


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
    """`found` is in tree order, and has by name each file that is claimed. `whole` is about what it adds up to."""
    parts = dict.fromkeys(("/", *claimed_paths), Part())
    way = [_Unfinished("/")]  # from the top to the folder that is being added up

    def needs_a_part(path: str, size: int, objects: int) -> bool:
        return path in parts or size > whole.bytes // FINENESS or objects > whole.objects // FINENESS + 1

    def leave_folder() -> None:
        left = way.pop()
        size, objects, *_ = left.inside.plus(left.below)
        if needs_a_part(left.folder, size, objects):
            parts[left.folder] = Part(inside=left.inside, below=left.below)
        else:
            way[-1].below = way[-1].below.plus(Weight(size, objects, size, objects))

    for folder, name, weight in found:
        while not is_within(folder, way[-1].folder):
            leave_folder()
        for segment in filter(None, folder[len(way[-1].folder) :].split("/")):
            way.append(_Unfinished(join(way[-1].folder, segment)))
        if name and needs_a_part(join(folder, name), weight.bytes, weight.objects):
            parts[join(folder, name)] = Part(file=weight)
        else:
            way[-1].inside = way[-1].inside.plus(weight)
    while way:
        leave_folder()
    return Count(parts)
