"""What the reader of a file or an entry tells the side that writes it.

First comes a Manifest. Then for each of its regular files come Attributes, the content in pieces, and a FileEnd. The
last is a Verified. A CopyFailed may be raised in the place of any of them.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from lotkeeper.protocol import CopyTrouble


class CopyFailed(Exception):
    def __init__(self, message: str, trouble: CopyTrouble = CopyTrouble.FAILED) -> None:
        super().__init__(message)
        self.trouble = trouble


class Attributes(NamedTuple):
    written: int  # in nanoseconds
    used: int
    mode: int | None = None  # None leaves the usual one
    user: int | None = None
    group: int | None = None


class CopiedFile(NamedTuple):
    path: str
    length: int
    link: str | None = None  # its text
    written: int = 0  # of a link
    is_outside: bool = False  # a blob or a companion, which the destination may have already
    is_companion: bool = False  # then its content is no part of the entry's
    is_last: bool = False  # one by which readers take the whole for complete


class Manifest(NamedTuple):
    files: list[CopiedFile]  # in the order in which they are to appear
    folders: dict[str, Attributes]  # those of an entry, and those on the way to it


class FileEnd(NamedTuple):
    checksum: str


class Verified(NamedTuple):
    """Nothing has changed while it was read."""

    checksum: str


Message = Manifest | Attributes | bytes | FileEnd | Verified
Feed = Iterator[Message]

Expected = TypeVar("Expected")


def expect(feed: Feed, kind: type[Expected]) -> Expected:
    """An empty piece is only a sign of life."""
    return checked(next((message for message in feed if message != b""), None), kind)


def checked(message: Message | None, kind: type[Expected]) -> Expected:
    if not isinstance(message, kind):
        raise CopyFailed("the source has sent something else than was asked for")
    return message
