"""Which of two copies of a file descends from the other.

Clocks differ between volumes, and anyone can set a file's date. So a version lists, for each volume, the last write
that was seen there on the way to it: a version vector.
"""

from typing import NamedTuple


class Version(NamedTuple):
    date: int  # of the content. A copy in a bucket bears another
    writes: dict[int, int]  # by the volume's id: the revision of its inventory that first had the write

    @staticmethod
    def parse(text: str) -> "Version":
        date, *writes = text.split()
        return Version(int(date), {int(volume): int(n) for volume, _, n in (write.partition(":") for write in writes)})

    def __str__(self) -> str:
        return " ".join([str(self.date), *(f"{volume}:{n}" for volume, n in sorted(self.writes.items()))])

    def includes(self, other: "Version") -> bool:
        """Whether it is the other, or descends from it."""
        return all(self.writes.get(volume, -1) >= revision for volume, revision in other.writes.items())

    def supersedes(self, other: "Version") -> bool:
        """Not with an earlier date, as when a backup was restored, nor with the same, as when a file was cut short."""
        return self.date > other.date and self.includes(other)

    def joined(self, other: "Version") -> "Version":
        volumes = self.writes.keys() | other.writes.keys()
        writes = {volume: max(self.writes.get(volume, 0), other.writes.get(volume, 0)) for volume in volumes}
        return Version(max(self.date, other.date), writes)

    def rewritten(self, volume: int, revision: int, date: int) -> "Version":
        return Version(date, self.writes | {volume: revision})
