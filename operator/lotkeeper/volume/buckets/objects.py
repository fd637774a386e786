"""The interface to the objects under one prefix of a bucket. Keys are given without that prefix.

Trouble with the whole bucket is a VolumeFault, since an OSError would let a scan take it for empty. Trouble with one
key is an OSError. A condition that does not hold raises Changed.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import BinaryIO, NamedTuple

Metadata = Mapping[str, str]


class ObjectInfo(NamedTuple):
    key: str
    length: int
    second: int  # when it was written. A HEAD tells no fraction
    etag: str  # with its quotes. Empty for a prefix that a listing gives in the place of its keys


class OpenObject(NamedTuple):
    stream: BinaryIO
    metadata: Metadata


class ObjectStore(ABC):
    """Any thread may use it. Where a write takes an `etag`, an empty one means that there must be no such object."""

    url: str
    prefix: str

    @abstractmethod
    def pages(self, prefix: str, *, below: bool = True, most: int = 1000) -> Iterator[list[ObjectInfo]]:
        """Without `below`, the keys that have a further slash come as their prefixes."""

    @abstractmethod
    def head(self, key: str) -> tuple[ObjectInfo, Metadata]: ...

    @abstractmethod
    def get(self, key: str, etag: str) -> OpenObject: ...

    def get_latest(self, key: str) -> tuple[ObjectInfo, OpenObject]:
        """Whichever version is there."""
        found, _ = self.head(key)
        return found, self.get(key, found.etag)

    @abstractmethod
    def put(self, key: str, body: bytes, etag: str, metadata: Metadata) -> str:
        """Returns the new ETag."""

    @abstractmethod
    def begin_upload(self, key: str, metadata: Metadata) -> str:
        """Of an object that comes in parts. Returns the id of the upload."""

    @abstractmethod
    def put_part(self, key: str, upload: str, number: int, body: bytes) -> str:
        """Returns the part's ETag."""

    @abstractmethod
    def complete_upload(self, key: str, upload: str, parts: list[str], etag: str) -> str:
        """Returns the new ETag."""

    @abstractmethod
    def abort_upload(self, key: str, upload: str) -> None: ...

    @abstractmethod
    def delete(self, key: str, etag: str) -> None:
        """Raises FileNotFoundError if it was gone already."""

    @abstractmethod
    def is_versioned(self) -> bool:
        """Or has ever been."""

    @abstractmethod
    def close(self) -> None: ...
