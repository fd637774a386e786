"""Answers about files and folders."""

from lotkeeper.answers.base import Answer
from lotkeeper.clock import clock
from lotkeeper.lots.times import rfc3339
from lotkeeper.protocol import SeenEntry


class EntryInfo(Answer):
    """What goes whole or stays whole, as the last scan saw it."""

    path: str
    """That of a folder ends in a slash."""
    kind: str
    lot: str
    bytes: int
    objects: int
    last_use_time: str

    @staticmethod
    def of(seen: SeenEntry, lot: str) -> "EntryInfo":
        used = rfc3339(min(max(seen.used, 0), clock()))  # a file can bear any date
        return EntryInfo(
            path=seen.path, kind=seen.kind, lot=lot, bytes=seen.size, objects=seen.files, last_use_time=used
        )


class DeletionInfo(Answer):
    time: str
    volume: str
    lot: str
    stage: str
    rule: str
    """The stage, in words."""
    bytes: int
    run: int
    requested_by: str
    certain: bool
    """False where the run was cut off, and the file may still be there."""
    entry: str | None = None
    """The entry with which it went whole, if any. The bytes are then the entry's."""
    entry_kind: str | None = None


class ProtectionInfo(Answer):
    kind: str
    detail: str


class Explanation(Answer):
    path: str
    lot: str
    present: bool | None
    """null where it is not known, as without the inventory."""
    deletions: list[DeletionInfo]
    protections: list[ProtectionInfo]
    risk: str | None
    """What may take the file. null where its lot's guarantee holds."""
    entry: EntryInfo | None = None
    """The entry that it is a part of. The operator knows the largest on each volume, and those that are held."""


class CopyInfo(Answer):
    volume: str
    size: int
    """The file's length."""
    bytes: int
    """What it takes on the volume."""
    checksum: str | None
    modification_time: str | None


class CopyList(Answer):
    path: str
    copies: list[CopyInfo]


class FolderSize(Answer):
    bytes: int
    objects: int


class FolderSizes(Answer):
    path: str
    bytes: int
    objects: int
    volumes: dict[str, FolderSize]
    folders: dict[str, FolderSize]
    """The 1,000 largest directly below it."""
