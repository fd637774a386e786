"""What the operator remembers of each watched object."""

import json
from dataclasses import dataclass, field
from typing import Any, Generic, Self

from lotkeeper.controller.state.authorship import Authorship, read_authorship
from lotkeeper.jsontypes import Json
from lotkeeper.lots.times import parse_time
from lotkeeper.lots.violations import Rejected, Violation
from lotkeeper.manifests.parsing import Parsed, parse


@dataclass(slots=True)
class CachedResource:
    namespace: str
    name: str
    uid: str
    version: int
    generation: int
    created: int
    deleting: bool
    finalizers: tuple[str, ...]
    labels: dict[str, str]
    authorship: Authorship | None
    # As JSON text, which takes a fifth of the memory.
    spec_text: str
    status_text: str

    @classmethod
    def of(cls, body: Json) -> Self:
        metadata = body["metadata"]
        return cls(
            namespace=metadata["namespace"],
            name=metadata["name"],
            uid=metadata["uid"],
            version=int(metadata["resourceVersion"]),
            generation=metadata.get("generation", 0),
            created=parse_time(metadata["creationTimestamp"]),
            deleting="deletionTimestamp" in metadata,
            finalizers=tuple(metadata.get("finalizers", ())),
            labels=metadata.get("labels", {}),
            authorship=read_authorship(body),
            spec_text=compact(body.get("spec", {})),
            status_text=compact(body.get("status", {})),
        )

    @property
    def spec(self) -> Json:
        spec: Json = json.loads(self.spec_text)
        return spec

    @property
    def status(self) -> Json:
        status: Json = json.loads(self.status_text)
        return status


def compact(value: Any) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


@dataclass(slots=True)
class ParsedResource(Generic[Parsed]):
    """A resource with its parsed spec. One written past the webhook may be malformed."""

    resource: CachedResource
    spec: Parsed | None = None
    faults: list[Violation] = field(default_factory=list)

    @classmethod
    def of(cls, model: type[Parsed], resource: CachedResource, known: "ParsedResource[Parsed] | None") -> Self:
        if known and known.resource.spec_text == resource.spec_text:
            return cls(resource, known.spec, known.faults)
        try:
            return cls(resource, parse(model, resource.spec, "spec"))
        except Rejected as rejected:
            return cls(resource, None, rejected.violations)
