"""What a parent's children have reserved, over time.

A B-tree of the instants at which the sum changes. Each node remembers the total and the highest running total of the
changes below it, so a reservation and a peak each cost a logarithm of the number of children.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from operator import add, itemgetter, sub

from lotkeeper.lots.model import AXES
from lotkeeper.lots.times import ALWAYS, NEVER

_FANOUT = 16
_MOST_WAITING = 8

# The total on each of the three axes, then the highest running total on each. A flat tuple, since every check of a lot
# adds up dozens of them.
Summary = tuple[int, ...]
_PEAKS = len(AXES)  # where those begin
_NOTHING: Summary = (0,) * 6


def _combine(parts: Sequence[Summary]) -> Summary:
    if len(parts) < 2:
        return parts[0] if parts else _NOTHING
    columns = list(zip(*parts, strict=True))
    peaks = [max(map(add, accumulate(columns[axis], initial=0), columns[_PEAKS + axis])) for axis in AXES]
    return (*map(sum, columns[:_PEAKS]), *peaks)


class _Node:
    """A leaf holds a change for each key. A branch holds a child for each key, which is that child's lower bound."""

    __slots__ = ("changes", "children", "keys", "remembered")

    def __init__(self, keys: list[int], changes: list[Summary], children: "list[_Node]") -> None:
        self.keys = keys
        self.changes = changes
        self.children = children
        self.remembered: Summary | None = None

    def summary(self) -> Summary:
        if self.remembered is None:
            self.remembered = _combine(self.changes or [child.summary() for child in self.children])
        return self.remembered

    def parts(self, low: int, high: int) -> list[Summary]:
        """In order, summaries that cover the instants from `low` up to, but without, `high`."""
        if not self.children:
            return self.changes[bisect_left(self.keys, low) : bisect_left(self.keys, high)]
        first = self._child_for(low) if low > ALWAYS else -1
        last = self._child_for(high)
        if first == last:
            return self.children[first].parts(low, high)
        head = self.children[first].parts(low, high) if first >= 0 else []
        whole = [child.remembered or child.summary() for child in self.children[first + 1 : last]]
        return head + whole + self.children[last].parts(ALWAYS, high)

    def change(self, instant: int, by: Summary) -> None:
        self.remembered = None
        if self.children:
            self._change_child(self._child_for(instant), instant, by)
            return
        index = bisect_left(self.keys, instant)
        if self.keys[index : index + 1] != [instant]:
            self.keys.insert(index, instant)
            self.changes.insert(index, by)
            return
        self.changes[index] = tuple(map(add, self.changes[index], by))
        if not any(self.changes[index]):
            del self.keys[index], self.changes[index]

    def _change_child(self, index: int, instant: int, by: Summary) -> None:
        child = self.children[index]
        child.change(instant, by)
        if len(child.keys) > _FANOUT:
            upper = child.split()
            self.keys.insert(index + 1, upper.keys[0])
            self.children.insert(index + 1, upper)
        elif not child.keys:
            del self.keys[index], self.children[index]

    def _child_for(self, instant: int) -> int:
        return bisect_right(self.keys, instant, 1) - 1

    def split(self) -> "_Node":
        half = _FANOUT // 2
        upper = _Node(self.keys[half:], self.changes[half:], self.children[half:])
        del self.keys[half:], self.changes[half:], self.children[half:]
        return upper

    def __iter__(self) -> Iterator[tuple[int, Summary]]:
        if not self.children:
            yield from zip(self.keys, self.changes, strict=True)
        for child in self.children:
            yield from child


class Timeline:
    """The latest changes wait beside the tree. One that is only tried, and taken back, mostly never reaches it."""

    def __init__(self) -> None:
        self._root = _Node([], [], [])
        self._waiting: dict[int, tuple[int, ...]] = {}

    def reserve(self, start: int, end: int, amounts: Sequence[int]) -> None:
        """Adds `amounts` from `start` until `end`. Negative amounts release."""
        if len(self._waiting) > _MOST_WAITING:
            self._insert_waiting(ALWAYS, NEVER)
        for instant, operation in ((start, add), (end, sub)):
            change = tuple(map(operation, self._waiting.pop(instant, (0, 0, 0)), amounts))
            if any(change):
                self._waiting[instant] = change

    def _insert_waiting(self, first: int, last: int) -> None:
        for instant in [instant for instant in self._waiting if first <= instant <= last]:
            change = self._waiting.pop(instant)
            self._root.change(instant, (*change, *change))
            if len(self._root.keys) > _FANOUT:
                upper = self._root.split()
                self._root = _Node([ALWAYS, upper.keys[0]], [], [self._root, upper])

    def peak(self, start: int, end: int) -> tuple[int, ...]:
        """The most that is reserved at one instant of the window, on each axis."""
        self._insert_waiting(start + 1, end - 1)
        before = [change for instant, change in self._waiting.items() if instant <= start]
        before += self._root.parts(ALWAYS, start + 1)
        rise = _combine(self._root.parts(start + 1, end))
        return tuple(sum(map(itemgetter(axis), before)) + max(rise[_PEAKS + axis], 0) for axis in AXES)

    def busiest(self, axis: int, start: int, end: int) -> tuple[int, int]:
        """The first stretch of the window in which an axis is at its peak."""
        self._insert_waiting(ALWAYS, NEVER)
        peak = self.peak(start, end)[axis]
        level = 0
        since = ALWAYS
        for instant, change in self._root:
            if change[axis]:
                if level == peak and instant > start:
                    return max(since, start), min(instant, end)
                level += change[axis]
                since = instant
        return max(since, start), min(NEVER, end)
