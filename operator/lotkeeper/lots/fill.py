"""How full a volume is, and how much a purge must free."""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from lotkeeper.lots.quantities import round_size

_CLEARLY_LARGER = Fraction(5, 4)

Mark = int | Fraction  # a number of bytes, or a part of the whole


class Disk(NamedTuple):
    """A filesystem's figures as `df` gives them. Blocks reserved for root are in neither."""

    used: int
    free: int
    inodes_used: int
    inodes_free: int


class Need(NamedTuple):
    bytes: int = 0
    inodes: int = 0


@dataclass(frozen=True, slots=True)
class Watermarks:
    high: Mark
    low: Mark | None
    inodes_high: Fraction
    inodes_low: Fraction | None


@dataclass(frozen=True, slots=True)
class Fill:
    used: int
    capacity: int
    high: int
    low: int
    inodes_used: int
    inodes: int
    inodes_high: int
    inodes_low: int
    counts_files: bool  # `used` is the files' bytes, not the filesystem's figure
    doubt: str = ""  # why these figures may not be purged by
    doubt_reason: str = ""

    def pressure(self, incoming: int = 0) -> tuple[bool, bool]:
        """Whether the bytes, and whether the inodes, are at or above their high mark."""
        return self.used + incoming >= self.high, 0 < self.inodes_high <= self.inodes_used

    def to_json(self) -> dict[str, int]:
        sizes = {"usedBytes": self.used, "capacityBytes": self.capacity, "highBytes": self.high, "lowBytes": self.low}
        return sizes | {"usedInodes": self.inodes_used, "inodes": self.inodes, "pressure": any(self.pressure())}

    def need(self, incoming: int = 0, draining: tuple[bool, bool] = (False, False)) -> Need:
        """What a purge must free. What is `draining` goes down to its low mark even from below the high one."""
        of_bytes, of_inodes = (now or still for now, still in zip(self.pressure(incoming), draining, strict=True))
        return Need(
            max(self.used + incoming - self.low, 0) if of_bytes else 0,
            max(self.inodes_used - self.inodes_low, 0) if of_inodes else 0,
        )


def measure(disk: Disk, file_bytes: int, marks: Watermarks, capacity: int | None, claim_size: int | None) -> Fill:
    used, whole, doubt, doubt_reason = disk.used, disk.used + disk.free, "", ""
    shared = claim_size is not None and whole > claim_size * _CLEARLY_LARGER
    if capacity is not None:
        used, whole = file_bytes, capacity
    elif claim_size is not None and shared:
        used, whole = file_bytes, claim_size
        if used > 2 * whole:
            doubt_reason = "CapacityNeeded"
            doubt = (
                f"the files take {round_size(used)}, more than twice the claim's {round_size(whole)}, so that size is "
                "nominal; set spec.volumes.capacity"
            )
    high, low = _levels(marks.high, marks.low, whole)
    if high > whole or low >= high > 0:
        doubt_reason = "WatermarksDoNotFit"
        doubt = (
            f"spec.watermarks come to low {round_size(low)} and high {round_size(high)} of {round_size(whole)}; "
            "make low less than high, and high at most the capacity"
        )
    inodes = disk.inodes_used + disk.inodes_free
    inode_levels = _levels(marks.inodes_high, marks.inodes_low, inodes)
    counts_files = capacity is not None or shared
    return Fill(used, whole, high, low, disk.inodes_used, inodes, *inode_levels, counts_files, doubt, doubt_reason)


def _levels(high: Mark, low: Mark | None, whole: int) -> tuple[int, int]:
    exact_high = high * whole if isinstance(high, Fraction) else high
    exact_low = exact_high * Fraction(8, 9) if low is None else low * whole if isinstance(low, Fraction) else low
    return int(-(-exact_high // 1)), int(exact_low)
