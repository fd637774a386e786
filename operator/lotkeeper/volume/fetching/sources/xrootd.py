"""Reads root:// and roots:// sources. Redirects are followed here, so that each is checked against the policy."""

import ctypes
import os
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote, urlsplit

from XRootD import client
from XRootD.client.flags import DirListFlags, HostTypes, OpenFlags, StatInfoFlags

from lotkeeper.lots.paths import MAX_PATH_BYTES, SNAPSHOT_FOLDERS, printable
from lotkeeper.volume.fetching.sources.access import SourceAccess
from lotkeeper.volume.fetching.sources.base import MOST_REDIRECTS, Address, FetchFailed, Opened, Reader, SourceFile
from lotkeeper.volume.network import TRUST_ITS_CA

_TIMEOUT_SECONDS = 60  # a redirector may have its client wait while it looks for a file
_READ_AT_ONCE = 4 * 2**20  # each read is a round trip
_PREFER_NAMES = 256  # kXR_prefname
# The codes of XrdCl::Status.
_TLS_ERROR = 110
_LOGIN_FAILED = 203
_AUTH_FAILED = 204
_SERVER_ERROR = 400
_REDIRECT = 401
# Those of a server's errors.
_NOT_AUTHORIZED = 3010
_NOT_FOUND = 3011
_WORTH_RETRYING = (3003, 3007, 3008, 3012, 3014, 3020, 3024, 3034, 3035)  # such as locked, overloaded or expired


class XRootDReader(Reader):
    def __init__(self, access: SourceAccess) -> None:
        self._access = access
        # The client takes its settings from the process. A Job runs one fetch.
        os.environ["X509_CERT_FILE"] = str(access.authorities_file())
        client.EnvPutInt("MetalinkProcessing", 0)  # a .meta4 file would lead it to other servers
        client.EnvPutInt("ConnectionRetry", 1)  # the fetch tries again, and says why
        client.EnvPutInt("ConnectionWindow", _TIMEOUT_SECONDS // 2)

    def open(self, address: Address, offset: int, validator: str | None) -> Opened:
        here, file = self._follow(address)
        status, found = file.stat(timeout=_TIMEOUT_SECONDS)
        if not status.ok:
            file.close(timeout=_TIMEOUT_SECONDS)
            raise _failure(here, status)
        start = offset if validator == _version(found) and offset <= found.size else 0
        return Opened(_Stream(here, file, start, found.size), start, found.size, _version(found))

    def _follow(self, address: Address) -> tuple[Address, Any]:
        here = address
        query: list[str] = []
        for _ in range(MOST_REDIRECTS + 1):
            file = _without_redirects(client.File())
            status, _ = file.open(f"{_server(here)}/{self._path(here, query)}", OpenFlags.READ, 0, _TIMEOUT_SECONDS)
            if status.ok:
                return here, file
            if status.code != _REDIRECT:
                raise _failure(here, status)
            there = urlsplit(status.message.partition("redirect: ")[2].strip())
            here = self._at(here, there.scheme, there.netloc, there.path)
            # The next server may want what this one has added, but no server may set the client's own options.
            query = [part for part in there.query.split("&") if part and not part.startswith(("xrd.", "xrdcl."))]
        raise FetchFailed(f"{address} redirects more than {MOST_REDIRECTS} times")

    def _at(self, address: Address, scheme: str, server: str, path: str = "") -> Address:
        """Where a server has sent its client. What began with TLS stays with it."""
        scheme = address.source.scheme if scheme == "root" else scheme
        host = re.sub(r"^\[::(?:ffff:)?([0-9.]+)\]", r"\1", server.rpartition("@")[2])
        spelled = quote(path.lstrip("/") or address.source.path[1:], errors="surrogateescape")
        return self._access.redirected(address, f"{scheme}://{host}//{spelled}")

    def _path(self, address: Address, query: list[str]) -> str:
        path = address.source.path
        if "?" in path or not path.isprintable():
            raise FetchFailed(f"{address} holds a ? or a special character, so XRootD cannot name it; rename it")
        if address.credential:
            query = [*query, f"authz=Bearer%20{quote(self._access.token(address.credential), safe='=/+')}"]
        return f"{path}?{'&'.join(query)}" if query else path

    def files_in(self, address: Address) -> Iterator[SourceFile]:
        """Behind a redirector, each data server has a part of the folder. Of several copies, one is told."""
        seen = set[str]()
        for server in self._data_servers(address, MOST_REDIRECTS):
            for file in self._files_on(server):
                if file.name not in seen:
                    seen.add(file.name)
                    yield file

    def _data_servers(self, address: Address, hops: int) -> Iterator[Address]:
        system = _without_redirects(client.FileSystem(_server(address)))
        if not _answer(address, system.protocol(timeout=_TIMEOUT_SECONDS)).hostinfo & HostTypes.IS_MANAGER:
            yield address
            return
        if not hops:
            raise FetchFailed(f"{address} redirects more than {MOST_REDIRECTS} times")
        located = system.locate(f"*{self._path(address, [])}", _PREFER_NAMES, _TIMEOUT_SECONDS)
        for server in sorted(location.address for location in _answer(address, located)):
            yield from self._data_servers(self._at(address, "root", server), hops - 1)

    def _files_on(self, server: Address) -> Iterator[SourceFile]:
        system = _without_redirects(client.FileSystem(_server(server)))
        pending = [""]
        while pending:
            folder = pending.pop()
            address = server.below(folder.removesuffix("/")) if folder else server
            status, listing = system.dirlist(self._path(address, []), DirListFlags.STAT, _TIMEOUT_SECONDS)
            if status.errno == _NOT_FOUND:  # a redirector names all its servers, also those without the folder
                continue
            if len(folder) > MAX_PATH_BYTES:
                raise FetchFailed(f"the folders of {server} go on without end; remove the link that leads back")
            for entry in _answer(address, (status, listing)):
                if not entry.statinfo.flags & StatInfoFlags.IS_DIR:
                    yield SourceFile(folder + entry.name, entry.statinfo.size, _version(entry.statinfo))
                elif entry.name not in SNAPSHOT_FOLDERS:
                    pending.append(f"{folder}{entry.name}/")

    def close(self) -> None:
        """The client keeps its connections for the whole process."""


class _Stream:
    def __init__(self, address: Address, file: Any, offset: int, length: int) -> None:
        self._address = address
        self._file = file
        self._offset = offset
        self._length = length
        self._unread = memoryview(b"")

    def read(self, most: int, /) -> bytes:
        if not self._unread and (size := min(_READ_AT_ONCE, self._length - self._offset)) > 0:
            self._unread = memoryview(_answer(self._address, self._file.read(self._offset, size, _TIMEOUT_SECONDS)))
            self._offset += len(self._unread)
        piece = bytes(self._unread[:most])
        self._unread = self._unread[most:]
        return piece

    def close(self) -> None:
        self._file.close(timeout=_TIMEOUT_SECONDS)


def _without_redirects(handle: Any) -> Any:
    is_set = handle.set_property("FollowRedirects", "false")
    # The binding returns True without a reference of its own. Before Python 3.12, enough such calls end the process.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(is_set))
    if not is_set:
        raise FetchFailed("this XRootD client follows redirects unchecked; install another version of it")
    return handle


def _server(address: Address) -> str:
    source = address.source
    return f"{source.scheme}://{f'[{source.host}]' if ':' in source.host else source.host}:{source.port}"


def _version(found: Any) -> str:
    return f"{found.size}-{found.modtime}"


def _answer(address: Address, reply: tuple[Any, Any]) -> Any:
    status, answer = reply
    if not status.ok:
        raise _failure(address, status)
    return answer


def _failure(address: Address, status: Any) -> Exception:
    told = re.sub(r"^\[[A-Z]+\] (Server responded with an error: )?", "", status.message.strip())
    answer = f"{address} answered: {printable(told)}"
    if status.code in (_LOGIN_FAILED, _AUTH_FAILED) or status.errno == _NOT_AUTHORIZED:
        return FetchFailed(f"{answer}; {address.advice_when_refused()}")
    if status.code == _TLS_ERROR:
        return FetchFailed(f"{answer}; check that it speaks TLS, and {TRUST_ITS_CA}")
    if status.code == _REDIRECT:
        return FetchFailed(f"{address} redirects a listing or a read; name a redirector or a data server")
    is_lasting = status.code == _SERVER_ERROR and status.errno not in _WORTH_RETRYING
    return FetchFailed(answer) if is_lasting else OSError(answer)
