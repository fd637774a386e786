"""Judges a whole commit of manifests, as a pipeline does before anything is applied."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from lotkeeper.errors import UserError
from lotkeeper.lots.conflicts import renewal_gaps, wildcards
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.ownership import Caller
from lotkeeper.lots.times import format_time
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.violations import Reason
from lotkeeper.manifests.bundle import Bundle, Cache, Finding
from lotkeeper.manifests.crds import RESOURCES
from lotkeeper.manifests.documents import Document
from lotkeeper.manifests.pin import pin_violations


@dataclass
class Review:
    counts: dict[str, int]
    findings: list[Finding]
    warnings: list[str] = field(default_factory=list)


def review(documents: Sequence[Document], in_force: Sequence[Document], at: int, caller: Caller | None) -> Review:
    before = Bundle(in_force)
    if before.findings:
        raise UserError(f"the manifests in force cannot be read: {before.findings[0]}")
    counts = {kind: sum(document.kind == kind for document in documents) for kind in RESOURCES}
    if not counts["LotPolicy"]:  # it is a patch, not the whole cache
        patched = {_key(document) for document in documents}
        kept = [old for old in in_force if patched.isdisjoint([_key(old), (old.kind, old.name, None)])]
        documents = [*kept, *documents]
    after = Bundle(documents)
    result = Review(counts, list(after.findings))
    if not documents:
        result.warnings.append("no LotPolicy, Lot or LotPin was found")
    unread = {finding.document.name for finding in after.findings}
    for cache in after.caches:
        found = cache.violations(at, before.find(cache.namespace, cache.name), caller)
        result.findings += [finding for finding in found if not _follows_from(unread, finding, cache)]
        tree = cache.tree()
        for name, spec in cache.pins.items():
            violations = pin_violations(tree, cache.policy, spec, caller, at)
            result.findings += [Finding(cache.documents["LotPin", name], violation) for violation in violations]
        result.warnings += dict.fromkeys(_warnings(cache, tree, at))
    return result


def _follows_from(unread: set[str], finding: Finding, cache: Cache) -> bool:
    """A Lot that could not be read is neither a missing parent nor a deletion."""
    if lot := cache.lots.get(finding.document.name):
        return finding.violation.reason == Reason.PARENT_NOT_FOUND and bool(unread & lot.shares.keys())
    return finding.document.name in unread


def _key(document: Document) -> tuple[str, str, object]:
    return document.kind, document.name, str(document.metadata.get("namespace") or "") or None


def _warnings(cache: Cache, tree: Tree, at: int) -> Iterator[str]:
    volumes = cache.policy.volumes
    for lot in cache.lots.values():
        yield from wildcards(lot)
        yield from renewal_gaps(tree, lot)
        for name in sorted(set(lot.peers) - {peer.name for peer in cache.policy.peers}):
            yield f"{lot.name} mirrors {name}, which is no peer of the policy"
        if lot.deletion <= at:
            yield f"the deletionTime of {lot.name}, {format_time(lot.deletion)}, has passed"
    for spec in cache.pins.values():
        yield from spec.wildcards()
    if (volumes.capacity or not volumes.claim_names) and not volumes.selector:
        names = {*volumes.claim_names, *(bucket.name for bucket in volumes.buckets)}
        low_marks = sum(cache.policy.measure(Disk(0, 0, 0, 0), 0, volume=name).low for name in names)
        if overcommitment := tree.overcommitment(at, low_marks):
            yield f"Overcommitted: {overcommitment}"
