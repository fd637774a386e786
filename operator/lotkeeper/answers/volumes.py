"""Answers about volumes."""

from pydantic import Field

from lotkeeper.answers.base import Answer
from lotkeeper.answers.files import EntryInfo
from lotkeeper.lots.fill import Fill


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


class VolumeInfo(Answer):
    name: str
    last_scan_time: str | None
    fill: FillInfo | None
    """null until it has been measured."""
    history: list[FillPoint]
    entries: list[EntryInfo] = Field(default=[])
    """The 20 largest."""


class VolumeList(Answer):
    volumes: list[VolumeInfo]


class ReportReceipt(Answer):
    duplicate: bool
    """Whether a report with that id was taken before, so that this one was ignored."""
