"""Where a copy run gets its files: from a sender, or from a bucket, which it reads itself."""

import socket
import ssl
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from typing import cast

from lotkeeper.protocol import CopyOrder, CopyTrouble, Item, SenderAddress, VolumeFault
from lotkeeper.volume.copying.entries import find_entries
from lotkeeper.volume.copying.messages import CopyFailed, Message, Verified
from lotkeeper.volume.copying.reading import read_item
from lotkeeper.volume.copying.wire import SERVER_NAME, CopyWish, Wire
from lotkeeper.volume.run import VolumeRun

_CONNECT_SECONDS = 10
_SILENCE_SECONDS = 300  # a sender may have to walk a store before its first answer
_LONGEST_MESSAGE = 2**30


class BrokenOff(CopyFailed):
    """It may work at once if it is tried again."""


class CopySource(ABC):
    """For one batch. Any thread may use it."""

    @abstractmethod
    def read(self, order: CopyOrder, offset: int) -> Generator[Message, None, None]:
        """Raises CopyFailed."""

    def close(self) -> None:
        return


class BucketSource(CopySource):
    def __init__(self, run: VolumeRun, orders: Sequence[CopyOrder]) -> None:
        """`run` is on the source."""
        self._run = run
        wanted = (order.wanted for order in orders if order.wanted)
        self._entries = find_entries(run, [item.path for item in wanted if item.entry_files is not None])

    def read(self, order: CopyOrder, offset: int) -> Generator[Message, None, None]:
        item = cast(Item, order.wanted)
        try:
            yield from read_item(self._run, item, self._entries.parts_of(item.path), offset)
        except VolumeFault as fault:  # which is not this volume's
            raise CopyFailed(str(fault), CopyTrouble.SOURCE_CHANGED) from None


class RemoteSource(CopySource):
    def __init__(self, volume: str, address: SenderAddress, token: str) -> None:
        self._volume = volume
        self._address = address
        self._token = token
        self._tls = ssl.create_default_context(cadata=address.authority)
        self._idle: list[Wire] = []
        self._unreachable: CopyFailed | None = None

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _connect(self) -> Wire:
        if self._unreachable:  # or each file would wait as long
            raise self._unreachable
        host, port, _ = self._address
        try:
            plain = socket.create_connection((host, port), _CONNECT_SECONDS)
            wire = Wire(self._tls.wrap_socket(plain, server_hostname=SERVER_NAME))
        except OSError as error:
            cause = f"the Job that sends from {self._volume} cannot be reached ({error})"
            self._unreachable = CopyFailed(f"{cause}; let the pods of Lotkeeper's Jobs connect to each other")
            raise self._unreachable from None
        wire.wait_up_to(_SILENCE_SECONDS)
        return wire

    def read(self, order: CopyOrder, offset: int) -> Generator[Message, None, None]:
        try:
            wire = self._idle.pop()
        except IndexError:
            wire = self._connect()
        message = None
        try:
            wire.put(CopyWish(self._token, order.id, offset))
            wire.flush()
            while not isinstance(message := wire.take(_LONGEST_MESSAGE), Verified):
                yield message
        except OSError as error:
            raise BrokenOff(f"the Job that sends from {self._volume} broke off ({error})") from None
        finally:
            if isinstance(message, Verified):
                self._idle.append(wire)
            else:
                wire.close()
        yield message
