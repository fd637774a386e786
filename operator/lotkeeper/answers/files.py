"""Answers about files and folders."""

from pydantic import Field

from lotkeeper.answers.base import Answer, Redirect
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
    left_alone: bool = False
    """True where it is not purged as one: its files count for the lots of their own paths, and no purge takes them."""

    @staticmethod
    def of(seen: SeenEntry, lot: str) -> "EntryInfo":
        used = rfc3339(min(max(seen.used, 0), clock()))  # a file can bear any date
        info = EntryInfo(
            path=seen.path, kind=seen.kind, lot=lot, bytes=seen.size, objects=seen.files, last_use_time=used
        )
        return info.model_copy(update={"left_alone": True}) if seen.is_left_alone else info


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


class DeletionsBelow(Answer):
    """What one run deleted below a folder."""

    time: str
    """The time of the last deletion."""
    volume: str
    stages: list[str]
    bytes: int
    objects: int
    run: int
    requested_by: str
    certain: bool
    """False where the run was cut off, and some of the files may still be there."""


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
    deletions_below: list[DeletionsBelow] = Field(default=[])
    """If the path is a folder, this lists the latest ten runs that deleted files below it, at any depth."""
    volumes: list[str] = Field(default=[])
    """The volumes that hold it, where `present` comes from the inventory."""
    as_of: str | None = None
    """The time of the oldest scan that `present` rests on. null unless it comes from the inventory."""
    unknown_because: str | None = None
    """Why `present` is null."""


class CopyInfo(Answer):
    volume: str
    size: int
    """The file's length."""
    bytes: int
    """What it takes on the volume. For a peer's copy, its length."""
    checksum: str | None
    modification_time: str | None
    peer: str | None = None
    """null for a volume of this policy."""
    url: str | None = None
    """Of the file, where the cache itself serves it."""
    up: bool = True
    """Whether its volume was within reach and had its pod, when last heard of."""
    away: bool = False
    """Whether the last harvest of its peer has failed."""
    as_of: str | None = None
    """Its volume's last scan, or for a peer the last harvest of that volume."""


class Placement(Answer):
    volume: str
    peer: str | None
    url: str | None
    """That the file would have."""
    room_bytes: int
    """Below the volume's high mark."""


class CopyList(Answer):
    path: str
    copies: list[CopyInfo]
    """This policy's own first."""
    write_to: Placement | None = None
    """With forWrite: the volume that should take the file. null if none is up."""


class FileLocation(Redirect):
    volume: str
    peer: str | None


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
