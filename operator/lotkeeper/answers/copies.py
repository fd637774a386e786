"""Answers about the copies that lots ask for."""

from lotkeeper.answers.base import Answer


class ShortFileInfo(Answer):
    path: str
    reason: str
    detail: str


class LotCopies(Answer):
    lot: str
    replicated: bool
    reason: str
    """As in the lot's condition Replicated."""
    message: str
    short_files: dict[str, int]
    """How many files and entries lack a copy, or have copies that differ, by reason."""
    examples: list[ShortFileInfo]
    """Up to 20 for each reason."""
    archived_bytes: int | None


class CopyTaskInfo(Answer):
    lot: str
    path: str
    purpose: str
    """Pin, Eviction, Repair, Update, Archive, Mirror, Completion, Comparison, Peer or Popularity."""
    source: str | None
    """A volume, or PEER/VOLUME."""
    volume: str
    state: str
    """Queued, Copying or Failed."""
    size: int
    message: str


class CopyOverview(Answer):
    lots: list[LotCopies]
    tasks: list[CopyTaskInfo]
    """Up to 1,000: those under way first, then the failed ones."""
    queued: int
    """How many tasks wait."""
