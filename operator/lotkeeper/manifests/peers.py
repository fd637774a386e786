"""Another site's policy, whose inventory is harvested."""

from typing import Annotated, Self
from urllib.parse import quote

from pydantic import AfterValidator, Field, model_validator

from lotkeeper.lots.times import SECOND
from lotkeeper.manifests.fields import Duration, Model, Name, Text, spelled
from lotkeeper.manifests.parsing import FieldError
from lotkeeper.manifests.sources import is_allowed, parse_source

AUTHORITY = "ca.crt"  # the key of a peer's Secret that has its CA
VOLUME_NAME = "{volume}"
MOST_PEERS = 64

_LONGEST_URL = 2000
_MOST_URLS = 100


def check_web_url(url: str) -> str:
    """One that a path can be appended to. Its errors do not echo it, since it may hold a password or a signature."""
    if not url.startswith(("http://", "https://")) or len(url) > _LONGEST_URL:
        raise ValueError("it is no web address; write https://HOST or https://HOST/FOLDER")
    if "?" in url or "#" in url:
        raise ValueError("it holds a ? or #, after which no path can follow; remove that part")
    if "@" in url.split("/")[2]:
        raise ValueError("it holds a user name; remove it")
    if not parse_source(url).host:
        raise ValueError("it names no host; write https://HOST or https://HOST/FOLDER")
    return url


def _template(url: str) -> str:
    example = url.replace(VOLUME_NAME, "volume")
    if "{" in example or "}" in example:
        raise ValueError(f"only {VOLUME_NAME} is replaced; remove the other braces")
    check_web_url(example)
    return url


def _api_url(url: str) -> str:
    if url.startswith("http://"):
        raise ValueError("http:// would send the token in the clear; write https://")
    return check_web_url(url)


UrlTemplate = Annotated[Text, AfterValidator(_template)]
WebUrl = Annotated[Text, AfterValidator(check_web_url)]


def url_of_file(volume_url: str, path: str) -> str:
    return volume_url.rstrip("/") + quote(path, errors="surrogateescape")


class Peer(Model):
    name: Name
    """What it is called here, as in a lot's copies.from."""
    url: Annotated[Text, AfterValidator(_api_url)]
    """Its operator's API, such as https://lotkeeper.west.example."""
    namespace: Name
    """The namespace of its policy, on its cluster."""
    policy: Name
    """The name of that policy. It must keep an inventory."""
    secret_name: Name
    """A Secret in this namespace. Its token may list lots there, and its ca.crt, if it has one, is trusted."""
    interval: Duration = spelled("5m")
    """The time between two harvests."""
    max_files: int = Field(default=5_000_000, ge=1)
    """The most files that are kept of it. It also bounds their paths, at 200 bytes each on average."""
    allowed_urls: list[WebUrl] = Field(default=[], max_length=_MOST_URLS)
    """URL prefixes at which it may say that its volumes are served. Omitted: any."""

    @model_validator(mode="after")
    def _pauses(self) -> Self:
        if self.interval < SECOND:
            raise FieldError("interval", "harvests would never pause; write 1s or more")
        return self

    @property
    def key(self) -> str:
        """Its name among those of the volumes, none of which has a slash."""
        return f"peer/{self.name}"

    @property
    def policy_url(self) -> str:
        return f"{self.url.rstrip('/')}/v1/namespaces/{self.namespace}/policies/{self.policy}"

    def may_serve_at(self, url: str) -> bool:
        return not self.allowed_urls or is_allowed(url, self.allowed_urls)
