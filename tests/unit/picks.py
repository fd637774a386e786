"""What the planner picks from, without any files."""

from typing import NamedTuple


class File(NamedTuple):
    size: int
    objects: int = 1
    inodes: int = 1
    whole_size: int | None = None
    is_sharing: bool = False
    folder: str = "/"


class Piles:
    def __init__(self, files, waiting=None):
        self.waiting = lambda: waiting or {}
        self._files, self._postponed = {lot: list(pile) for lot, pile in files.items()}, []

    def next_file(self, _, lot):
        return self._files[lot].pop(0) if self._files.get(lot) else None

    def postpone(self, lot, file):
        self._postponed.append((lot, file))

    def hand_back(self, lot, file):
        self._files[lot].insert(0, file)

    def resume(self):
        while self._postponed:
            lot, file = self._postponed.pop()
            self._files[lot].insert(0, file)
