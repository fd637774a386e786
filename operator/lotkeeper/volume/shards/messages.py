"""What a lead and its helpers say to each other, and how that is written as a line of text."""

import base64
import json
import zlib
from dataclasses import dataclass
from typing import Any, cast

from lotkeeper.lots.protection import Hold
from lotkeeper.protocol import Order, adapter, to_wire


class ShardMessage:
    """The work that is shared out defines further ones."""


@dataclass(frozen=True)
class Begin(ShardMessage):
    """Every shard goes by the lead's order, since the lots may have changed before the others asked."""

    order: Order
    holds: list[Hold]  # with what their links lead to
    began: int


@dataclass(frozen=True)
class Idle(ShardMessage):
    """The helper has begun, or has walked all that it was given."""


@dataclass(frozen=True)
class Working(ShardMessage):
    """Shows that the helper is alive."""


def packed(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 1)).decode()


def unpacked(text: str) -> bytes:
    return zlib.decompress(base64.b64decode(text))


def to_line(message: ShardMessage) -> str:
    return f"{type(message).__name__} {packed(to_wire(type(message), message))}\n"


def from_line(line: str) -> ShardMessage:
    name, text = line.split()
    shape: Any = next(shape for shape in ShardMessage.__subclasses__() if shape.__name__ == name)
    return cast(ShardMessage, adapter(shape).validate_python(json.loads(unpacked(text))))
