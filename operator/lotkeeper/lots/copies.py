"""What a lot asks of its files' copies."""

from collections.abc import Mapping
from typing import NamedTuple


class LabelTest(NamedTuple):
    key: str
    values: tuple[str, ...] | None  # None for any
    is_wanted: bool

    def passes(self, labels: Mapping[str, str]) -> bool:
        is_found = self.key in labels if self.values is None else labels.get(self.key) in self.values
        return is_found == self.is_wanted


class Copies(NamedTuple):
    least: int | None = 1  # None for one on each of the selected volumes
    further: int = 0  # the most that a popular file gets beyond those
    selector: tuple[LabelTest, ...] = ()
    archive: str = ""  # the name of a volume
    archive_quota: int | None = None
    peers: tuple[str, ...] = ()  # whose files it mirrors

    def selects(self, volume: str, labels: Mapping[str, str]) -> bool:
        return volume != self.archive and all(test.passes(labels) for test in self.selector)


ONE_COPY = Copies()


def size_of_copy(length: int, size: int) -> int:
    """It errs upwards, since another volume may round further, and a copy has no holes."""
    block = 4096
    return max(size, -(-length // block) * block)
