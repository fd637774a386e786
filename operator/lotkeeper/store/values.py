"""The types of those JSON columns that have no type elsewhere."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from lotkeeper.jsontypes import Json
from lotkeeper.lots.usage import Tally


class Trigger(StrEnum):
    SCHEDULE = "Schedule"
    PRESSURE = "Pressure"
    RECLAIM = "Reclaim"
    LIMITS = "Limits"
    ROOM = "Room"
    FETCH = "Fetch"
    PIN = "Pin"
    WATCH = "Watch"
    REQUEST = "Request"
    COPIES = "Copies"
    SENDING = "Sending"
    RECHECK = "Recheck"  # A dry run that finds out whether the Job's user may delete again.


class Backoff(NamedTuple):
    failures: int = 0  # in a row
    last_at: int = 0


@dataclass(frozen=True)
class AuthorRights:
    groups: tuple[str, ...] = ()
    administrator: bool = False


@dataclass(frozen=True)
class CachePod:
    """What a Job takes from the pod that runs the cache."""

    user: int | None = None
    group: int | None = None
    groups: tuple[int, ...] = ()
    tolerations: tuple[Json, ...] = ()
    mount_path: str | None = None
    sub_mounts: tuple[tuple[str, str], ...] = ()  # each mount path, with the folder of the claim that is there
    se_linux: Json | None = None
    se_linux_change_policy: str | None = None


@dataclass(frozen=True)
class Location:
    """Where a volume's files were last found."""

    node: str = ""
    folder_id: str = ""  # of the top of the volume
    is_tied: bool = False  # whether the claim has led to another folder on another node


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


class ShortFile(NamedTuple):
    path: str
    reason: str
    detail: str


@dataclass(frozen=True)
class Replication:
    reason: str  # Replicated, or the first of the reasons for which files are short
    message: str
    short: dict[str, int] = field(default_factory=dict)  # how many files, by reason
    examples: list[ShortFile] = field(default_factory=list)
    archived_bytes: int | None = None
