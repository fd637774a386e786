"""A bucket, as a volume of a policy."""

from typing import Annotated

from pydantic import AfterValidator, Field

from lotkeeper.lots.paths import is_within
from lotkeeper.manifests.fields import Capacity, Model, Name, Text
from lotkeeper.manifests.sources import Endpoint, Region, Source, parse_source


def _bucket_url(url: str) -> str:
    if not url.startswith("s3://"):
        raise ValueError("it is no bucket; write s3://BUCKET or s3://BUCKET/FOLDER")
    try:
        parse_source(url).path.encode()
    except UnicodeEncodeError:
        raise ValueError("a key is UTF-8; correct the percent-encoding") from None
    return url


class Bucket(Model):
    name: Name
    """The name of the volume. No claim of the policy may have it."""
    url: Annotated[Text, AfterValidator(_bucket_url)]
    """s3://BUCKET, or s3://BUCKET/FOLDER: what the lot path / stands for."""
    endpoint: Endpoint
    """The server, such as https://s3.us-east-1.amazonaws.com."""
    region: Region | None = None
    """The bucket's region. Omitted: us-east-1."""
    secret_name: Name
    """A Secret in this namespace with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may have AWS_SESSION_TOKEN."""
    capacity: Capacity
    """The size that the watermarks are a part of."""
    labels: dict[Text, Text] = Field(default_factory=dict)
    """What the volumeSelector of a lot's copies goes by."""

    @property
    def place(self) -> Source:
        return parse_source(self.url)

    @property
    def identity(self) -> str:
        return f"{self._server} {self.place.host} {self.place.path}"

    @property
    def _server(self) -> str:
        """One server may be reached both with TLS and without."""
        _, host, port = parse_source(self.endpoint).server
        return host if port in (80, 443) else f"{host}:{port}"

    def overlaps(self, other: "Bucket") -> bool:
        ours, theirs = self.place, other.place
        if (self._server, ours.host) != (other._server, theirs.host):
            return False
        return is_within(ours.path, theirs.path) or is_within(theirs.path, ours.path)
