"""Where a copy run gets its files: from a sender, or from a bucket, which it reads itself."""

import socket
import ssl
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from contextlib import suppress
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

    is_local = False  # whether this process reads the files itself

    @abstractmethod
    def read(self, order: CopyOrder, offset: int) -> Generator[Message, None, None]:
        """Raises CopyFailed."""

    def ask_ahead(self, orders: Sequence[CopyOrder]) -> None:
        """These will be read one after another, each from its start."""
        return

    def close(self) -> None:
        return


class BucketSource(CopySource):
    is_local = True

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
        # By the order that a connection will answer next: that connection, and the orders that follow.
        self._asked: dict[int, tuple[Wire, Sequence[CopyOrder]]] = {}
        self._unreachable: CopyFailed | None = None

    def close(self) -> None:
        for wire in (*self._idle, *(wire for wire, _ in self._asked.values())):
            wire.close()

    def _connection(self) -> Wire:
        with suppress(IndexError):
            return self._idle.pop()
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

    def _ask(self, orders: Sequence[CopyOrder], offset: int) -> Wire:
        wire = self._connection()
        try:
            for order in orders:
                wire.put(CopyWish(self._token, order.id, offset))
            wire.flush()
        except OSError:
            wire.close()
            raise
        return wire

    def _await(self, wire: Wire, orders: Sequence[CopyOrder]) -> None:
        if orders:
            self._asked[orders[0].id] = wire, orders[1:]
        else:
            self._idle.append(wire)

    def ask_ahead(self, orders: Sequence[CopyOrder]) -> None:
        """If this fails, or one of the files does, each of the rest is asked for when it is read."""
        with suppress(CopyFailed, OSError):
            self._await(self._ask(orders, 0), orders)

    def read(self, order: CopyOrder, offset: int) -> Generator[Message, None, None]:
        try:
            if order.id not in self._asked:
                self._await(self._ask([order], offset), [order])
            wire, following = self._asked.pop(order.id)
            try:
                while not isinstance(message := wire.take(_LONGEST_MESSAGE), Verified):
                    yield message
            except BaseException:  # also when the reader has lost interest
                wire.close()
                raise
        except OSError as error:
            raise BrokenOff(f"the Job that sends from {self._volume} broke off ({error})") from None
        self._await(wire, following)
        yield message
