"""Where files may be fetched from, and with which credentials."""

import re
from collections.abc import Iterable
from typing import Annotated, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, Field, model_validator

from lotkeeper.lots.paths import is_within, normalise, printable
from lotkeeper.manifests.fields import Model, Name, Path, Text
from lotkeeper.manifests.parsing import FieldError

# The keys of a credential's Secret.
TOKEN = "token"
ACCESS_KEY = "AWS_ACCESS_KEY_ID"
SECRET_KEY = "AWS_SECRET_ACCESS_KEY"
SESSION_TOKEN = "AWS_SESSION_TOKEN"
S3_KEYS = (ACCESS_KEY, SECRET_KEY, SESSION_TOKEN)
DEFAULT_REGION = "us-east-1"
# Where a Job has the Secrets, as SECRETS_FOLDER/NAME/KEY, and the CA's ConfigMap.
SOURCES_MOUNT = "/var/run/lotkeeper-sources"
SECRETS_FOLDER = "secrets"
CA_FOLDER = "ca"

_PORTS = {"http": 80, "https": 443, "root": 1094, "roots": 1094, "s3": 0, "file": 0}
_FORMS = "https://HOST/PATH, s3://BUCKET/KEY, root://HOST//PATH or file:///PATH"
_FAMILIES = {"https": "http", "root": "xrootd", "roots": "xrootd"}
_ENCRYPTED = ("https", "roots")
_MOST_CREDENTIALS = 100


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

    @property
    def family(self) -> str:
        """The protocol, with or without TLS."""
        return _FAMILIES.get(self.scheme, self.scheme)


def parse_source(url: str) -> Source:
    """A URL, or a path of the same cache as `file:///path` or `/path`."""
    if url.startswith("/"):
        return Source("file", "", 0, normalise(url))
    parts = urlsplit(url)
    if "@" in parts.netloc:  # not echoed: it may hold a password
        raise ValueError("the URL holds a user name; remove it, and give a credential in the policy's sources")
    if parts.scheme not in _PORTS or (parts.scheme == "file") == bool(parts.netloc):
        raise ValueError(f"{url!r} is no source; write {_FORMS}")
    if not re.fullmatch(r"[!-\[\]-~]+", url):
        raise ValueError(f"{url!r} holds a space or a special character; percent-encode it")
    # Servers differ in what they decode, so anything that one of them could read as '..' is refused.
    if re.search(r"(^|[/\\])\.\.($|[/\\;])", unquote(unquote(parts.path))):
        raise ValueError(f"{url!r} holds '..'; write the URL that it leads to")
    written = unquote(parts.path, errors="surrogateescape")
    source = Source(parts.scheme, parts.hostname or "", parts.port or _PORTS[parts.scheme], normalise(written or "/"))
    if source.family in ("s3", "xrootd"):
        _check_is_exact(url, source, written)
    return source


def _check_is_exact(url: str, source: Source, written: str) -> None:
    """S3 and XRootD are asked for the normal path, so it must be the one that was meant."""
    if "?" in url or "#" in url or (source.scheme != "s3" and "?" in written):
        raise ValueError(f"{url!r} holds a ? or #; remove it, or write %3F or %23 if it is part of an S3 key")
    if source.scheme == "s3" and source.port:
        raise ValueError(f"{url!r} holds a port; write s3://BUCKET/KEY, and give the server as a credential's endpoint")
    if source.scheme == "s3" and written.removesuffix("/") != source.path.removesuffix("/"):
        raise ValueError(f"{url!r} holds // or /./, which is part of the key in S3; such a key cannot be fetched")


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


def _endpoint(url: str) -> str:
    if not re.fullmatch(r"https?://[^/@?#\s]+/?", url):
        raise ValueError("write https://HOST or https://HOST:PORT, with no user name or path")
    parse_source(url)
    return url


def _region(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]([A-Za-z0-9-]{0,61}[A-Za-z0-9])?", name):
        raise ValueError(f"{name!r} is no region; write a name such as us-east-1")
    return name


Endpoint = Annotated[Text, AfterValidator(_endpoint)]
Region = Annotated[Text, AfterValidator(_region)]


class Credential(Model):
    prefix: Url
    """The sources that it is for, such as s3://BUCKET/FOLDER or https://HOST/FOLDER."""
    paths: list[Path] = Field(min_length=1, max_length=_MOST_CREDENTIALS)
    """The folders of the cache that it fetches into. Whoever may pin there can read all that is under the prefix."""
    secret_name: Name | None = None
    """A Secret in this namespace. For S3 it has AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and may have
    AWS_SESSION_TOKEN. For others it has token. It may be omitted for a public bucket."""
    endpoint: Endpoint | None = None
    """For S3: the server, such as https://s3.us-east-1.amazonaws.com."""
    region: Region | None = None
    """For S3: the bucket's region. Omitted: us-east-1."""

    @model_validator(mode="after")
    def _suits_its_source(self) -> Self:
        scheme = parse_source(self.prefix).scheme
        if scheme == "s3":
            if not self.endpoint:
                raise FieldError("endpoint", "a bucket needs its server; give it, such as https://s3.example")
        elif scheme == "file":
            raise FieldError("prefix", "a copy within the volume needs no credential; remove it")
        elif scheme not in _ENCRYPTED:
            raise FieldError("prefix", f"{scheme}:// would send the token in the clear; write https:// or roots://")
        elif self.endpoint or self.region:
            raise FieldError("endpoint" if self.endpoint else "region", "it is only for s3:// prefixes; remove it")
        elif not self.secret_name:
            raise FieldError("secretName", "it is missing; name the Secret that has the token")
        return self

    @property
    def secret_keys(self) -> tuple[str, ...]:
        return S3_KEYS if self.endpoint else (TOKEN,)

    def serves(self, url: str, path: str) -> bool:
        """Whether it is for a fetch from `url` to `path`."""
        return is_allowed(url, [self.prefix]) and any(is_within(path, folder) for folder in self.paths)


class SourceSettings(Model):
    credentials: list[Credential] = Field(default_factory=list, max_length=_MOST_CREDENTIALS)
    """How buckets, and servers that want a token, are reached. The longest prefix that serves a fetch counts."""
    connections: int | None = Field(default=None, ge=1, le=64)
    """How many files one volume fetches at a time. Omitted: 16."""
    proxy: Annotated[Text, AfterValidator(_proxy)] | None = None
    """An HTTP proxy for http, https and s3 sources, as http://HOST:PORT."""
    no_proxy: list[Text] = Field(default=[])
    """Hosts and domains that are reached without the proxy, such as .svc."""
    ca_config_map: Name | None = None
    """A ConfigMap in this namespace. Its certificates, in PEM, are trusted beside the public ones."""

    def credential_for(self, url: str, path: str) -> Credential | None:
        serving = [each for each in self.credentials if each.serves(url, path)]
        return max(serving, key=lambda each: len(parse_source(each.prefix).path), default=None)

    def refusal(self, url: str, path: str) -> str:
        """Why no credential serves a fetch that needs one. Empty if one does, or if it needs none."""
        if self.credential_for(url, path):
            return ""
        if others := [each for each in self.credentials if is_allowed(url, [each.prefix])]:
            folders = ", ".join(sorted({folder for each in others for folder in each.paths}))
            return (
                f"the credential for {others[0].prefix} fetches only into {folders}, and not to {printable(path)}; "
                "name a path there, or have that one added to the credential's paths"
            )
        if parse_source(url).scheme == "s3":
            return f"the policy does not say where {url} is; add its prefix and endpoint to sources.credentials"
        return ""
