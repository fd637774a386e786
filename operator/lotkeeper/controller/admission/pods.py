"""The answer on a pod with a pin's label: its mounts and its gate, or a denial."""

import asyncio
import posixpath
from collections.abc import Iterator
from typing import NoReturn

from lotkeeper.controller.session_identity import GATE, MOUNTED_ANNOTATION, PIN_LABEL, Mounted
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.jsontypes import Json
from lotkeeper.kube.objects import KubeObject
from lotkeeper.kube.pods import ClaimReference, PodSpec, VolumeMount
from lotkeeper.lots.paths import is_within
from lotkeeper.lots.view import Mount, moved
from lotkeeper.lots.violations import Reason, Rejected, Violation, describe

VOLUME_NAME = "lotkeeper-pin"

_LABEL_FIELD = f"metadata.labels[{PIN_LABEL}]"
_LOOKS_FOR_THE_PIN = 20
_BETWEEN_LOOKS_SECONDS = 0.05


async def await_pin(cluster: ClusterState, pod: KubeObject) -> None:
    """One that is applied together with its pod may be stored before the watch has told of it."""
    for _ in range(_LOOKS_FOR_THE_PIN):
        if cluster.policy_of_pin(pod.metadata.namespace, pod.metadata.labels.get(PIN_LABEL, "")):
            return
        await asyncio.sleep(_BETWEEN_LOOKS_SECONDS)


def admit_pod(cluster: ClusterState, pod: KubeObject) -> Json:
    """Returns a merge patch, or raises `Rejected`. On a pod that it has patched before, it adds only what is new."""
    name = pod.metadata.labels.get(PIN_LABEL, "")
    spec = PodSpec.model_validate(pod.spec)
    if spec.node_name:
        _deny(Reason.INVALID, "spec.nodeName", "a pod that has a node cannot wait for its pin; use a nodeSelector")
    mounted, mounts = _what_to_mount(cluster, pod.metadata.namespace, name)
    changes = _with_mounts(pod.spec, spec, mounted.claim, mounts) if mounted.claim else {}
    if all(gate.name != GATE for gate in spec.scheduling_gates):
        changes["schedulingGates"] = [*(pod.spec.get("schedulingGates") or ()), {"name": GATE}]
    return {"metadata": {"annotations": {MOUNTED_ANNOTATION: mounted.text()}}, "spec": changes}


def _what_to_mount(cluster: ClusterState, namespace: str, name: str) -> tuple[Mounted, list[Mount]]:
    """The mounts' paths are from the top of the claim."""
    if not (watched := cluster.policy_of_pin(namespace, name)):
        message = f"there is no LotPin named {name} in {namespace}; apply it first, and see that it is admitted"
        _deny(Reason.PIN_NOT_FOUND, _LABEL_FIELD, message)
    parsed = watched.pins[name]
    if parsed.resource.deleting:
        _deny(Reason.PIN_NOT_FOUND, _LABEL_FIELD, f"the LotPin {name} is being deleted; make one with another name")
    if parsed.faults:
        _deny(Reason.INVALID, _LABEL_FIELD, f"correct the LotPin {name}: {describe(parsed.faults)}")
    snapshot = cluster.snapshot(watched)
    pin = cluster.session(watched, parsed).pin
    if not snapshot or not pin:
        message = f"the LotPin {name} needs a valid LotPolicy named {watched.name}; apply it"
        _deny(Reason.POLICY_NOT_FOUND, _LABEL_FIELD, message)
    claim = pin.volume_among(snapshot.claims)
    top = snapshot.policy.volumes.sub_path
    mounts = [each._replace(path=moved(each.path, "/", top)) for each in pin.spec.mounts()]
    if mounts and claim not in snapshot.claims:
        lacking = f"no bound claim named {claim}" if claim else "no bound claim"
        _deny(Reason.INVALID, _LABEL_FIELD, f"the LotPolicy {watched.name} has {lacking} to mount; see its status")
    return Mounted.of(name, pin.spec, snapshot.policy, claim), mounts


def _with_mounts(written: Json, spec: PodSpec, claim: str, mounts: list[Mount]) -> Json:
    changes: Json = {}
    # The kubelet cannot start a pod that names one claim twice.
    reference = ClaimReference(claim_name=claim)
    volume = next((each.name for each in spec.volumes if each.persistent_volume_claim == reference), None)
    if not volume:
        if any(each.name == VOLUME_NAME for each in spec.volumes):
            _deny(Reason.INVALID, "spec.volumes", f"the name {VOLUME_NAME} is for the pin's claim; choose another")
        volume = VOLUME_NAME
        # Read-only here too, or an fsGroup would have the kubelet change the owner of every file in the cache.
        added = {"name": volume, "persistentVolumeClaim": {"claimName": claim, "readOnly": True}}
        changes["volumes"] = [*(written.get("volumes") or ()), added]
    wanted = [
        VolumeMount(name=volume, mount_path=each.mount_path, sub_path=each.path[1:], read_only=True) for each in mounts
    ]
    for key, containers in (("initContainers", spec.init_containers), ("containers", spec.containers)):
        for index, container in enumerate(containers):
            absent = _absent(wanted, container.volume_mounts, f"spec.{key}[{index}]")
            before = written[key][index]
            added_mounts = [each.model_dump(by_alias=True, exclude_defaults=True) for each in absent]
            changes.setdefault(key, []).append(
                before | {"volumeMounts": [*(before.get("volumeMounts") or ()), *added_mounts]}
            )
    return changes


def _absent(wanted: list[VolumeMount], present: tuple[VolumeMount, ...], container: str) -> Iterator[VolumeMount]:
    for mount in wanted:
        for index, other in enumerate(present):
            if other != mount and is_within(posixpath.normpath("/" + other.mount_path.lstrip("/")), mount.mount_path):
                message = f"the pin mounts {mount.mount_path}, read-only; mount {other.name} outside of that"
                _deny(Reason.INVALID, f"{container}.volumeMounts[{index}].mountPath", message)
        if mount not in present:
            yield mount


def _deny(reason: Reason, field: str, message: str) -> NoReturn:
    raise Rejected([Violation(reason, field, message)])
