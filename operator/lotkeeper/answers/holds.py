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


class LockInfo(HoldInfo):
    transfer: TransferInfo | None
    """null unless the policy has an origin for the file."""


class PinList(Answer):
    pins: list[HoldInfo]


class LockList(Answer):
    locks: list[HoldInfo]


class Released(Answer):
    """It has no fields."""
