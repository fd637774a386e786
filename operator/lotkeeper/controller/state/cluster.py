"""This replica's picture of the cluster."""

import asyncio
import time
from collections.abc import Iterator

from lotkeeper.clock import clock
from lotkeeper.controller.kube import CLAIMS, JOBS, LOTS, PINS, POLICIES, ResourceType
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.controller.state.resources import CachedResource
from lotkeeper.jsontypes import Json
from lotkeeper.keeper.snapshot import Snapshot, Volume
from lotkeeper.lots.paths import is_within
from lotkeeper.lots.quantities import parse_size
from lotkeeper.manifests.policy import PolicySpec

WATCHED = (POLICIES, LOTS, PINS, CLAIMS, JOBS)

_SILENCE_SECONDS = 15
_TOMBSTONE_SECONDS = 120

Key = tuple[str, str]  # a namespace and a name


class ClusterState:
    def __init__(self) -> None:
        self.policies: dict[Key, WatchedPolicy] = {}
        self.objects: dict[ResourceType, dict[str, dict[str, CachedResource]]] = {
            kind: {} for kind in WATCHED
        }  # by namespace, name
        self.loaded = False
        self.may_be_stale = asyncio.Event()  # set while events may have been missed
        self.changed = asyncio.Event()
        self.last_contact = 0.0
        self._tombstones: dict[str, float] = {}

    @property
    def is_current(self) -> bool:
        """Whether the picture is good enough to delete files by."""
        return (
            self.loaded and not self.may_be_stale.is_set() and time.monotonic() < self.last_contact + _SILENCE_SECONDS
        )

    def find(self, kind: ResourceType, namespace: str, name: str) -> CachedResource | None:
        return self.within(kind, namespace).get(name)

    def within(self, kind: ResourceType, namespace: str) -> dict[str, CachedResource]:
        return self.objects[kind].get(namespace, {})

    def all(self, kind: ResourceType) -> list[CachedResource]:
        return [resource for by_name in self.objects[kind].values() for resource in by_name.values()]

    def has_seen(self, kind: ResourceType, metadata: Json) -> bool:
        known = self.find(kind, metadata["namespace"], metadata["name"])
        return metadata["uid"] in self._tombstones or (
            known is not None and known.version >= int(metadata["resourceVersion"])
        )

    def see(self, kind: ResourceType, body: Json) -> None:
        """Lists, watches and the answers to our own writes all come through here, in any order."""
        metadata = body["metadata"]
        known = self.find(kind, metadata["namespace"], metadata["name"])
        if known and known.uid != metadata["uid"] and not self.has_seen(kind, metadata):
            self.forget(kind, known.namespace, known.name, known.uid)
        if self.has_seen(kind, metadata):
            return
        resource = CachedResource.of(body)
        self.objects[kind].setdefault(resource.namespace, {})[resource.name] = resource
        self._tell_policy(kind, resource, gone=False)

    def forget(self, kind: ResourceType, namespace: str, name: str, uid: str) -> None:
        self._tombstones[uid] = time.monotonic()
        if (known := self.find(kind, namespace, name)) and known.uid == uid:
            del self.objects[kind][namespace][name]
            self._tell_policy(kind, known, gone=True)

    def _tell_policy(self, kind: ResourceType, resource: CachedResource, *, gone: bool) -> None:
        self.changed.set()
        if kind not in (POLICIES, LOTS, PINS):
            return
        key = (resource.namespace, resource.name if kind == POLICIES else str(resource.spec.get("policy")))
        watched = self.policies.get(key) or self.policies.setdefault(key, WatchedPolicy(*key))
        if kind == POLICIES:
            watched.see_policy(None if gone else resource)
        elif kind == PINS:
            watched.see_pin(resource.name, None if gone else resource)
        elif gone:
            watched.forget_lot(resource.name)
        else:
            watched.see_lot(resource)
        if not (watched.policy or watched.lots or watched.pins):
            del self.policies[key]

    def drop_old_tombstones(self) -> None:
        recent = time.monotonic() - _TOMBSTONE_SECONDS
        self._tombstones = {uid: when for uid, when in self._tombstones.items() if when > recent}

    def claims_of(self, namespace: str, spec: PolicySpec) -> list[CachedResource]:
        claims = self.within(CLAIMS, namespace).values()
        return [claim for claim in claims if spec.volumes.selects(claim.name, claim.labels) and not claim.deleting]

    def snapshot(self, watched: WatchedPolicy) -> Snapshot | None:
        policy, spec = watched.policy, watched.spec
        if not policy or not spec or policy.resource.deleting:
            return None
        claims = self.claims_of(watched.namespace, spec)
        usable = [claim for claim in claims if not obstacle(claim)]
        wanted = {*spec.volumes.claim_names, *(claim.name for claim in claims)}
        return Snapshot(
            namespace=watched.namespace,
            name=watched.name,
            uid=policy.resource.uid,
            spec=policy.resource.spec,
            policy=spec,
            accepted=watched.accepted,
            volumes={claim.name: Volume(claim.name, claim.uid, _size(claim)) for claim in usable},
            grace=spec.purge.grace,
            in_grace=tuple(lot for lot, _ in watched.in_grace(clock())),
            unsettled=watched.worth_waiting_for(clock()),
            changed_at=watched.changed_at,
            is_whole=len(usable) == len(wanted),
            conflict=next(self.overlaps(watched.namespace, watched.name, spec, policy.resource), ""),
        )

    def overlaps(self, namespace: str, name: str, spec: PolicySpec, own: CachedResource | None) -> Iterator[str]:
        """The folders that an older policy covers too. `own` is None for a policy that is still to be created."""
        for resource in self.within(POLICIES, namespace).values():
            other = self.policies[namespace, resource.name].spec
            if resource.name == name or not other or (own and _age(own) < _age(resource)):
                continue
            ours, theirs = spec.volumes.sub_path, other.volumes.sub_path
            for claim in self.claims_of(namespace, spec) if is_within(ours, theirs) or is_within(theirs, ours) else ():
                if other.volumes.selects(claim.name, claim.labels):
                    yield (
                        f"the older policy {resource.name} covers {theirs} of {claim.name}, so this one runs no Job; "
                        "delete one of them, or give each its own subPath"
                    )


def _age(policy: CachedResource) -> tuple[int, bool, str]:
    # Creation times are whole seconds. Within one, the policy that was barred stays so.
    conflict = any(condition["reason"] == "VolumeConflict" for condition in policy.status.get("conditions", ()))
    return policy.created, conflict or not policy.status.get("conditions"), policy.name


def obstacle(claim: CachedResource) -> tuple[str, str] | None:
    """A condition's reason and message, if no Job can work on the claim."""
    spec = claim.spec
    if spec.get("volumeMode") == "Block":
        return "ClaimUnusable", f"{claim.name} is a block device; name a claim with a filesystem"
    if "ReadWriteOncePod" in spec.get("accessModes", ()):
        return (
            "ClaimUnusable",
            f"{claim.name} is ReadWriteOncePod, which admits no Job beside the cache; use ReadWriteOnce",
        )
    if claim.status.get("phase") != "Bound":
        return "ClaimNotBound", f"{claim.name} is not bound yet"
    return None


def _size(claim: CachedResource) -> int | None:
    try:
        return parse_size(claim.status["capacity"]["storage"])
    except (KeyError, ValueError):
        return None
