"""Answers about pins, locks, and the files that they fetch."""

from lotkeeper.answers.base import Answer


class TransferInfo(Answer):
    path: str
    state: str
    """Initializing, Queued, Transferring, Done or Failed."""
    bytes_done: int
    message: str


class ListedTransfer(TransferInfo):
    holder: str
    volume: str


class TransferList(Answer):
    transfers: list[ListedTransfer]


class HoldInfo(Answer):
    """A lock, or one path of a pin."""

    id: str
    """The lock's id, or the pin's uid."""
    holder: str
    user: str
    path: str
    lot: str
    state: str
    """Measuring, Granted, Refused or Frozen."""
    expiration_time: str | None
    """null while a pin's pods keep it, in a lot that has no deletionTime."""


class LockInfo(HoldInfo):
    transfer: TransferInfo | None
    """null unless the policy has an origin for the file."""


class PinList(Answer):
    pins: list[HoldInfo]


class PinSummary(Answer):
    """A LotPin, with the pods that wait for it or use it."""

    name: str
    paths: list[str]
    ready: bool
    reason: str
    """As in its condition Ready."""
    message: str
    pods: int
    held_bytes: int | None
    """null without a cluster, and until it is measured."""
    expiration_time: str | None


class PinObject(Answer):
    """A file or a folder of a pin."""

    path: str
    """Where its pods see it. For a pin without mounts, where it is in the cache."""
    type: str
    """File or Folder."""
    cache_path: str | None
    """null for a folder that only leads to mounts."""
    state: str
    """Initializing, Queued, Transferring, Done or Failed. A folder is Done once all in it is."""
    files: int
    size: int
    """The lengths of its files, as far as they are known yet."""
    message: str


class PinObjects(Answer):
    pin: str
    total: PinObject
    """The path that was asked for."""
    objects: list[PinObject]
    next: str | None
    """To give as `after`. null on the last page."""


class LockList(Answer):
    locks: list[HoldInfo]


class Released(Answer):
    """It has no fields."""
