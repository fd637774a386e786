"""The messages of a copy on a TLS connection. Each is a letter for its kind, its length, and its content.

The receiver sends wishes, and the sender answers each in turn with that file's messages.
"""

import hashlib
import json
import socket
import struct
from typing import Any, NamedTuple

from lotkeeper.protocol import CopyTrouble, adapter
from lotkeeper.volume.copying.messages import Attributes, CopyFailed, FileEnd, Manifest, Verified

SERVER_NAME = "lotkeeper-sender"

_HEAD = struct.Struct("!cI")
_SENT_AT_ONCE = 2**16


class CopyWish(NamedTuple):
    token: str
    order: int
    offset: int


class Refusal(NamedTuple):
    message: str
    trouble: CopyTrouble


_KINDS: dict[bytes, type] = {
    b"W": CopyWish,
    b"M": Manifest,
    b"A": Attributes,
    b"E": FileEnd,
    b"V": Verified,
    b"R": Refusal,
}
_LETTERS = {kind: letter for letter, kind in _KINDS.items()}
_PIECE = b"P"


def digest_of(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class Wire:
    """Its failures are OSErrors."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection = connection
        self._reader = connection.makefile("rb")
        self._unsent = bytearray()

    def close(self) -> None:
        self._reader.close()
        self._connection.close()

    def wait_up_to(self, seconds: float | None) -> None:
        self._connection.settimeout(seconds)

    def put(self, message: object) -> None:
        """Small ones wait for `flush`, so that a small file takes one packet."""
        if isinstance(message, bytes):
            letter, content = _PIECE, message
        else:
            letter, content = _LETTERS[type(message)], json.dumps(message).encode()
        self._unsent += _HEAD.pack(letter, len(content))
        if len(content) < _SENT_AT_ONCE:
            self._unsent += content
            if not content or len(self._unsent) >= _SENT_AT_ONCE:
                self.flush()
        else:
            self.flush()
            self._connection.sendall(content)

    def flush(self) -> None:
        self._connection.sendall(self._unsent)
        self._unsent.clear()

    def take(self, longest: int) -> Any:
        letter, length = _HEAD.unpack(self._read(_HEAD.size))
        if length > longest or (letter != _PIECE and letter not in _KINDS):
            raise ConnectionError("the other end does not speak as a Job of this release does")
        content = self._read(length)
        try:
            message = content if letter == _PIECE else adapter(_KINDS[letter]).validate_python(json.loads(content))
        except ValueError:
            raise ConnectionError("the other end does not speak as a Job of this release does") from None
        if isinstance(message, Refusal):
            raise CopyFailed(*message)
        return message

    def _read(self, length: int) -> bytes:
        if len(data := self._reader.read(length)) < length:
            raise ConnectionError("the connection was closed")
        return data
