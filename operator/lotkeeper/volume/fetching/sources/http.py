"""Reads http:// and https:// sources. Redirects are followed here, so that each is checked against the policy."""

import re
import ssl
import string
import threading
from contextlib import closing
from urllib.parse import quote, urljoin

import urllib3
from urllib3 import BaseHTTPResponse

from lotkeeper.lots.paths import printable
from lotkeeper.manifests.sources import Source
from lotkeeper.volume.fetching.sources.access import SourceAccess
from lotkeeper.volume.fetching.sources.base import MOST_REDIRECTS, Address, FetchFailed, Opened, Reader, shown
from lotkeeper.volume.network import TIMEOUT_SECONDS, TRUST_ITS_CA, WORTH_RETRYING

_LONGEST_DRAINED = 2**14


class HttpReader(Reader):
    def __init__(self, access: SourceAccess, connections: int) -> None:
        self._access = access
        self._connections = connections
        self._pools: dict[tuple[str, str], urllib3.PoolManager] = {}  # by scheme and proxy
        self._making_a_pool = threading.Lock()

    def open(self, address: Address, offset: int, validator: str | None) -> Opened:
        headers = {"User-Agent": "lotkeeper", "Accept-Encoding": "identity"}
        if offset:
            headers |= {"Range": f"bytes={offset}-"} | ({"If-Range": validator} if validator else {})
        response = self._get(address, headers)
        if response.status == 416:
            _discard(response)
            return self.open(address, 0, None)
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
            raise FetchFailed(f"{address} answered with a part of the file that was not asked for")
        return self.open(address, 0, None)

    def close(self) -> None:
        for pool in self._pools.values():
            pool.clear()

    def _get(self, address: Address, headers: dict[str, str]) -> BaseHTTPResponse:
        """Raises unless `is_success` holds for the answer."""
        here = address
        for _ in range(MOST_REDIRECTS + 1):
            token = {"Authorization": f"Bearer {self._access.token(here.credential)}"} if here.credential else {}
            response = self._request(here.source, here.url, headers | token)
            if is_success(response, headers):
                return response
            _discard(response)
            if not (location := response.get_redirect_location()):
                raise _failure(address, here, response)
            try:
                there = urljoin(here.url, quote(location, safe=string.punctuation, encoding="latin-1"))
            except ValueError:
                raise FetchFailed(f"{here} redirects to {shown(location)}, which is no URL") from None
            here = self._access.redirected(here, there)
        raise FetchFailed(f"{address} redirects more than {MOST_REDIRECTS} times")

    def _request(self, server: Source, url: str, headers: dict[str, str]) -> BaseHTTPResponse:
        try:
            return self._pool_for(server).request(
                "GET",
                url,
                headers=headers,
                timeout=TIMEOUT_SECONDS,
                retries=False,
                redirect=False,
                preload_content=False,
                decode_content=False,
                enforce_content_length=False,  # the fetch says how far it has come
            )
        except urllib3.exceptions.SSLError as error:
            if not isinstance(cause := error.args[0], ssl.SSLCertVerificationError):
                raise
            raise FetchFailed(f"{shown(url)} is not trusted ({cause.verify_message}); {TRUST_ITS_CA}") from None

    def _pool_for(self, source: Source) -> urllib3.PoolManager:
        key = source.scheme, self._access.proxy_for(source)
        with self._making_a_pool:
            if key not in self._pools:
                self._pools[key] = self._access.new_pool(*key, self._connections)
            return self._pools[key]


def is_success(response: BaseHTTPResponse, asked_with: dict[str, str]) -> bool:
    """Whether it has the file or a part of it, or says that the file has no such part."""
    return response.status in (200, 206) or (response.status == 416 and "Range" in asked_with)


def _failure(asked: Address, reached: Address, response: BaseHTTPResponse) -> Exception:
    server = str(asked) if reached is asked else f"{asked} redirects to {reached}, which"
    answer = f"{server} answered {response.status} {printable(response.reason or '')}"
    if response.status < 300:
        answer += ", and not with the file"
    elif response.status in (401, 403):
        answer += f"; {reached.advice_when_refused()}"
    return OSError(answer) if response.status in WORTH_RETRYING else FetchFailed(answer)


def _discard(response: BaseHTTPResponse) -> None:
    """The connection is kept only if the answer is read to its end."""
    with closing(response):
        if response.length_remaining is not None and response.length_remaining <= _LONGEST_DRAINED:
            response.drain_conn()
