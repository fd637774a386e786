"""Answers about peers, and to them. Sites of different releases read each other's, so these only ever gain keys."""

from lotkeeper.answers.base import Answer


class InventoryVolume(Answer):
    name: str
    url: str | None
    up: bool
    room_bytes: int | None
    """Below its high mark. null if it takes no new files, as an archive does."""
    scanned_at: int
    """Unix milliseconds."""
    epoch: str
    """It changes when the inventory is begun anew. The cursors of another epoch mean nothing."""
    cursor: int | None
    """Stands for all of its changes so far. null until a scan has listed it."""


class InventorySummary(Answer):
    policy_uid: str
    volumes: list[InventoryVolume]


class InventoryFile(Answer):
    path: str
    size: int
    """The file's length."""
    written_at: int
    """Unix milliseconds."""
    checksum: str | None = None
    entry: str | None = None
    """That it is a part of."""
    entry_files: int | None = None
    """Set where it stands for a whole entry, whose files are listed too. Its path then ends in a slash."""


class InventoryPage(Answer):
    buckets: list[int]
    """Ascending. A file's bucket is the CRC-32 of its path, modulo 65,536."""
    files: list[InventoryFile]
    """All that are in those buckets."""
    next: int | None
    """The `from` of the next page. null on the last. Any other page has at least 100 buckets and files together."""


class InventoryDigests(Answer):
    digests: list[str]
    """Of one or more slices, from the one that was asked for."""


class PeerVolumeInfo(Answer):
    name: str
    url: str | None
    up: bool
    files: int
    """Each whole entry counts as one more."""
    scan_time: str | None
    """By the peer's clock."""
    harvest_time: str | None
    """When all of its changes had last arrived."""


class PeerInfo(Answer):
    name: str
    reason: str
    """Harvested, Harvesting before the first has ended, or why the last one failed."""
    message: str
    harvest_time: str | None
    """When the last that succeeded ended."""
    volumes: list[PeerVolumeInfo]

    @property
    def files(self) -> int:
        return sum(volume.files for volume in self.volumes)


class PeerList(Answer):
    peers: list[PeerInfo]
