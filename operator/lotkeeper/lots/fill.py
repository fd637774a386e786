"""How full a volume is, and how much a purge must free."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from lotkeeper.lots.quantities import LARGEST, round_size

_CLEARLY_LARGER = Fraction(5, 4)

Mark = int | Fraction  # a number of bytes, or a part of the whole


class Disk(NamedTuple):
    """A filesystem's figures as `df` gives them. Blocks reserved for root are in neither."""

    used: int
    free: int
    inodes_used: int
    inodes_free: int
    inodes_foreign: int = 0  # of those in use, the ones that are not the cache's
    unreleased: int = 0  # of the bytes in use, those that Lotkeeper has freed and that `df` still shows
    inodes_unreleased: int = 0
    foreign: int = 0  # Of the bytes in use, those that are not in the cache's files.

    def beside(self, file_bytes: int, inodes: int) -> "Disk":
        """Return the same figures, with the part of each that a cache of this size does not account for."""
        return self._replace(foreign=max(self.used - file_bytes, 0), inodes_foreign=max(self.inodes_used - inodes, 0))

    def after_report(self, reported: "Disk") -> "Disk":
        """New figures without a count of the files. Any growth may be the cache's, and any fall a release."""
        return reported._replace(
            foreign=min(self.foreign, reported.used),
            inodes_foreign=min(self.inodes_foreign, reported.inodes_used),
            unreleased=_still_unreleased(self.unreleased, 0, self.used - reported.used),
            inodes_unreleased=_still_unreleased(self.inodes_unreleased, 0, self.inodes_used - reported.inodes_used),
        )


class Need(NamedTuple):
    bytes: int = 0
    inodes: int = 0

    def __str__(self) -> str:
        amounts = {round_size(self.bytes): self.bytes, f"{self.inodes} inodes": self.inodes}
        return " and ".join(text for text, amount in amounts.items() if amount)


class Pressure(NamedTuple):
    """Whether a volume's bytes, and whether its inodes, are to go down to their low mark."""

    bytes: bool = False
    inodes: bool = False

    def either(self, other: "Pressure") -> "Pressure":
        return Pressure(self.bytes or other.bytes, self.inodes or other.inodes)


NO_PRESSURE = Pressure()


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
    unreleased: Need  # the part of `used` and `inodes_used` that was freed already, and is not freed again
    owns_inodes: bool  # the cache holds most of those in use. Otherwise it would pay for its neighbours
    foreign: int = 0  # The part of `used` that is neither the cache's nor unreleased.
    problem: str = ""  # why these figures may not be purged by
    problem_reason: str = ""

    def pressure(self, incoming: int = 0) -> Pressure:
        """What calls for a purge."""
        used = self.used - self.unreleased.bytes
        inodes_used = self.inodes_used - self.unreleased.inodes
        return Pressure(
            used + incoming >= self.high and not self._would_pay_for_others(incoming),
            self.owns_inodes and 0 < self.inodes_high <= inodes_used,
        )

    def _would_pay_for_others(self, incoming: int = 0) -> bool:
        """Return whether others use more than the cache does, and the low mark would cost it most of its files."""
        used = self.used - self.unreleased.bytes
        own = used - self.foreign
        return self.foreign > own + incoming and 2 * (used + incoming - self.low) > own

    def at_high_mark(self) -> Pressure:
        """Return which figures are at their high mark, also where a purge would not help."""
        return replace(self, unreleased=Need(), foreign=0).pressure()

    @property
    def awaits_release(self) -> bool:
        """Whether it looks full only because freed space has not shown."""
        return self.at_high_mark() != replace(self, foreign=0).pressure()

    @property
    def is_crowded_by_others(self) -> bool:
        """Whether it is at its high mark through files that are not the cache's, so that no purge starts."""
        return self.used - self.unreleased.bytes >= self.high and self._would_pay_for_others()

    def crowding(self) -> str:
        """Return why no bytes are freed on a filesystem that others have filled."""
        own = round_size(self.used - self.unreleased.bytes - self.foreign)
        return (
            f"{round_size(self.foreign)} of the filesystem are not in the cache's files, which take only {own}, so "
            "nothing is purged; set spec.volumes.capacity to the space that the cache may use"
        )

    @property
    def has_crowded_neighbours(self) -> bool:
        return not self.owns_inodes and 0 < self.inodes_high <= self.inodes_used - self.unreleased.inodes

    @property
    def slack(self) -> Need:
        """The way from the high marks down to the low ones."""
        return Need(self.high - self.low, self.inodes_high - self.inodes_low)

    def room_below(self, marks: Need) -> Need:
        """What may be added to it. Negative where it is above them."""
        has_inodes = self.inodes_high > 0
        return Need(marks.bytes - self.used, marks.inodes - self.inodes_used if has_inodes else LARGEST)

    def remark(self) -> str:
        """Why nothing is purged although the filesystem is at a high mark. Empty otherwise."""
        if self.awaits_release:
            return (
                f"{self.unreleased} that purges freed have not shown in df, and are not freed again for now; "
                "look for snapshots, clones and open files, or set spec.volumes.capacity"
            )
        if self.is_crowded_by_others:
            return self.crowding()
        if self.has_crowded_neighbours:
            return "the filesystem is short of inodes, but most are not the cache's, so no purge starts for them"
        return ""

    def need(self, incoming: int = 0, draining: Pressure = NO_PRESSURE) -> Need:
        """What a purge must free. What is `draining` goes down to its low mark even from below the high one."""
        pressure = self.pressure(incoming).either(draining)
        size = self.used - self.unreleased.bytes + incoming - self.low
        inodes = self.inodes_used - self.unreleased.inodes - self.inodes_low
        return Need(
            max(size, 0) if pressure.bytes and not self._would_pay_for_others(incoming) else 0,
            max(inodes, 0) if pressure.inodes and self.owns_inodes else 0,
        )


def with_unreleased(before: Disk, disk: Disk, bytes_gone: int, *, after_deleting: bool) -> Disk:
    """`disk`, with what was freed since `before` and has not shown. `bytes_gone` is how far the files' bytes fell."""
    inodes_gone = (before.inodes_used - before.inodes_foreign) - (disk.inodes_used - disk.inodes_foreign)
    if not after_deleting:  # what others removed may only have moved out of the cache
        bytes_gone = min(bytes_gone, 0)
        inodes_gone = min(inodes_gone, 0)
    shown = before.used - disk.used
    inodes_shown = before.inodes_used - disk.inodes_used
    return disk._replace(
        unreleased=_still_unreleased(before.unreleased, bytes_gone, shown),
        inodes_unreleased=_still_unreleased(before.inodes_unreleased, inodes_gone, inodes_shown),
    )


def _still_unreleased(unreleased: int, gone: int, shown: int) -> int:
    """New files, which make `gone` negative, lessen it as far as `df` did not rise with them."""
    return max(min(unreleased + gone - shown, unreleased + max(gone, 0)), 0)


def measure(disk: Disk, file_bytes: int, marks: Watermarks, capacity: int | None, claim_size: int | None) -> Fill:
    used = disk.used
    whole = disk.used + disk.free
    problem = ""
    problem_reason = ""
    shared = claim_size is not None and whole > claim_size * _CLEARLY_LARGER
    if capacity is not None:
        used = file_bytes
        whole = capacity
    elif claim_size is not None and shared:
        used = file_bytes
        whole = claim_size
        if used > 2 * whole:
            problem_reason = "CapacityNeeded"
            problem = (
                f"the files take {round_size(used)}, more than twice the claim's {round_size(whole)}, so that size is "
                "nominal; set spec.volumes.capacity"
            )
    high, low = _levels(marks.high, marks.low, whole)
    if high > whole or low >= high > 0:
        problem_reason = "WatermarksDoNotFit"
        problem = (
            f"spec.watermarks come to low {round_size(low)} and high {round_size(high)} of {round_size(whole)}; "
            "make low less than high, and high at most the capacity"
        )
    counts_files = capacity is not None or shared
    # CephFS has -1 free inodes, and btrfs none in all: both make them as they are needed.
    inodes_used, inodes = (disk.inodes_used, disk.inodes_used + disk.inodes_free) if disk.inodes_free >= 0 else (0, 0)
    inodes_high, inodes_low = _levels(marks.inodes_high, marks.inodes_low, inodes)
    # What lies below a low mark was never asked for, and must not put off the next purge.
    unreleased = Need(
        0 if counts_files else max(min(disk.unreleased, used - low), 0),
        max(min(disk.inodes_unreleased, inodes_used - inodes_low), 0),
    )
    owns_inodes = 2 * (inodes_used - disk.inodes_foreign) > inodes_used - disk.inodes_unreleased
    return Fill(
        used=used,
        capacity=whole,
        high=high,
        low=low,
        inodes_used=inodes_used,
        inodes=inodes,
        inodes_high=inodes_high,
        inodes_low=inodes_low,
        counts_files=counts_files,
        unreleased=unreleased,
        owns_inodes=owns_inodes,
        foreign=0 if counts_files else max(disk.foreign - unreleased.bytes, 0),
        problem=problem,
        problem_reason=problem_reason,
    )


def _levels(high: Mark, low: Mark | None, whole: int) -> tuple[int, int]:
    def exact(mark: Mark) -> Mark:
        return mark * whole if isinstance(mark, Fraction) else mark

    exact_low = exact(high) * Fraction(8, 9) if low is None else exact(low)
    return math.ceil(exact(high)), math.floor(exact_low)
