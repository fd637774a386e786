"""The types of those JSON columns that have no type elsewhere."""

from dataclasses import dataclass
from typing import NamedTuple

from lotkeeper.lots.usage import Tally


class Backoff(NamedTuple):
    failures: int = 0  # in a row
    last_at: int = 0


@dataclass(frozen=True)
class AuthorRights:
    groups: tuple[str, ...] = ()
    administrator: bool = False


class Levels(NamedTuple):
    """The figures of a `Tally` that a report replaces. None leaves one as it is."""

    bytes: int | None = None
    objects: int | None = None
    bytes_being_written: int | None = None
    objects_being_written: int | None = None


class ReportedDisk(NamedTuple):
    used: int
    free: int
    inodes_used: int
    inodes_free: int


@dataclass(frozen=True)
class MergedReport:
    changes: dict[str, Tally]  # by lot
    levels: dict[str, Levels]
    used: int | None  # the fill, as the watermarks mean it
    disk: ReportedDisk | None
