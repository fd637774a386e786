"""Gives each source to the reader of its protocol."""

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPException

import urllib3

from lotkeeper.volume.fetching.sources.access import SourceAccess
from lotkeeper.volume.fetching.sources.base import Address, FetchFailed, Opened, Reader, SourceFile
from lotkeeper.volume.fetching.sources.copies import CacheReader
from lotkeeper.volume.fetching.sources.http import HttpReader
from lotkeeper.volume.storage.base import Storage

TRANSIENT = (OSError, HTTPException, urllib3.exceptions.HTTPError)


class Readers:
    """Any thread may use it."""

    def __init__(self, access: SourceAccess, cache: Storage, connections: int) -> None:
        self._access = access
        self._connections = connections
        self._readers: dict[str, Reader] = {"file": CacheReader(cache), "http": HttpReader(access, connections)}
        self._making_a_reader = threading.Lock()

    @contextmanager
    def open(self, address: Address, offset: int, validator: str | None) -> Iterator[Opened]:
        opened = self._reader_for(address).open(address, offset, validator)
        with closing(opened.stream):
            yield opened

    def files_in(self, address: Address) -> Iterator[SourceFile]:
        return self._reader_for(address).files_in(address)

    def close(self) -> None:
        for reader in self._readers.values():
            reader.close()

    def _reader_for(self, address: Address) -> Reader:
        family = address.source.family
        with self._making_a_reader:
            if family not in self._readers:
                self._readers[family] = self._from_an_extra(family)
            return self._readers[family]

    def _from_an_extra(self, family: str) -> Reader:
        """Their libraries are optional, and slow to import."""
        try:
            if family == "s3":
                from lotkeeper.volume.fetching.sources.s3 import S3Reader

                return S3Reader(self._access, self._connections)
            from lotkeeper.volume.fetching.sources.xrootd import XRootDReader

            return XRootDReader(self._access)
        except ModuleNotFoundError as error:
            raise FetchFailed(f"the image lacks {error.name}; build it with lotkeeper[{family}]") from None
