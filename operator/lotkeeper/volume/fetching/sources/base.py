"""What the readers of all protocols have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Protocol
from urllib.parse import quote

from lotkeeper.lots.paths import join, printable
from lotkeeper.manifests.sources import Credential, Source

MOST_REDIRECTS = 10


class FetchFailed(Exception):
    """Trying again would not help. A fault that may pass is an OSError."""


class Address(NamedTuple):
    """A source that the policy allows, for a fetch to `destination`."""

    url: str
    source: Source
    destination: str
    credential: Credential | None
    dropped: Credential | None = None  # which a redirect has left behind

    def below(self, name: str) -> "Address":
        """Of something in this folder. The name may hold slashes."""
        url = f"{self.url.rstrip('/')}/{quote(name, errors='surrogateescape')}"
        return self._replace(url=url, source=self.source._replace(path=join(self.source.path, name)))

    def __str__(self) -> str:
        return shown(self.url)

    def advice_when_refused(self) -> str:
        if self.credential and self.credential.secret_name:
            return f"check the Secret {self.credential.secret_name}, and that it may read there"
        if self.dropped:
            return f"the credential for {self.dropped.prefix} was not sent, since a redirect left that prefix"
        return "no credential was sent; give one in the policy's sources.credentials"


def shown(url: str) -> str:
    """Without its query, which may hold a signature."""
    return printable(url.partition("?")[0][:500])


class Readable(Protocol):
    def read(self, most: int, /) -> bytes: ...

    def close(self) -> None: ...


class Opened(NamedTuple):
    stream: Readable
    offset: int  # where the stream starts: as asked, or 0 if the source has changed or cannot resume
    length: int | None  # of the whole file
    validator: str | None
    encoding: str = "identity"  # in which the source has sent it


class SourceFile(NamedTuple):
    name: str  # below the folder that was listed
    length: int
    validator: str  # as `Opened` gives it


class Reader(ABC):
    """Any thread may use it. It keeps its connections for the next files."""

    @abstractmethod
    def open(self, address: Address, offset: int, validator: str | None) -> Opened:
        """`validator` is the one that the first `offset` bytes were read under."""

    def files_in(self, address: Address) -> Iterator[SourceFile]:
        """At any depth, and in any order."""
        raise FetchFailed(f"{address} cannot be listed; fetch a folder from s3://, root:// or file://")

    @abstractmethod
    def close(self) -> None: ...
