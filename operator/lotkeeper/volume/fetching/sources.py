"""Opens the source of a fetch, from some byte on. Every address is checked against the policy, redirects too."""

import re
import ssl
import string
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPException
from typing import NamedTuple, Protocol
from urllib.parse import quote, unquote, urljoin, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3 import BaseHTTPResponse

from lotkeeper.lots.paths import printable, split
from lotkeeper.manifests.sources import is_allowed, parse_source
from lotkeeper.volume.run import VolumeRun

TRANSIENT = (OSError, HTTPException, urllib3.exceptions.HTTPError)

_TIMEOUT_SECONDS = 30
_WORTH_RETRYING = (202, 408, 425, 429, 500, 502, 503, 504)  # 202: it is being got ready
_MOST_REDIRECTS = 10
_LONGEST_DRAINED = 2**14


class FetchFailed(Exception):
    """Trying again would not help."""


class Readable(Protocol):
    def read(self, most: int, /) -> bytes: ...

    def close(self) -> None: ...


class Opened(NamedTuple):
    stream: Readable
    offset: int  # where the stream starts: as asked, or 0 if the source has changed or cannot resume
    length: int | None  # of the whole file
    validator: str | None
    encoding: str = "identity"  # in which the source has sent it


class Sources:
    """Any thread may use it. It keeps its connections for the next files."""

    def __init__(self, run: VolumeRun, connections: int) -> None:
        self._run = run
        self._settings = run.policy.fetch
        self._connections = connections
        self._pools: dict[tuple[str, str], urllib3.PoolManager] = {}  # by scheme and proxy
        self._making_a_pool = threading.Lock()

    @contextmanager
    def open(self, url: str, offset: int, validator: str | None) -> Iterator[Opened]:
        if not is_allowed(url, self._run.policy.allowed_sources):
            raise FetchFailed(f"{url} does not match the policy's allowedSources; add it there")
        source = parse_source(url)
        opened = self._copy(source.path, offset, validator) if source.is_copy else self._get(url, offset, validator)
        with closing(opened.stream):
            yield opened

    def close(self) -> None:
        for pool in self._pools.values():
            pool.clear()

    def _copy(self, path: str, offset: int, validator: str | None) -> Opened:
        folder, name = split(path)
        try:
            stream, found = self._run.cache.open(folder).open_to_read(name)
        except OSError as error:
            raise FetchFailed(f"cannot read the source {path} ({error.strerror}); name a file of the cache") from None
        current = f"{found.st_ino}-{found.st_mtime_ns}"
        start = stream.seek(offset if validator == current else 0)
        return Opened(stream, start, found.st_size, current)

    def _get(self, url: str, offset: int, validator: str | None) -> Opened:
        headers = {"User-Agent": "lotkeeper", "Accept-Encoding": "identity"}
        if offset:
            headers |= {"Range": f"bytes={offset}-"} | ({"If-Range": validator} if validator else {})
        response = self._follow(url, headers)
        if response.status not in (200, 206):
            _discard(response)
            if response.status == 416 and offset:
                return self._get(url, 0, None)
            answer = f"{url} answered {response.status} {response.reason}"
            answer += ", and not with the file" if response.status < 300 else ""
            raise OSError(answer) if response.status in _WORTH_RETRYING else FetchFailed(answer)
        encoding = response.headers.get("Content-Encoding", "").strip().lower() or "identity"
        tag = response.headers.get("ETag", "W/")
        current = response.headers.get("Last-Modified") if tag.startswith("W/") else tag
        if response.status != 206:
            return Opened(response, 0, response.length_remaining, current, encoding)
        sent = response.headers.get("Content-Range", "")
        part = re.fullmatch(r"bytes (?P<start>[0-9]+)-[0-9]+/(?P<length>[0-9]+)", sent)
        if part and int(part["start"]) == offset and validator in (None, current):
            return Opened(response, offset, int(part["length"]), current, encoding)
        response.close()
        if not offset:
            raise FetchFailed(f"{url} answered with a part of the file that was not asked for")
        return self._get(url, 0, None)

    def _follow(self, url: str, headers: dict[str, str]) -> BaseHTTPResponse:
        here = url
        for _ in range(_MOST_REDIRECTS + 1):
            response = self._request(here, headers)
            if not (location := response.get_redirect_location()):
                return response
            _discard(response)
            here = self._checked_redirect(here, quote(location, safe=string.punctuation, encoding="latin-1"))
        raise FetchFailed(f"{url} redirects more than {_MOST_REDIRECTS} times")

    def _checked_redirect(self, url: str, location: str) -> str:
        try:
            there = urljoin(url, location)
        except ValueError:
            raise FetchFailed(f"{url} redirects to {printable(location[:200])}, which is no URL") from None
        if not is_allowed(there, self._run.policy.allowed_sources):
            raise FetchFailed(f"{url} redirects to {there}, which does not match the policy's allowedSources")
        if parse_source(there).is_copy:
            raise FetchFailed(f"{url} redirects to {there}, and a server may not name a file of the cache")
        return there

    def _request(self, url: str, headers: dict[str, str]) -> BaseHTTPResponse:
        try:
            return self._pool_for(url).request(
                "GET",
                url,
                headers=headers,
                timeout=_TIMEOUT_SECONDS,
                retries=False,
                redirect=False,
                preload_content=False,
                decode_content=False,
                enforce_content_length=False,  # the fetch says how far it has come
            )
        except urllib3.exceptions.SSLError as error:
            if not isinstance(cause := error.args[0], ssl.SSLCertVerificationError):
                raise
            fix = "add its CA to the policy's fetch.caBundle"
            raise FetchFailed(f"{url} is not trusted ({cause.verify_message}); {fix}") from None

    def _pool_for(self, url: str) -> urllib3.PoolManager:
        source = parse_source(url)
        key = source.scheme, self._proxy_for(source.scheme, source.host, source.port)
        with self._making_a_pool:
            if key not in self._pools:
                self._pools[key] = self._new_pool(*key)
            return self._pools[key]

    def _proxy_for(self, scheme: str, host: str, port: int) -> str:
        """Empty for none. Where the policy names none, the environment may."""
        named = self._settings.proxy
        exceptions = [name.lower().strip(".") for name in self._settings.no_proxy] if named else []
        if any(f".{host}".endswith(f".{name}") for name in exceptions) or proxy_bypass(f"{host}:{port}"):
            return ""
        return named or getproxies().get(scheme, "")

    def _new_pool(self, scheme: str, proxy: str) -> urllib3.PoolManager:
        tls = ssl.create_default_context() if scheme == "https" else None
        if tls and self._settings.ca_bundle:
            tls.load_verify_locations(cadata=self._settings.ca_bundle)
        if not proxy:
            return urllib3.PoolManager(maxsize=self._connections, ssl_context=tls)
        parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        user, _, address = parts.netloc.rpartition("@")
        login = urllib3.make_headers(proxy_basic_auth=unquote(user))
        return urllib3.ProxyManager(
            f"{parts.scheme}://{address}", proxy_headers=login, maxsize=self._connections, ssl_context=tls
        )


def _discard(response: BaseHTTPResponse) -> None:
    """The connection is kept only if the answer is read to its end."""
    with closing(response):
        if response.length_remaining is not None and response.length_remaining <= _LONGEST_DRAINED:
            response.drain_conn()
