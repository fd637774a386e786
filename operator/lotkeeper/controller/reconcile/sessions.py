"""Lets a pin's pods start once it is ready, and tells those that wait why."""

import asyncio
import logging
from collections.abc import Iterable

from lotkeeper.controller.reconcile.cache_pod import find_cache_pod
from lotkeeper.controller.reconcile.conditions import LONGEST_MESSAGE
from lotkeeper.controller.reconcile.placement import NodePlace, narrowed, node_place
from lotkeeper.controller.reconcile.publisher import Publisher
from lotkeeper.controller.reconcile.services import Services
from lotkeeper.controller.resource_types import PINS, PODS_FINALIZER
from lotkeeper.controller.session_identity import CONDITION, GATE
from lotkeeper.controller.state.claims import is_on_one_node
from lotkeeper.controller.state.sessions import Session, SessionPod
from lotkeeper.jsontypes import Json
from lotkeeper.keeper.holds.pins import PinState
from lotkeeper.keeper.records import Records
from lotkeeper.kube.client import KubeError
from lotkeeper.kube.objects import KubeCondition
from lotkeeper.kube.pods import Pod, PodSpec
from lotkeeper.kube.resource_types import CLAIMS, PODS
from lotkeeper.lots.paths import printable
from lotkeeper.lots.times import NEVER
from lotkeeper.lots.violations import Cause, Reason

_AT_A_TIME = 20
_PLACED = "spec.nodeName!=,status.phase!=Succeeded,status.phase!=Failed"
_UNDER_WAY = ("Measuring", "Fetching")

log = logging.getLogger(__name__)


class Sessions:
    def __init__(self, services: Services, publisher: Publisher) -> None:
        self._kube = services.kube
        self._cluster = services.cluster
        self._settings = services.settings
        self._publisher = publisher
        self._turns = asyncio.Semaphore(_AT_A_TIME)

    async def tell_of_missing_pins(self) -> int:
        """No policy looks after such pods."""
        for pod in list(self._cluster.session_pods):
            if not self._cluster.policy_of_pin(pod.namespace, pod.pin):
                await self._tell([pod], _deleted(pod.pin))
        return NEVER

    async def hold_back(self, session: Session, cause: Cause) -> None:
        """For a pin that no pass has judged."""
        name = session.resource.name
        if session.resource.deleting:
            await self._tell(_gated(session.pods), _deleted(name))
        else:
            await self._tell(_gated(session.pods), Cause(cause.reason, f"the LotPin {name}: {cause.message}"))
        await self._set_finalizer(session, wanted=False)

    async def advance(self, session: Session, state: PinState, records: Records) -> bool:
        """`state` is of a pass that knew the session's pods. False if a pod has to be tried again."""
        name = session.resource.name
        gated = _gated(session.pods)
        outdated = f"it was made for other mounts than the LotPin {name} has now; delete it, and make it anew"
        await self._tell(session.outdated, Cause("MountsChanged", outdated))
        obstacle = _obstacle_to_starting(session, state)
        is_released = True
        if obstacle or not gated:
            await self._tell(gated, obstacle)
            await self._set_finalizer(session, wanted=False)
        else:
            is_released = await self._release_all(session, gated, records)
        await self._tell([pod for pod in session.pods if not pod.is_gated], _why_not_ready(name, state))
        return is_released

    async def _set_finalizer(self, session: Session, *, wanted: bool) -> bool:
        """It is always wanted while a released pod lives. True if the pin is still as judged, and is as wanted."""
        judged = session.resource
        now = self._cluster.find(PINS, judged.namespace, judged.name)
        if not now or (now.uid, now.generation) != (judged.uid, judged.generation):
            return False
        wanted |= self._cluster.session_pods.has_released(now.namespace, now.name)
        wanted &= self._settings.uses_finalizers_in(now.namespace)
        await self._publisher.finalizer(PINS, now, wanted=wanted)
        now = self._cluster.find(PINS, judged.namespace, judged.name)
        return now is not None and wanted == (PODS_FINALIZER in now.finalizers)

    async def _release_all(self, session: Session, pods: list[SessionPod], records: Records) -> bool:
        # First, since from then on the pin cannot go, and the webhook lets none of its mounts change.
        if not await self._set_finalizer(session, wanted=True):
            return False
        place = await self._place(session, records)
        return all(await asyncio.gather(*(self._release(pod, place) for pod in pods)))

    async def _place(self, session: Session, records: Records) -> NodePlace | None:
        """Where the scheduler would not know that the volume is."""
        namespace = session.resource.namespace
        name = session.pin and session.pin.mounted_volume
        if not name or not (claim := self._cluster.find(CLAIMS, namespace, name)):
            return None
        volume = records.volumes[name]
        one_node = is_on_one_node(claim)
        if not one_node and not volume.location.is_tied:
            return None
        pods = await self._kube.list_as(Pod, PODS.url(namespace), fieldSelector=_PLACED)
        return node_place(volume.location, find_cache_pod(pods, name, volume.cache_pod).node, one_node=one_node)

    async def _release(self, pod: SessionPod, place: NodePlace | None) -> bool:
        async with self._turns:
            resource = self._cluster.find(PODS, pod.namespace, pod.name)
            if not resource or not self._cluster.session_pods.is_unchanged(pod):
                return True  # the change has made another pass due
            spec = resource.spec_as(PodSpec)
            others = [{"name": gate.name} for gate in spec.scheduling_gates if gate.name != GATE]
            values: Json = {"/spec/schedulingGates": others}
            if place:
                values["/spec/affinity"] = narrowed(spec.affinity, place)
            try:
                await self._publisher.change(PODS, resource, values)
            except KubeError as error:  # another webhook may refuse it, which must not hold up the other pods
                if error.status != 409:
                    await self._write(pod, Cause("ReleaseFailed", f"its gate cannot be removed: {error}"))
                return False
        await self._tell([pod], None)  # in a turn of its own, behind the gates that are still to be removed
        return True

    async def _tell(self, pods: Iterable[SessionPod], obstacle: Cause | None) -> None:
        async def in_its_turn(pod: SessionPod) -> None:
            async with self._turns:
                await self._write(pod, obstacle)

        await asyncio.gather(*(in_its_turn(pod) for pod in pods if pod.condition != _condition(pod, obstacle)))

    async def _write(self, pod: SessionPod, obstacle: Cause | None) -> None:
        resource = self._cluster.find(PODS, pod.namespace, pod.name)
        condition = _condition(pod, obstacle)
        if not resource or resource.uid != pod.uid or condition == pod.condition:
            return
        try:
            await self._publisher.pod_condition(resource, condition, pod.condition)
        except KubeError as error:  # it only informs, and the next pass writes it again
            log.warning("cannot set the condition of the pod %s/%s: %s", pod.namespace, pod.name, error)
            return
        if not pod.condition or pod.condition.reason != condition.reason:
            is_trouble = obstacle is not None and obstacle.reason not in _UNDER_WAY
            await self._publisher.event(PODS, resource, condition.reason, condition.message, warning=is_trouble)


def _gated(pods: Iterable[SessionPod]) -> list[SessionPod]:
    return [pod for pod in pods if pod.is_gated]


def _deleted(pin: str) -> Cause:
    return Cause(Reason.PIN_NOT_FOUND, f"the LotPin {pin} was deleted; apply it again, or delete this pod")


def _why_not_ready(pin: str, state: PinState) -> Cause | None:
    if state.is_ready:
        return None
    # How far it is changes all the time, and would have to be written to each pod.
    detail = "its status says how far it is" if state.reason in _UNDER_WAY else state.message
    return Cause(state.reason, f"the LotPin {pin} is not ready: {detail}")


def _obstacle_to_starting(session: Session, state: PinState) -> Cause | None:
    name = session.resource.name
    if session.resource.deleting:
        return _deleted(name)
    if state.is_ready and not state.outlasts_pods:
        return Cause("OverCap", f"the LotPin {name} cannot be extended for this pod: {state.message}")
    return _why_not_ready(name, state)


def _condition(pod: SessionPod, obstacle: Cause | None) -> KubeCondition:
    reason, message = obstacle or Cause("PinReady", f"the LotPin {pod.pin} keeps its files for as long as it lives")
    text = printable(message)[:LONGEST_MESSAGE]
    return KubeCondition(type=CONDITION, status=str(not obstacle), reason=str(reason), message=text)
