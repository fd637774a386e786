"""The bytes that entries have through blobs, companions and hard links, and may have in common.

They are charged to the first that holds them, and are freed with the last.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from lotkeeper.lots.usage import Tally
from lotkeeper.volume.layouts.objects import SHARING, SOUND, File

LEFT_ALONE = ("",)  # in the place of the entries that hold a file


@dataclass(slots=True)
class Share:
    """All the files that have the same holders."""

    holders: list[str]  # entries, and the paths that stand for any other names
    size: int = 0
    objects: int = 0
    blobs: list[File] = field(default_factory=list)
    holds: set[int] = field(default_factory=set)  # on its own names
    has_lost_holders: bool = False


class HandedOn(NamedTuple):
    heir: str
    size: int
    objects: int


class Shares:
    def __init__(self) -> None:
        self.linked_outside = Counter[str]()  # by entry: the bytes that a hard link outside the cache keeps in use
        self.all: dict[tuple[str, ...], Share] = {}
        self._by_holder: dict[str, list[Share]] = {}

    def add(self, holders: tuple[str, ...], size: int, blobs: list[File], holds: set[int]) -> None:
        if holders not in self.all:
            self.all[holders] = Share(list(holders))
            for holder in holders:
                self._by_holder.setdefault(holder, []).append(self.all[holders])
        share = self.all[holders]
        share.size += size
        share.objects += 1
        share.blobs += blobs
        share.holds |= holds

    def of(self, entry: str) -> list[Share]:
        return self._by_holder.get(entry, [])

    def blobs_of(self, entry: str) -> list[File]:
        return [blob for share in self.of(entry) for blob in share.blobs]

    def charged_to(self, entry: str) -> list[Share]:
        return [share for share in self.of(entry) if share.holders[0] == entry]

    def left_to_others(self, entry: str) -> Tally:
        """What it is charged for, and would not take with it."""
        shared = [share for share in self.charged_to(entry) if len(share.holders) > 1]
        return Tally(sum(share.size for share in shared), sum(share.objects for share in shared))

    def has_lost_holders(self, entry: str) -> bool:
        return any(share.has_lost_holders for share in self.of(entry))

    def last_blobs(self, entry: str) -> list[File]:
        """Those that no other entry needs."""
        return [blob for share in self.of(entry) if len(share.holders) == 1 for blob in share.blobs]

    def sized(self, file: File) -> File:
        """The entry or blob, with the figures of what would go with it now."""
        shares = self.of(file.path)
        alone = [share for share in shares if len(share.holders) == 1]
        objects = sum(share.objects for share in alone)
        own = file.entry
        return file._replace(
            size=own.size + sum(share.size for share in alone),
            objects=own.objects + objects,
            inodes=own.inodes + objects,
            length=own.size + sum(share.size for share in shares),
            oddity=(SHARING if len(alone) < len(shares) else SOUND) if file.is_entry else file.oddity,
        )

    def release(self, entry: str) -> list[HandedOn]:
        """The entry is gone. Returns what it was charged for, and has left to others."""
        handed_on = []
        for share in self._by_holder.pop(entry, []):
            was_charged = share.holders[0] == entry
            share.holders.remove(entry)
            share.has_lost_holders = True
            if was_charged and share.holders:
                handed_on.append(HandedOn(share.holders[0], share.size, share.objects))
        return handed_on
