"""The engine as a library: manifests and datetimes in, answers out."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

from lotkeeper.lots import times
from lotkeeper.lots.changes import Change, commit, judge
from lotkeeper.lots.conflicts import renewal_gaps, wildcards
from lotkeeper.lots.model import AXIS_FIELDS, Amounts, Claim, Phase
from lotkeeper.lots.ownership import Caller
from lotkeeper.lots.paths import normalise
from lotkeeper.lots.prefixes import path_of
from lotkeeper.lots.tree import Capacity, Tree
from lotkeeper.lots.usage import Ledger, Room, Tally, Usage
from lotkeeper.lots.violations import Reason, Rejected, Violation
from lotkeeper.manifests.bundle import Bundle
from lotkeeper.manifests.documents import Document, ours
from lotkeeper.manifests.lot import LotSpec

Manifest = Mapping[str, Any]


class Restriction(NamedTuple):
    lot: str
    value: int | None  # bytes, objects or Unix milliseconds; None where nothing restricts


def _instant(moment: datetime | None) -> int:
    return times.from_datetime(moment or datetime.now(UTC))


class _PrefixClaim(Claim):
    """With its path as it was written. It stays a tuple of three, which programs unpack."""

    @property
    def prefix(self) -> bool:
        return True


class LotTree:
    """The lots of one policy. Not safe to share between threads."""

    def __init__(self, policy: str, tree: Tree) -> None:
        self.policy = policy
        self._tree = tree
        self._ledger = Ledger(tree)

    @classmethod
    def from_manifests(cls, docs: Iterable[Manifest | None]) -> Self:
        """From one LotPolicy and its Lots, in any order. Raises Rejected unless they are valid together."""
        bundle = Bundle(document for doc in docs if doc for document in ours(doc, "the manifests"))
        if not bundle.findings and len(bundle.caches) != 1:
            reason = Reason.INVALID if bundle.caches else Reason.POLICY_NOT_FOUND
            raise Rejected([Violation(reason, "kind", f"{len(bundle.caches)} LotPolicies given; give exactly one")])
        if findings := bundle.findings or bundle.caches[0].violations(_instant(None)):
            raise Rejected(
                replace(finding.violation, message=f"{finding.violation.message} (in {finding.subject})")
                for finding in findings
            )
        return cls(bundle.caches[0].name, bundle.caches[0].tree())

    def check(self, doc: Manifest, *, at: datetime | None = None, caller: Caller | None = None) -> list[Violation]:
        """What `apply` would refuse. Ownership is judged only for a `caller`; `at` matters only to contraction."""
        try:
            change = self._change(doc, at, caller)
        except Rejected as rejected:
            return rejected.violations
        return judge(self._tree, [change]).get(change.name, [])

    def apply(self, doc: Manifest, *, at: datetime | None = None, caller: Caller | None = None) -> None:
        """Creates or replaces a lot, or raises Rejected."""
        self._commit(self._change(doc, at, caller))

    def remove(self, name: str, *, at: datetime | None = None, caller: Caller | None = None) -> None:
        """Removes a lot without children. Its files stay, so its usage goes to the lot that now holds them."""
        claims = [claim for claim in self._tree[name].claims if not claim.exclude]
        self._commit(Change(name, None, _instant(at), caller))
        heir = self._tree.folder_holder(claims[0].path, _instant(at)) if claims else self._tree.rules.default_lot
        self._ledger.add(heir, self._ledger.forget(name))

    def _change(self, doc: Manifest, at: datetime | None, caller: Caller | None) -> Change:
        if not isinstance(doc, Mapping) or doc.get("kind") != "Lot":
            raise Rejected(
                [Violation(Reason.INVALID, "kind", "this is not a Lot; pass the manifest of one, as a dict")]
            )
        metadata, spec = Document(doc).parse(LotSpec)
        if spec.policy != self.policy:
            message = f"this is the tree of {self.policy}, not of {spec.policy}; correct the name"
            raise Rejected([Violation(Reason.POLICY_NOT_FOUND, "spec.policy", message)])
        return Change(metadata.name, spec.to_lot(metadata.name), _instant(at), caller)

    def _commit(self, change: Change) -> None:
        if verdicts := commit(self._tree, [change]):
            raise Rejected(verdicts[change.name])

    def __contains__(self, name: str) -> bool:
        return name in self._tree.lots

    def names(self) -> list[str]:
        return sorted(self._tree.lots)

    def lot_for(self, path: str, at: datetime | None = None) -> str:
        return self._tree.holder(normalise(path), _instant(at))

    def capacity(self, name: str, start: datetime | None = None, end: datetime | None = None) -> Capacity:
        """What the lot's children reserve at their peak in `[start, end)`, and what that leaves."""
        first = _instant(start) if start else times.ALWAYS
        last = _instant(end) if end else times.NEVER
        if first >= last:
            raise ValueError(f"the window from {start} to {end} is empty; pass an end after the start")
        return self._tree.capacity(name, first, last)

    def set_usage(
        self,
        name: str,
        *,
        bytes: int | None = None,
        objects: int | None = None,
        bytes_being_written: int | None = None,
        objects_being_written: int | None = None,
    ) -> None:
        """Sets the figures given, and leaves the others."""
        given = (bytes, objects, bytes_being_written, objects_being_written)
        current = self._ledger.own(self._tree[name].name)
        tally = Tally(*[old if new is None else new for old, new in zip(current, given, strict=True)])
        for field, figure in zip(Tally._fields, tally, strict=True):
            if not isinstance(figure, int) or figure < 0:
                raise ValueError(f"{field} is {figure!r}; pass a whole number from 0 up, or use add_usage for a change")
        self._ledger.set(name, tally)

    def add_usage(
        self,
        name: str,
        *,
        bytes: int = 0,
        objects: int = 0,
        bytes_being_written: int = 0,
        objects_being_written: int = 0,
    ) -> None:
        """Adds changes, which may be negative. No figure falls below zero."""
        change = Tally(bytes, objects, bytes_being_written, objects_being_written)
        if not all(isinstance(figure, int) for figure in change):
            raise ValueError(f"{change} holds a figure that is not whole; pass integers")
        self._ledger.add(self._tree[name].name, change)

    def usage(self, name: str) -> Usage:
        return self._ledger.usage(self._tree[name].name)

    def room(self, path: str, at: datetime | None = None) -> Room:
        """What may still be written there before the lot, or one of its ancestors, is past its limits."""
        return self._ledger.room(self.lot_for(path, at))

    def past(
        self, limit: str, at: datetime | None = None, children: bool = False, hierarchical: bool = False
    ) -> list[str]:
        """The lots past `dedicated`, `opportunistic`, `objects`, `expiration` or `deletion`."""
        return self._ledger.past(limit, _instant(at), children=children, hierarchical=hierarchical)

    def parents(self, name: str, *, recursive: bool = False) -> list[str]:
        lot = self._tree[name]
        return list(self._tree.ancestors(name) if recursive else lot.shares)

    def children(self, name: str, *, recursive: bool = False) -> list[str]:
        lot = self._tree[name]
        return sorted(self._tree.descendants(lot.name) if recursive else self._tree.children(lot.name))

    def owners(self, name: str, *, recursive: bool = False) -> list[str]:
        """The lot's owner and, if `recursive`, those of its ancestors."""
        names = [name, *self.parents(name, recursive=True)] if recursive else [name]
        owners = (self._tree[lot].owner for lot in names)
        return list(dict.fromkeys(filter(None, owners)))

    def paths(self, name: str, *, recursive: bool = False) -> list[Claim]:
        """The lot's paths and, if `recursive`, those of its descendants."""
        names = [name, *self.children(name, recursive=True)] if recursive else [name]
        claims = [claim for lot in names for claim in self._tree[lot].claims]
        return [_PrefixClaim(*claim._replace(path=path_of(claim.path))) if claim.prefix else claim for claim in claims]

    def quota(self, name: str) -> Amounts:
        return self._tree[name].quota

    def shares(self, name: str) -> dict[str, Amounts]:
        """What the lot takes from each parent."""
        return dict(self._tree[name].shares)

    def phase(self, name: str, at: datetime | None = None) -> Phase:
        lot = self._tree[name]
        instant = _instant(at)
        return Phase.RECLAIMED if lot.is_due(instant) else lot.phase(instant)

    def warnings(self, name: str) -> list[str]:
        lot = self._tree[name]
        return [*wildcards(lot), *renewal_gaps(self._tree, lot)]

    def most_restrictive(self, name: str) -> dict[str, Restriction]:
        """For each field of the quota and the lifetime, the lot or ancestor that is tightest there."""
        lineage = [self._tree[lot] for lot in (name, *self.parents(name, recursive=True))]
        values: dict[str, dict[str, int]] = {}
        for axis, field in enumerate(AXIS_FIELDS):
            amounts = {lot.name: lot.quota[axis] for lot in lineage}
            values[field] = {lot: amount for lot, amount in amounts.items() if amount is not None}
        for time in ("creation", "expiration", "deletion"):
            instants = {lot.name: getattr(lot, time) for lot in lineage}
            values[f"{time}Time"] = {lot: at for lot, at in instants.items() if times.ALWAYS < at < times.NEVER}
        tightest = {}
        for field, by_lot in values.items():
            tightest_of = max if field == "creationTime" else min
            lot = tightest_of(by_lot, key=by_lot.__getitem__, default=name)
            tightest[field] = Restriction(lot, by_lot.get(lot))
        return tightest
