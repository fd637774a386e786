"""Sums up for each lot which of its files are short, and why."""

from collections import Counter
from collections.abc import Sequence
from enum import StrEnum

from lotkeeper.lots.paths import printable
from lotkeeper.lots.violations import Cause
from lotkeeper.store.values import Replication, ShortFile

REPLICATED = "Replicated"
NOT_REVIEWED = Replication("Scanning", "its files have not been looked at yet")

_EXAMPLES = 20  # for each reason


class Shortage(StrEnum):
    """Those that need someone come first."""

    CONFLICT = "Conflict"
    CORRUPT = "Corrupt"
    FAILED = "CopyFailed"
    ARCHIVE_AWAY = "ArchiveAway"
    ARCHIVE_FULL = "ArchiveFull"
    VOLUME_AWAY = "VolumeAway"
    PEER_AWAY = "PeerAway"
    NOT_FETCHABLE = "NotFetchable"
    TOO_FEW_VOLUMES = "TooFewVolumes"
    OVER_QUOTA = "OverQuota"
    NO_ROOM = "NoRoom"
    HELD = "Held"
    COPYING = "Copying"
    BEING_WRITTEN = "BeingWritten"


_RANKS = {str(reason): rank for rank, reason in enumerate(Shortage)}


class ShortFiles:
    """Of one lot."""

    def __init__(self) -> None:
        self.unknown: Cause | None = None  # why more may be short than were added
        self._counts = Counter[str]()
        self._examples: dict[str, list[ShortFile]] = {}

    def add(self, path: str, causes: Sequence[Cause]) -> None:
        """It counts once, for the first of its reasons."""
        if causes:
            reason, detail = min(causes, key=lambda cause: _RANKS[cause.reason])
            self._counts[str(reason)] += 1
            if len(examples := self._examples.setdefault(reason, [])) < _EXAMPLES:
                examples.append(ShortFile(printable(path[:500]), str(reason), detail))

    def report(self, archived_bytes: int | None) -> Replication:
        if not self._counts:
            reason, message = self.unknown or (REPLICATED, "each file has the copies that the lot asks for")
            return Replication(str(reason), message, {}, [], archived_bytes)
        reasons = sorted(self._counts, key=_RANKS.__getitem__)
        firsts = [self._examples[reason][0] for reason in reasons]
        told = (
            f"{self._counts[each.reason]:,} {each.reason}, such as {each.path[:200]}: {each.detail}" for each in firsts
        )
        total = self._counts.total()
        message = f"{total:,} {'file is' if total == 1 else 'files are'} short. {'. '.join(told)}"
        examples = [each for reason in reasons for each in self._examples[reason]]
        short = {reason: self._counts[reason] for reason in reasons}
        return Replication(reasons[0], message, short, examples, archived_bytes)
