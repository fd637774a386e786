"""Answers about files and folders."""

from lotkeeper.answers.base import Answer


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
