"""The pods that carry a pin's label, for as long as they have not ended."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from lotkeeper.controller.session_identity import CONDITION, GATE, PIN_LABEL, Mounted
from lotkeeper.controller.state.parsed import ParsedResource
from lotkeeper.keeper.holds.pins import Pin
from lotkeeper.kube.cache import CachedResource
from lotkeeper.kube.objects import KubeCondition
from lotkeeper.kube.pods import PodSpec, PodStatus
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.policy import PolicySpec


class SessionPod(NamedTuple):
    namespace: str
    name: str
    uid: str
    created: int
    pin: str
    mounted: Mounted | None
    is_gated: bool
    condition: KubeCondition | None  # ours

    @staticmethod
    def of(pod: CachedResource, annotations: dict[str, str]) -> "SessionPod | None":
        """None if it needs no files any more, or got its label after it was made."""
        pin = pod.labels.get(PIN_LABEL, "")
        mounted = Mounted.read(annotations)
        status = pod.status_as(PodStatus)
        is_gated = any(gate.name == GATE for gate in pod.spec_as(PodSpec).scheduling_gates)
        if status.phase in ("Succeeded", "Failed") or (pod.deleting if is_gated else not mounted or mounted.pin != pin):
            return None
        condition = next((each for each in status.conditions if each.type == CONDITION), None)
        return SessionPod(pod.namespace, pod.name, pod.uid, pod.created, pin, mounted, is_gated, condition)


class Session(NamedTuple):
    """A pin with its pods."""

    resource: CachedResource
    pin: Pin | None  # None if it holds nothing: it is malformed, or deleted and no longer in use
    pods: list[SessionPod]
    outdated: list[SessionPod]  # which wait with other mounts than the pin has now, and so can never start


def session_of(parsed: ParsedResource[PinSpec], policy: PolicySpec | None, pods: Iterable[SessionPod]) -> Session:
    resource = parsed.resource
    spec = parsed.spec
    ordered = sorted(pods, key=lambda pod: (pod.is_gated, pod.created, pod.name))
    is_in_use = any(not pod.is_gated for pod in ordered)
    if not spec or not policy or (resource.deleting and not is_in_use):
        return Session(resource, None, ordered, [])
    author = parsed.authorship.author if parsed.authorship else None
    pin = Pin(resource.name, resource.uid, spec, resource.created, author)
    if not ordered:
        return Session(resource, pin, [], [])
    wanted = Mounted.of(resource.name, spec, policy, spec.volume)
    current = []
    outdated = []
    for pod in ordered:
        # Where the pin names no volume, the first pod's claim is the one.
        due = wanted.model_copy(update={"claim": wanted.claim or pod.mounted.claim}) if pod.mounted else wanted
        if pod.is_gated and pod.mounted != due:
            outdated.append(pod)
        else:
            current.append(pod)
            wanted = due
    volume = wanted.claim if current else None
    return Session(resource, pin._replace(has_pods=bool(current), mounted_volume=volume), current, outdated)


class SessionPods:
    def __init__(self) -> None:
        self._by_uid: dict[str, SessionPod] = {}
        self._by_pin: dict[tuple[str, str], dict[str, SessionPod]] = {}

    def __iter__(self) -> Iterator[SessionPod]:
        return iter(self._by_uid.values())

    def is_unchanged(self, pod: SessionPod) -> bool:
        return self._by_uid.get(pod.uid) == pod

    def of_pin(self, namespace: str, name: str) -> list[SessionPod]:
        return list(self._by_pin.get((namespace, name), {}).values())

    def has_released(self, namespace: str, pin: str) -> bool:
        return any(not pod.is_gated for pod in self.of_pin(namespace, pin))

    def put(self, uid: str, pod: SessionPod | None) -> set[str]:
        """Returns the names of the pins for which that changes anything."""
        before = self._by_uid.pop(uid, None)
        if before:
            siblings = self._by_pin[before.namespace, before.pin]
            del siblings[uid]
            if not siblings:
                del self._by_pin[before.namespace, before.pin]
        if pod:
            self._by_uid[uid] = pod
            self._by_pin.setdefault((pod.namespace, pod.pin), {})[uid] = pod
        return set() if before == pod else {each.pin for each in (before, pod) if each}
