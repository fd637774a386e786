"""Reads a peer's files from its cache's own server, and holds each to what the peer's inventory says of it."""

import hashlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from typing import cast

import urllib3

from lotkeeper.lots.paths import parent_of, printable, upwards
from lotkeeper.manifests.peers import url_of_file
from lotkeeper.protocol import CopyOrder, Item
from lotkeeper.volume.copying.messages import Attributes, CopiedFile, CopyFailed, FileEnd, Manifest, Message, Verified
from lotkeeper.volume.copying.sources import BrokenOff, CopySource
from lotkeeper.volume.entries import git
from lotkeeper.volume.entries.recognition import marker_names
from lotkeeper.volume.fetching.sources.access import SourceAccess
from lotkeeper.volume.fetching.sources.base import FetchFailed
from lotkeeper.volume.fetching.sources.http import HttpReader
from lotkeeper.volume.fetching.sources.readers import TRANSIENT
from lotkeeper.volume.parts import PIECE, checksum_of_entry, spelled
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import NANOSECONDS


class PeerSource(CopySource):
    is_local = True

    def __init__(self, run: VolumeRun, name: str, url: str, connections: int) -> None:
        self._name = name
        self._url = url
        self._markers = marker_names(run.policy)
        self._access = SourceAccess(run.policy, run.mounted)
        self._reader = HttpReader(self._access, connections)
        self._unreachable: CopyFailed | None = None

    def close(self) -> None:
        self._reader.close()

    def read(self, order: CopyOrder, offset: int) -> Generator[Message, None, None]:
        wanted = cast(Item, order.wanted)
        files = {file.path: file for file in order.files}
        manifest = self._manifest(wanted, order.files)
        yield manifest
        checksums = {}
        for file in manifest.files:
            with self._as_failure_of_the_copy():
                checksums[file.path] = yield from self._content(files[file.path], offset)
        whole = checksums[wanted.path] if wanted.entry_files is None else checksum_of_entry(checksums)
        if wanted.checksum not in (None, whole):
            raise self._differs(wanted, "checksum")
        yield Verified(whole)

    def _manifest(self, wanted: Item, parts: tuple[Item, ...]) -> Manifest:
        if wanted.entry_files is None:
            return Manifest([CopiedFile(wanted.path, wanted.length, is_last=True)], {})
        top = wanted.path.removesuffix("/")
        markers = {f"{top}/{name}" for name in self._markers}
        files = [CopiedFile(part.path, part.length, is_last=part.path in markers) for part in parts]
        inner = {above for part in parts for above in upwards(parent_of(part.path)) if len(above) >= len(top)}
        inner.update(git.empty_folders(top, {part.path for part in parts}))
        files.sort(key=lambda file: (file.is_last, file.path))
        return Manifest(files, dict.fromkeys(inner, _dated(wanted)))

    def _content(self, file: Item, offset: int) -> Generator[Message, None, str]:
        """Only a checksum shows that the rest of a file goes with its start. Without one, the start is read again."""
        if self._unreachable:  # or each file would wait as long
            raise self._unreachable
        address = self._access.address(url_of_file(self._url, file.path), file.path)
        opened = self._reader.open(address, offset if file.checksum else 0, None)
        with closing(opened.stream) as stream:
            if opened.encoding != "identity" or opened.length not in (None, file.length):
                raise self._differs(file, "length")
            yield _dated(file)
            digest = hashlib.sha256()
            position = opened.offset
            while piece := stream.read(PIECE):
                if position + len(piece) > file.length:
                    raise self._differs(file, "length")
                digest.update(piece)
                yield piece[max(offset - position, 0) :]
                position += len(piece)
        if position < file.length:
            raise OSError(f"{address} ends after {position} of {file.length} bytes")
        # Whoever has the start checks the whole against this.
        checksum = cast(str, file.checksum) if opened.offset else spelled(digest)
        if file.checksum not in (None, checksum):
            raise self._differs(file, "checksum")
        yield FileEnd(checksum)
        return checksum

    def _differs(self, file: Item, what: str) -> CopyFailed:
        causes = "it has changed since its last scan there, is a symlink, or is corrupt"
        return CopyFailed(
            f"{self._name} serves {printable(file.path[:200])} with another {what} than it lists: {causes}"
        )

    @contextmanager
    def _as_failure_of_the_copy(self) -> Iterator[None]:
        hide = self._access.without_secrets
        try:
            yield
        except FetchFailed as failure:
            raise CopyFailed(hide(str(failure))) from None
        except urllib3.exceptions.ConnectTimeoutError as error:  # also when it is refused, or its name is unknown
            self._unreachable = CopyFailed(f"{self._url} cannot be reached ({error.__cause__}); check the peer's cache")
            raise self._unreachable from None
        except TRANSIENT as error:
            raise BrokenOff(printable(hide(str(error))[:300])) from None


def _dated(item: Item) -> Attributes:
    return Attributes(item.written * NANOSECONDS, item.written * NANOSECONDS)
