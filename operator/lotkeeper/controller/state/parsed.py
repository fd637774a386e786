"""A watched policy or pin, with its spec parsed."""

from dataclasses import dataclass, field
from typing import Generic, Self

from lotkeeper.controller.state.authorship import Authorship
from lotkeeper.kube.cache import CachedResource
from lotkeeper.lots.violations import Rejected, Violation
from lotkeeper.manifests.parsing import Parsed, parse


@dataclass(slots=True)
class ParsedResource(Generic[Parsed]):
    resource: CachedResource
    spec: Parsed | None = None  # None where it is malformed, which one written past the webhook may be
    faults: list[Violation] = field(default_factory=list)
    authorship: Authorship | None = None

    @classmethod
    def of(cls, model: type[Parsed], resource: CachedResource, known: "ParsedResource[Parsed] | None") -> Self:
        if known and known.resource.spec_text == resource.spec_text:
            return cls(resource, known.spec, known.faults)
        try:
            return cls(resource, parse(model, resource.spec, "spec"))
        except Rejected as rejected:
            return cls(resource, None, rejected.violations)
