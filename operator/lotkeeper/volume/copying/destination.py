"""The interface to the volume that a copy run writes to. Failures are OSErrors, and Changed."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager

from lotkeeper.protocol import Item
from lotkeeper.volume.copying.messages import Attributes, CopiedFile, Manifest
from lotkeeper.volume.storage.base import Stat

SMALL = 2**20  # a single file shorter than this is never resumed


class Incoming(ABC):
    """One file or entry on its way. No reader takes it for complete before it is published."""

    def __init__(self) -> None:
        self.stats: dict[str, Stat] = {}  # by path: as each file was when it was put there, once that is known

    def resumable(self) -> Iterable[bytes]:
        """What an earlier attempt has written of a single file. Further pieces go after that."""
        return ()

    @abstractmethod
    def begin(self, manifest: Manifest, *, is_new: bool) -> None:
        """It `is_new` unless it is to complete an entry that is there."""

    @abstractmethod
    def write(self, file: CopiedFile, attributes: Attributes, pieces: Iterable[bytes]) -> None: ...

    def sync(self) -> None:
        """Makes what was written durable, before it gets its name."""
        return

    @abstractmethod
    def publish_outside(self, path: str) -> bool:
        """One blob or companion. False if something has that name by now, which then stays."""

    @abstractmethod
    def publish(self) -> None:
        """The file or entry itself, after its blobs and companions. It replaces nothing."""

    @abstractmethod
    def replace(self, old: Stat) -> None:
        """Publishes a single file in the place of that one."""

    @abstractmethod
    def discard(self) -> None:
        """Whatever is not published."""


class Destination(ABC):
    """Any thread may take in a file."""

    stages_entries = True  # whether an entry can be made ready while the one that it is to replace is still there

    @abstractmethod
    def mark(self, marker: str) -> None:
        """Unless the volume has a marker by now."""

    @abstractmethod
    def incoming(self, item: Item) -> Incoming: ...

    def refusal(self, manifest: Manifest) -> str:
        """Why it cannot be kept here."""
        return ""

    @abstractmethod
    def batch(self) -> AbstractContextManager[None]:
        """Files come only within one. Its end makes what was published durable."""

    @abstractmethod
    def tidy(self) -> None:
        """Removes what this run and earlier ones have left unpublished."""
