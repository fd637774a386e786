"""A set of manifests, sorted into the caches that they describe."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from lotkeeper.lots.changes import Change, judge
from lotkeeper.lots.model import Lot
from lotkeeper.lots.ownership import Caller
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.violations import Reason, Rejected, Violation
from lotkeeper.manifests.crds import RESOURCES
from lotkeeper.manifests.documents import Document
from lotkeeper.manifests.lot import LotSpec
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.policy import PolicySpec


class Finding(NamedTuple):
    document: Document
    violation: Violation

    @property
    def subject(self) -> str:
        return f"{self.document.kind} {self.document.name}".strip()

    def __str__(self) -> str:
        place = self.document.place(self.violation.field)
        return f"{place}: {self.subject}: [{self.violation.reason}] {self.violation}".removeprefix(": ")


@dataclass
class Cache:
    """One policy, with its lots and pins."""

    namespace: str | None
    name: str
    policy: PolicySpec
    lots: dict[str, Lot] = field(default_factory=dict)
    pins: dict[str, PinSpec] = field(default_factory=dict)
    documents: dict[tuple[str, str], Document] = field(default_factory=dict)  # by kind and name

    def tree(self) -> Tree:
        return Tree(self.policy.lot_rules(), self.lots.values())

    def violations(self, at: int, before: "Cache | None" = None, caller: Caller | None = None) -> list[Finding]:
        """What is wrong with these lots. Where there were others `before`, also with the change from those."""
        old = before.lots if before else {}
        changes = [Change(name, lot, at, None if old.get(name) == lot else caller) for name, lot in self.lots.items()]
        changes += [Change(name, None, at, caller) for name in sorted(old.keys() - self.lots.keys())]
        documents = (before.documents if before else {}) | self.documents
        verdicts = judge(Tree(self.policy.lot_rules(), old.values()), changes)
        return [Finding(documents["Lot", name], violation) for name, found in verdicts.items() for violation in found]


class Bundle:
    def __init__(self, documents: Iterable[Document]) -> None:
        self.caches: list[Cache] = []
        self.findings: list[Finding] = []
        seen: dict[tuple[str, str | None, str], Document] = {}
        broken_policy = False
        for document in sorted(documents, key=lambda document: document.kind != "LotPolicy"):
            try:
                metadata, spec = document.parse(RESOURCES[document.kind].spec)
            except Rejected as rejected:
                self.findings += [Finding(document, violation) for violation in rejected.violations]
                broken_policy |= document.kind == "LotPolicy"
                continue
            first = seen.setdefault((document.kind, metadata.namespace, metadata.name), document)
            if first is not document:
                self._repeated(document, first)
            elif isinstance(spec, PolicySpec):
                self.caches.append(Cache(metadata.namespace, metadata.name, spec))
                self.caches[-1].documents[document.kind, metadata.name] = document
            elif isinstance(spec, LotSpec | PinSpec):
                if cache := self.find(metadata.namespace, spec.policy):
                    self._join(cache, document, metadata.name, spec)
                elif not broken_policy:
                    message = f"there is no LotPolicy named {spec.policy} here; add it, or correct the name"
                    self.findings.append(Finding(document, Violation(Reason.POLICY_NOT_FOUND, "spec.policy", message)))

    def find(self, namespace: str | None, name: str) -> Cache | None:
        """A manifest without a namespace goes wherever it is applied, so it fits any."""
        named = [cache for cache in self.caches if cache.name == name]
        exact = [cache for cache in named if cache.namespace == namespace]
        fitting = exact or [cache for cache in named if None in (namespace, cache.namespace)]
        return fitting[0] if len(fitting) == 1 else None

    def _join(self, cache: Cache, document: Document, name: str, spec: LotSpec | PinSpec) -> None:
        first = cache.documents.setdefault((document.kind, name), document)
        if first is not document:
            self._repeated(document, first)
        elif isinstance(spec, LotSpec):
            cache.lots[name] = spec.to_lot(name)
        else:
            cache.pins[name] = spec

    def _repeated(self, document: Document, first: Document) -> None:
        message = f"{first.place() or 'another manifest'} has the same name; rename or remove one"
        self.findings.append(Finding(document, Violation(Reason.INVALID, "metadata.name", message)))
