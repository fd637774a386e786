"""The early answer on a Lot. The reconciler has the last word, with the same rules."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache

from lotkeeper.clock import clock
from lotkeeper.controller.admission.bookings import Bookings, made_at
from lotkeeper.controller.admission.result import CROSS_OBJECT, AdmissionResult, is_terminating, tolerated_clashes
from lotkeeper.controller.resource_types import LOTS
from lotkeeper.controller.state.authorship import read_authorship
from lotkeeper.controller.state.cluster import ClusterState, policy_name
from lotkeeper.controller.state.policy import WatchedPolicy, lot_from
from lotkeeper.kube.cache import compact
from lotkeeper.kube.client import KubeClient
from lotkeeper.kube.objects import KubeObject
from lotkeeper.lots.changes import Change, judge
from lotkeeper.lots.conflicts import renewal_gaps, wildcards
from lotkeeper.lots.model import Lot
from lotkeeper.lots.ownership import Caller, may_manage
from lotkeeper.lots.times import format_time
from lotkeeper.lots.tree import Tree, reach
from lotkeeper.lots.violations import Reason, Violation
from lotkeeper.manifests.lot import LotSpec
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.status import PolicyStatus
from lotkeeper.store.bookings import Booking

_WAITS = (Reason.PARENT_NOT_FOUND,)
_MOST_SUPPOSED = 64  # beyond this many changes in flight, the reconciler's answer has to do
_DELETED = "null"  # the spec that a deletion books


class LotAdmission:
    def __init__(self, kube: KubeClient, cluster: ClusterState, bookings: Bookings) -> None:
        self._kube = kube
        self._cluster = cluster
        self._bookings = bookings

    async def write(self, new: KubeObject, old: KubeObject | None, caller: Caller, *, dry_run: bool) -> AdmissionResult:
        namespace = new.metadata.namespace
        name = new.metadata.name
        spec = parse(LotSpec, new.spec, "spec")
        if old is None:
            await self._forget_if_gone(namespace, name)
        lot = spec.to_lot(name)
        watched = self._cluster.policies.get((namespace, spec.policy))
        if not watched or not watched.spec:
            warning = f"there is no valid LotPolicy named {spec.policy}; the Lot waits for it"
            answer = AdmissionResult(list(lot.flaws), [warning])
            if watched and watched.tree.applied(name):
                answer.denials += _not_theirs(watched, old, caller)
            return answer
        tolerated = (*_WAITS, *tolerated_clashes(watched.spec.rules.admission))
        key = f"{namespace}/{spec.policy}"
        answer = AdmissionResult(list(_not_theirs(watched, old, caller)))
        change = watched.change_of(name, lot, clock())._replace(caller=caller)
        violations = judge(watched.tree, [change]).get(name, [])
        # What no other change could fix is never booked, so no request is judged by a trespasser's word.
        if not answer.denials and all(violation.reason in (*_WAITS, *CROSS_OBJECT) for violation in violations):
            booked = [] if dry_run else await self._bookings.book(key, name, compact(new.spec))
            before_it = self._bookings.known(key) if dry_run else booked[:-1]
            earlier = _in_flight(watched, before_it, name)
            violations = _judge_after(watched.tree, earlier, change)
            if violations and _fits_after_deletions(watched, before_it, earlier, change):
                tolerated = (*_WAITS, *CROSS_OBJECT)
            if booked and violations:
                await self._bookings.cancel(key, booked[-1])
        answer.add(violations, tolerated, "the change waits, and is not in force")
        answer.warnings += _warnings(watched, change.lot or lot, spec)
        return answer

    async def delete(self, old: KubeObject, caller: Caller, *, dry_run: bool) -> AdmissionResult:
        namespace = old.metadata.namespace
        name = old.metadata.name
        watched = self._cluster.policies.get((namespace, policy_name(old.spec)))
        if not watched or not watched.policy or watched.policy.resource.deleting or old.metadata.deleting:
            return AdmissionResult()
        answer = AdmissionResult(list(_not_theirs(watched, old, caller)))
        if watched.tree.applied(name):
            violations = judge(watched.tree, [Change(name, None, clock(), caller)]).get(name, [])
            answer.add(violations, _WAITS, "the lot stays in force until then")
        if not answer.denials and not dry_run:  # the next request may ask for its room before the watch tells of this
            await self._bookings.book(f"{namespace}/{watched.name}", name, _DELETED)
        return AdmissionResult() if answer.denials and await is_terminating(self._kube, namespace) else answer

    async def _forget_if_gone(self, namespace: str, name: str) -> None:
        """A Lot that is made anew is not judged as a change to the deleted one, of which the watch has yet to tell."""
        known = self._cluster.find(LOTS, namespace, name)
        by_name = f"metadata.name={name}"  # the operator may list Lots, but not get them
        if known and not await self._kube.list_as(KubeObject, LOTS.url(namespace), fieldSelector=by_name):
            self._cluster.forget(LOTS, namespace, name, known.uid)


def _not_theirs(watched: WatchedPolicy, old: KubeObject | None, caller: Caller) -> Iterator[Violation]:
    """The tree judges who may touch an accepted lot. One that still waits is its author's, and its parents' owners'."""
    if old is None or caller.administrator or not watched.tree.rules.enforce_ownership:
        return
    name = old.metadata.name
    authorship = read_authorship(old)
    accepted = watched.tree.applied(name)
    entry = watched.lots.get(name)
    if accepted and watched.spec:
        return
    lot = accepted or (entry and entry.desired)
    is_its_author = not accepted and authorship and authorship.author.user == caller.user
    if is_its_author or (lot and may_manage(watched.tree.lots, caller, lot)):
        return
    yield Violation(Reason.NOT_OWNER, "metadata.name", f"{name} is not {caller.user}'s to change; ask an administrator")


def _in_flight(watched: WatchedPolicy, booked: list[Booking], own_name: str) -> list[Change]:
    """The changes that were admitted earlier, and that the reconciler has yet to judge."""
    changes = {change.name: change for change in watched.waiting_changes(only_unjudged=True)}
    arrivals = watched.arrivals() if booked else {}
    latest = {booking.lot: booking for booking in booked}
    deleted = _deleted(booked)
    for name, booking in latest.items():
        is_seen = arrivals.get((name, booking.spec_text), 0) >= made_at(booking)
        if name in deleted:
            if name in watched.lots and all(child.name in deleted for child in watched.tree.living_children(name)):
                changes[name] = Change(name, None, clock())
        elif not is_seen and (lot := _booked_lot(name, booking.spec_text)):
            changes[name] = watched.change_of(name, lot, clock())
    changes.pop(own_name, None)
    return list(changes.values())[:_MOST_SUPPOSED]


def _deleted(booked: list[Booking]) -> set[str]:
    latest = {booking.lot: booking.spec_text for booking in booked}
    return {name for name, spec_text in latest.items() if spec_text == _DELETED}


@lru_cache(maxsize=1000)
def _booked_lot(name: str, spec_text: str) -> Lot | None:
    lot, _ = lot_from(name, spec_text)
    return lot


def _judge_after(tree: Tree, earlier: list[Change], change: Change) -> list[Violation]:
    # Mostly there is room even beside all of them, and they need no judging.
    with tree.supposing({each.name: each.lot for each in earlier}):
        if not judge(tree, [change]):
            return []
    with ExitStack() as stack:
        for each in earlier:
            if not judge(tree, [each]):
                stack.enter_context(tree.supposing({each.name: each.lot}))
        return judge(tree, [change]).get(change.name, [])


def _fits_after_deletions(watched: WatchedPolicy, booked: list[Booking], earlier: list[Change], change: Change) -> bool:
    """Whether it clashes only with deleted lots, and with those below them, which have to go or move as well.

    A deleted parent stays until its children have another, so its successor could otherwise never be applied.
    """
    tree = watched.tree
    if not (deleted := watched.leaving | _deleted(booked)):
        return False
    with tree.supposing({each.name: each.lot for each in [*earlier, change] if each.lot}):
        staying = set(tree.lineage(change.name))
        gone = set(reach(deleted - staying, tree.children)) - staying
    if not gone:
        return False
    with tree.supposing({each.name: each.lot for each in earlier} | dict.fromkeys(gone)):
        violations = judge(tree, [change._replace(caller=None)]).get(change.name, [])  # its owners may be among those
    return all(violation.reason in _WAITS for violation in violations)


def _warnings(watched: WatchedPolicy, lot: Lot, spec: LotSpec) -> Iterator[str]:
    yield from wildcards(lot)
    yield from renewal_gaps(watched.tree, lot)
    if lot.reclaimed:
        yield f"its deletionTime, {format_time(lot.deletion)}, has passed: it is Reclaimed at once, and deletes nothing"
    if spec.counting == "Unique" and watched.spec and not watched.spec.inventory.enabled:
        yield "counting: Unique needs the policy's inventory.enabled; until then every copy counts"
    if not lot.shares and watched.policy:
        lows = [volume.low_bytes for volume in watched.policy.resource.status_as(PolicyStatus).volumes or ()]
        if lows and None not in lows:
            with watched.tree.supposing({lot.name: lot}):
                overcommitment = watched.tree.overcommitment(clock(), sum(low or 0 for low in lows))
            if overcommitment:
                yield f"Overcommitted: {overcommitment}"
