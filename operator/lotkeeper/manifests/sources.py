"""Where files may be fetched from."""

import re
from collections.abc import Iterable
from typing import Annotated, NamedTuple
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, Field

from lotkeeper.lots.paths import is_within, normalise
from lotkeeper.manifests.fields import Model, Text

_PORTS = {"http": 80, "https": 443, "file": 0}


class Source(NamedTuple):
    scheme: str
    host: str
    port: int
    path: str

    @property
    def server(self) -> tuple[str, str, int]:
        return self.scheme, self.host, self.port

    @property
    def is_copy(self) -> bool:
        return self.scheme == "file"


def parse_source(url: str) -> Source:
    """An http(s) URL, or a file of the same cache as `file:///path` or `/path`."""
    if url.startswith("/"):
        return Source("file", "", 0, normalise(url))
    parts = urlsplit(url)
    if parts.scheme not in _PORTS or (parts.scheme == "file") == bool(parts.netloc):
        raise ValueError(f"{url!r} is no source; write http://HOST/PATH, https://HOST/PATH or file:///PATH")
    if "@" in parts.netloc or not re.fullmatch(r"[!-\[\]-~]+", url):
        raise ValueError(f"{url!r} holds a user name, a space or a special character; remove or percent-encode it")
    # Servers differ in what they decode, so anything that one of them could read as '..' is refused.
    if re.search(r"(^|[/\\])\.\.($|[/\\;])", unquote(unquote(parts.path))):
        raise ValueError(f"{url!r} holds '..'; write the URL that it leads to")
    path = normalise(unquote(parts.path) or "/")
    return Source(parts.scheme, parts.hostname or "", parts.port or _PORTS[parts.scheme], path)


def is_allowed(url: str, allowed_sources: Iterable[str]) -> bool:
    try:
        source = parse_source(url)
    except ValueError:
        return False
    prefixes = map(parse_source, allowed_sources)
    return any(source.server == prefix.server and is_within(source.path, prefix.path) for prefix in prefixes)


def _checked(url: str) -> str:
    parse_source(url)
    return url


Url = Annotated[Text, AfterValidator(_checked)]


def _proxy(url: str) -> str:
    if not re.fullmatch(r"http://[^/@\s]+/?", url):
        raise ValueError("write http://HOST:PORT, with no user name or path")  # not echoed: it may hold a password
    parse_source(url)
    return url


def _certificates(pem: str) -> str:
    # ssl is slow to import at every start of the CLI, and few policies name a CA.
    import ssl

    try:
        if "PRIVATE KEY" in pem:
            raise ValueError
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
    except (ssl.SSLError, ValueError, TypeError):
        raise ValueError("write certificates in PEM, from -----BEGIN CERTIFICATE----- on, and no key") from None
    return pem


class FetchSettings(Model):
    connections: int | None = Field(default=None, ge=1, le=64)
    """How many files one volume fetches at a time. Omitted: 16."""
    proxy: Annotated[Text, AfterValidator(_proxy)] | None = None
    """An HTTP proxy for http and https sources, as http://HOST:PORT."""
    no_proxy: list[Text] = Field(default=[])
    """Hosts and domains that are reached without the proxy, such as .svc."""
    ca_bundle: Annotated[str, AfterValidator(_certificates)] | None = None
    """Certificates in PEM that are trusted for https sources, beside the public ones."""
