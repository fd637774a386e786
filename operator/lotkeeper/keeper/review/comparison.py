"""Sorts the copies of one file by what is known of their content."""

from collections.abc import Sequence
from typing import NamedTuple

from lotkeeper.store.inventory import Stored


class Compared(NamedTuple):
    """Where some are `unread` or `rivals`, there is no telling yet which version is to be kept."""

    current: Sequence[Stored] = ()
    outdated: Sequence[Stored] = ()
    unread: Sequence[Stored] = ()  # their checksums are needed
    rivals: Sequence[Stored] = ()  # written independently


def unread_among(rows: Sequence[Stored]) -> list[Stored]:
    """Those that may be equal to another. Even a later version is read first, since only its date may have changed."""
    lengths = [row.length for row in rows]
    return [row for row in rows if not row.sha256 and lengths.count(row.length) > 1]


def compare(rows: Sequence[Stored]) -> Compared:
    if len(rows) == 1 or (rows[0].sha256 and all(row.sha256 == rows[0].sha256 for row in rows)):
        return Compared(current=rows)
    if unread := unread_among(rows):
        return Compared(unread=unread)
    versions = [row.lineage for row in rows]
    pairs = zip(rows, versions, strict=True)
    newest = [row for row, version in pairs if not any(other.supersedes(version) for other in versions)]
    checksum = newest[0].sha256
    if len(newest) > 1 and not (checksum and all(row.sha256 == checksum for row in newest)):
        return Compared(rivals=newest)
    current = [row for row in rows if row in newest or (checksum and row.sha256 == checksum)]
    return Compared(current, [row for row in rows if row not in current])
