"""The watched objects, sorted by policy."""

import asyncio
from collections.abc import Iterator

from lotkeeper.clock import clock
from lotkeeper.controller.job_identity import JOB_SELECTOR, POLICY_LABEL
from lotkeeper.controller.resource_types import LOTS, PINS, POLICIES
from lotkeeper.controller.session_identity import PIN_LABEL
from lotkeeper.controller.state.authorship import read_authorship
from lotkeeper.controller.state.claims import obstacle, size_of
from lotkeeper.controller.state.parsed import ParsedResource
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.controller.state.sessions import Session, SessionPod, SessionPods, session_of
from lotkeeper.jsontypes import Json
from lotkeeper.keeper.snapshot import Snapshot, Volume
from lotkeeper.kube.cache import CachedResource, ObjectCache
from lotkeeper.kube.clock_check import ClockCheck
from lotkeeper.kube.objects import StoredObject
from lotkeeper.kube.resource_types import CLAIMS, JOBS, PODS, ResourceType
from lotkeeper.lots.paths import is_within
from lotkeeper.manifests.buckets import Bucket
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.status import PolicyStatus

# With their label selectors.
WATCHED = {POLICIES: "", LOTS: "", PINS: "", CLAIMS: "", JOBS: JOB_SELECTOR, PODS: PIN_LABEL}


Key = tuple[str, str]  # a namespace and a name


def policy_name(spec: Json) -> str:
    """Of a lot or a pin. The CRDs require it, however malformed the rest of the spec is."""
    return str(spec.get("policy"))


class ClusterState(ObjectCache):
    def __init__(self, clock_check: ClockCheck | None = None) -> None:
        super().__init__(WATCHED)
        self.clock_check = clock_check or ClockCheck()
        self.policies: dict[Key, WatchedPolicy] = {}  # also those that only a lot or a pin names
        self.session_pods = SessionPods()
        self.pods_may_lack_pins = asyncio.Event()

    def on_seen(self, kind: ResourceType, resource: CachedResource, stored: StoredObject) -> None:
        if kind == PODS:
            self._see_pod(resource, SessionPod.of(resource, stored.metadata.annotations))
            return
        if kind not in (POLICIES, LOTS, PINS):
            self._wake_for(kind, resource)
            return
        watched = self._watched(resource.namespace, resource.name if kind == POLICIES else policy_name(stored.spec))
        watched.wake()
        if kind == POLICIES:
            before = watched.spec, _has_lost(watched.policy.resource) if watched.policy else None
            watched.see_policy(resource)
            if resource.deleting or before != (watched.spec, _has_lost(resource)):
                self._wake_rivals(watched.namespace, before[0], watched.spec)
        elif kind == PINS:
            watched.see_pin(resource, read_authorship(stored))
        else:
            watched.see_lot(resource, read_authorship(stored))

    def on_gone(self, kind: ResourceType, resource: CachedResource) -> None:
        if kind == PODS:
            self._see_pod(resource, None)
            return
        if kind not in (POLICIES, LOTS, PINS):
            self._wake_for(kind, resource)
            return
        watched = self._watched(resource.namespace, resource.name if kind == POLICIES else policy_name(resource.spec))
        watched.wake()
        if kind == POLICIES:
            self._wake_rivals(watched.namespace, watched.spec)
            watched.see_policy(None)
        elif kind == PINS:
            watched.forget_pin(resource.name)
            self.pods_may_lack_pins.set()
        else:
            watched.forget_lot(resource.name)
        if not (watched.policy or watched.lots or watched.pins):
            del self.policies[watched.namespace, watched.name]

    def policy_of_pin(self, namespace: str, name: str) -> WatchedPolicy | None:
        """None if there is no such pin."""
        pin = self.find(PINS, namespace, name)
        return self.policies[namespace, policy_name(pin.spec)] if pin else None

    def session(self, watched: WatchedPolicy, pin: ParsedResource[PinSpec]) -> Session:
        return session_of(pin, watched.spec, self.session_pods.of_pin(watched.namespace, pin.resource.name))

    def _see_pod(self, resource: CachedResource, pod: SessionPod | None) -> None:
        for pin in self.session_pods.put(resource.uid, pod):
            if watched := self.policy_of_pin(resource.namespace, pin):
                watched.pass_is_due.set()
                if not pod:  # a purge that fell short may get further now
                    watched.pins_changed_at = clock()
            else:
                self.pods_may_lack_pins.set()

    def policies_in(self, namespace: str) -> Iterator[WatchedPolicy]:
        return filter(None, (self.policies.get((namespace, name)) for name in self.within(POLICIES, namespace)))

    def wake_for_claim(self, namespace: str, claim: str) -> None:
        """Also the policies that may have selected it by its former labels."""
        for watched in self.policies_in(namespace):
            if watched.spec and (watched.spec.volumes.selector or claim in watched.spec.volumes.claim_names):
                watched.pass_is_due.set()

    def _wake_for(self, kind: ResourceType, resource: CachedResource) -> None:
        if kind == CLAIMS:
            self.wake_for_claim(resource.namespace, resource.name)
        for watched in self.policies_in(resource.namespace) if kind == JOBS else ():
            if watched.policy and resource.labels.get(POLICY_LABEL) == watched.policy.resource.uid:
                watched.pass_is_due.set()

    def _wake_rivals(self, namespace: str, *specs: PolicySpec | None) -> None:
        """Those that a policy with such a spec may be in conflict with."""
        for other in self.policies_in(namespace):
            if any(spec and other.spec and _may_overlap(spec, other.spec) for spec in specs):
                other.pass_is_due.set()
        for spec in filter(None, specs):
            for other, _ in self._sharing_a_bucket(spec):
                other.pass_is_due.set()

    def _sharing_a_bucket(self, spec: PolicySpec) -> Iterator[tuple[WatchedPolicy, Bucket]]:
        """In any namespace. Each comes with the bucket of `spec` that it overlaps."""
        for bucket in spec.volumes.buckets:
            for other in self.policies.values():
                if other.spec and any(map(bucket.overlaps, other.spec.volumes.buckets)):
                    yield other, bucket

    def _watched(self, namespace: str, name: str) -> WatchedPolicy:
        if (namespace, name) not in self.policies:
            self.policies[namespace, name] = WatchedPolicy(namespace, name)
        return self.policies[namespace, name]

    def claims_of(self, namespace: str, spec: PolicySpec) -> list[CachedResource]:
        claims = self.within(CLAIMS, namespace).values()
        return [claim for claim in claims if spec.volumes.selects(claim.name, claim.labels) and not claim.deleting]

    def snapshot(self, watched: WatchedPolicy) -> Snapshot | None:
        policy = watched.policy
        spec = watched.spec
        if not policy or not spec or policy.resource.deleting:
            return None
        claims = self.claims_of(watched.namespace, spec)
        usable = [claim for claim in claims if not obstacle(claim)]
        wanted = {*spec.volumes.claim_names, *(claim.name for claim in claims)}
        volumes = [Volume(claim.name, claim.uid, size_of(claim), claim.labels) for claim in usable]
        volumes += map(Volume.of_bucket, spec.volumes.buckets)
        watched.rewind(clock())
        return Snapshot(
            namespace=watched.namespace,
            name=watched.name,
            uid=policy.resource.uid,
            spec=policy.resource.spec,
            policy=spec,
            accepted=watched.accepted,
            volumes={volume.name: volume for volume in volumes},
            grace=spec.purge.grace,
            in_grace=tuple(lot for lot, _ in watched.in_grace(clock())),
            unsettled=watched.worth_waiting_for(clock()),
            changed_at=watched.changed_at,
            pins_changed_at=watched.pins_changed_at,
            clock_problem=self.clock_check.problem(spec.purge.grace),
            is_whole=len(usable) == len(wanted),
            conflict=next(self.overlaps(watched.namespace, watched.name, spec, policy.resource), ""),
        )

    def overlaps(self, namespace: str, name: str, spec: PolicySpec, own: CachedResource | None) -> Iterator[str]:
        """The folders that an older policy covers too. `own` is None for a policy that is still to be created."""
        claims = self.claims_of(namespace, spec)
        for resource in self.within(POLICIES, namespace).values():
            other = self.policies[namespace, resource.name].spec
            if resource.name == name or not other or not _may_overlap(spec, other):
                continue
            for claim in claims:
                if other.volumes.selects(claim.name, claim.labels) and not (own and _age(own) < _age(resource)):
                    yield (
                        f"the older policy {resource.name} covers {other.volumes.sub_path} of {claim.name}, so this "
                        "one runs no Job; delete one of them, or give each its own subPath"
                    )
        for watched, bucket in self._sharing_a_bucket(spec):
            is_another = (watched.namespace, watched.name) != (namespace, name)
            if is_another and watched.policy and not (own and _age(own) < _age(watched.policy.resource)):
                yield (
                    f"the older policy {watched.namespace}/{watched.name} covers keys of {bucket.url}, so this one "
                    "runs no Job; delete one of them, or give each a folder of its own"
                )
        for claim in claims:
            if spec.volumes.bucket(claim.name):
                yield f"a claim and a bucket are both named {claim.name}, so the policy runs no Job; rename the bucket"


def _may_overlap(first: PolicySpec, second: PolicySpec) -> bool:
    ours, theirs = first.volumes, second.volumes
    if not (is_within(ours.sub_path, theirs.sub_path) or is_within(theirs.sub_path, ours.sub_path)):
        return False
    return bool(ours.selector or theirs.selector or set(ours.claim_names).intersection(theirs.claim_names))


def _age(policy: CachedResource) -> tuple[int, bool, str, str]:
    """Sorts the oldest first. Creation times are whole seconds; within one, the policy that lost stays last."""
    return policy.created, _has_lost(policy), policy.name, policy.namespace


def _has_lost(policy: CachedResource) -> bool:
    """Or has not been looked at yet."""
    conditions = policy.status_as(PolicyStatus).conditions
    return not conditions or any(condition.reason == "VolumeConflict" for condition in conditions)
