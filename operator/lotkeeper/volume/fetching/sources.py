"""Opens the source of a fetch, from some byte on. Every address is checked against the policy, redirects too.

It uses urllib, not urllib3, since that follows the proxy variables of the environment where the policy names no proxy.
"""

import re
import ssl
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPMessage
from typing import IO, NamedTuple

from lotkeeper.lots.paths import split
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.sources import is_allowed, parse_source
from lotkeeper.volume.run import VolumeRun

_TIMEOUT_SECONDS = 30
_WORTH_RETRYING = (408, 425, 429, 500, 502, 503, 504)


class FetchFailed(Exception):
    """Trying again would not help."""


class Opened(NamedTuple):
    stream: IO[bytes]
    offset: int  # where the stream starts: as asked, or 0 if the source has changed or cannot resume
    length: int | None  # of the whole file
    validator: str | None
    encoding: str = "identity"  # in which the source has sent it


@contextmanager
def open_source(run: VolumeRun, url: str, offset: int, validator: str | None) -> Iterator[Opened]:
    if not is_allowed(url, run.policy.allowed_sources):
        raise FetchFailed(f"{url} does not match the policy's allowedSources; add it there")
    source = parse_source(url)
    opened = _copy(run, source.path, offset, validator) if source.is_copy else _get(run, url, offset, validator)
    with opened.stream:
        yield opened


def _copy(run: VolumeRun, path: str, offset: int, validator: str | None) -> Opened:
    folder, name = split(path)
    try:
        stream, found = run.cache.open(folder).open_to_read(name)
    except OSError as error:
        raise FetchFailed(f"cannot read the source {path} ({error.strerror}); name a file of the cache") from None
    current = f"{found.st_ino}-{found.st_mtime_ns}"
    start = stream.seek(offset if validator == current else 0)
    return Opened(stream, start, found.st_size, current)


def _get(run: VolumeRun, url: str, offset: int, validator: str | None) -> Opened:
    headers = {"User-Agent": "lotkeeper", "Accept-Encoding": "identity"}
    if offset:
        headers |= {"Range": f"bytes={offset}-"} | ({"If-Range": validator} if validator else {})
    try:
        response = _opener(run.policy).open(urllib.request.Request(url, headers=headers), timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == 416 and offset:
            return _get(run, url, 0, None)
        answer = f"{url} answered {error.code} {error.reason}"
        raise (OSError(answer) if error.code in _WORTH_RETRYING else FetchFailed(answer)) from None
    except urllib.error.URLError as error:
        if not isinstance(error.reason, ssl.SSLCertVerificationError):
            raise
        cause = error.reason.verify_message
        raise FetchFailed(f"{url} is not trusted ({cause}); add its CA to the policy's fetch.caBundle") from None
    if response.status not in (200, 206):
        response.close()
        answer = f"{url} answered {response.status} {response.reason}, and not with the file"
        raise OSError(answer) if response.status == 202 else FetchFailed(answer)  # 202: it is being got ready
    encoding = response.headers.get("Content-Encoding", "").strip().lower() or "identity"
    tag = response.headers.get("ETag", "W/")
    current = response.headers.get("Last-Modified") if tag.startswith("W/") else tag
    if response.status != 206:
        return Opened(response, 0, response.length, current, encoding)
    part = re.fullmatch(r"bytes (?P<start>[0-9]+)-[0-9]+/(?P<length>[0-9]+)", response.headers.get("Content-Range", ""))
    if part and int(part["start"]) == offset and validator in (None, current):
        return Opened(response, offset, int(part["length"]), current, encoding)
    response.close()
    if not offset:
        raise FetchFailed(f"{url} answered with a part of the file that was not asked for")
    return _get(run, url, 0, None)


def _opener(policy: PolicySpec) -> urllib.request.OpenerDirector:
    handlers: list[urllib.request.BaseHandler] = [_CheckedRedirects(policy.allowed_sources)]
    if policy.fetch.ca_bundle:
        tls = ssl.create_default_context()
        tls.load_verify_locations(cadata=policy.fetch.ca_bundle)
        handlers.append(urllib.request.HTTPSHandler(context=tls))
    if policy.fetch.proxy:
        handlers.append(_Proxy(policy.fetch.proxy, policy.fetch.no_proxy))
    return urllib.request.build_opener(*handlers)


class _Proxy(urllib.request.ProxyHandler):
    def __init__(self, url: str, exceptions: list[str]) -> None:
        super().__init__({"http": url, "https": url})
        self._exceptions = [name.lower().strip(".") for name in exceptions]

    def proxy_open(self, req: urllib.request.Request, proxy: str, type: str) -> object:
        host = parse_source(req.full_url).host
        if any(f".{host}".endswith(f".{name}") for name in self._exceptions):
            return None
        return super().proxy_open(req, proxy, type)


class _CheckedRedirects(urllib.request.HTTPRedirectHandler):
    def __init__(self, allowed_sources: list[str]) -> None:
        self._allowed_sources = allowed_sources

    def redirect_request(
        self, req: urllib.request.Request, fp: IO[bytes], code: int, msg: str, headers: HTTPMessage, newurl: str
    ) -> urllib.request.Request | None:
        if not is_allowed(newurl, self._allowed_sources) or parse_source(newurl).is_copy:
            fp.close()
            raise FetchFailed(f"{req.full_url} redirects to {newurl}, which does not match the policy's allowedSources")
        return super().redirect_request(req, fp, code, msg, headers, newurl)
