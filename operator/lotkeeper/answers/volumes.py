"""Answers about volumes."""

from dataclasses import asdict

from pydantic import Field

from lotkeeper.answers.base import Answer
from lotkeeper.answers.files import EntryInfo
from lotkeeper.lots.capabilities import Capabilities
from lotkeeper.lots.fill import Fill
from lotkeeper.lots.paths import printable
from lotkeeper.lots.prefixes import path_of, spell
from lotkeeper.protocol import UnmatchedPath


class FillInfo(Answer):
    used_bytes: int
    capacity_bytes: int
    high_bytes: int
    low_bytes: int
    used_inodes: int
    inodes: int
    pressure: bool
    """Whether the bytes or the inodes are at their high mark."""

    @staticmethod
    def of(fill: Fill) -> "FillInfo":
        return FillInfo(
            used_bytes=fill.used,
            capacity_bytes=fill.capacity,
            high_bytes=fill.high,
            low_bytes=fill.low,
            used_inodes=fill.inodes_used,
            inodes=fill.inodes,
            pressure=any(fill.at_high_mark()),
        )


class FillPoint(Answer):
    time: str
    used_bytes: int
    capacity_bytes: int
    high_bytes: int
    low_bytes: int
    drift_bytes: int | None
    """The bytes that the scan found, less what reports had made of them. null without reports."""


class CapabilitiesInfo(Answer):
    """What a volume's storage can show about its files."""

    filesystem: str
    reads: str
    """Whether reading a file updates its access time: Recorded, Unconfirmed or NotRecorded."""
    birth_times: bool
    open_files: str
    """Whose open files a Job can see: None, OwnFiles or Node. On FUSE, it sees only those of its own mount."""
    locks: str
    """Whose locks a Job can see: None, Node or AllNodes."""
    attributes: str
    """Fresh or Cached."""
    holes: bool
    """Whether the holes of a sparse file are left out of its size."""
    description: str
    warning: str
    """Why a purge may take a file that is still needed. Empty if there is no such reason."""

    @staticmethod
    def of(capabilities: Capabilities) -> "CapabilitiesInfo":
        texts = {"description": capabilities.describe(), "warning": capabilities.warning()}
        return CapabilitiesInfo.model_validate(asdict(capabilities) | texts)


class UnmatchedInfo(Answer):
    """A path in a manifest that matches nothing on any volume."""

    kind: str
    """Lot, LotPin or keep."""
    name: str
    """The name of the Lot or the pin that has the path. It is empty for a glob of purge.keep."""
    path: str
    nearest: str
    """The existing path that was most likely meant. It may be empty."""
    reason: str
    """PathNotFound or PathIsSymlink."""
    message: str

    @staticmethod
    def of(found: UnmatchedPath) -> "UnmatchedInfo":
        return UnmatchedInfo(
            kind=found.kind,
            name=found.owner,
            path=path_of(found.path),
            nearest=found.nearest,
            reason="PathIsSymlink" if found.is_symlink else "PathNotFound",
            message=printable(_explain(found)),
        )


def _explain(found: UnmatchedPath) -> str:
    place = "spec.purge.keep" if found.kind == "keep" else f"the {found.kind} {found.owner}"
    subject = f"{spell(found.path)[:200]} in {place}"
    nearest = found.nearest[:200]
    if found.is_symlink:
        fix = f"it leads to {nearest}, so write that" if nearest else "write the real path within the cache"
        return f"{subject} leads through a symlink, so it protects no file behind that; {fix}"
    hint = f"; the nearest existing path is {nearest}" if nearest else ""
    return f"{subject} matches nothing, so it protects nothing{hint}; correct it, unless its files are yet to come"


class ProblemInfo(Answer):
    reason: str
    """The kind of problem, named as in the policy's conditions, such as CapacityNeeded."""
    message: str


class VolumeInfo(Answer):
    name: str
    last_scan_time: str | None
    fill: FillInfo | None
    """null until it has been measured."""
    history: list[FillPoint]
    entries: list[EntryInfo] = Field(default=[])
    """The 20 largest."""
    capabilities: CapabilitiesInfo | None = None
    """null until it has been scanned."""
    fill_problem: ProblemInfo | None = None
    """Present if it is at its high mark and a purge would not help: CapacityNeeded or SpaceNotReleased."""
    entry_problem: ProblemInfo | None = None
    """Present if the last scan found an entry that cannot be purged as one."""


class VolumeList(Answer):
    volumes: list[VolumeInfo]
    unmatched: list[UnmatchedInfo] = Field(default=[])
    """The paths of Lots, pins and purge.keep that matched nothing at the last scans. About 500 at most."""

    def storage_warnings(self) -> dict[str, str]:
        """Return each scanned volume's warning about its storage, which may be empty."""
        return {volume.name: volume.capabilities.warning for volume in self.volumes if volume.capabilities}


class ReportReceipt(Answer):
    duplicate: bool
    """Whether a report with that id was taken before, so that this one was ignored."""
