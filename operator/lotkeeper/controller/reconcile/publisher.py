"""Writes status, finalizers, gates and Events, and only what has changed."""

import logging
from contextlib import suppress

from lotkeeper.clock import clock
from lotkeeper.controller.reconcile.conditions import timestamp
from lotkeeper.controller.reconcile.lot_warnings import EXPIRING, OVER_QUOTA
from lotkeeper.controller.resource_types import FINALIZERS
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.jsontypes import Json
from lotkeeper.kube.cache import CachedResource, compact
from lotkeeper.kube.client import KubeClient, KubeError
from lotkeeper.kube.objects import KubeCondition
from lotkeeper.kube.resource_types import EVENTS, PODS, ResourceType
from lotkeeper.lots.paths import printable
from lotkeeper.manifests.status import UNMATCHED_PATHS, Status

# The status of each condition that is worth a warning, and the reasons for it that are not.
_ALARMS = {"Accepted": "False", "Ready": "False"} | dict.fromkeys(
    ("Pressure", "PurgeShortfall", "Overcommitted", "OrphansKept", "EntryProblem", OVER_QUOTA, EXPIRING), "True"
)
_ALARMS[UNMATCHED_PATHS] = "True"
_NAMED_BY_REASON = ("Accepted", "Ready", OVER_QUOTA, EXPIRING)  # the Events of the others have the condition's name
_ROUTINE = ("Scanning", "Measuring", "Fetching", "PolicyNotFound", "ParentNotFound", "ClaimNotBound")

log = logging.getLogger(__name__)


def _as_json(status: Status) -> Json:
    return status.model_dump(mode="json", exclude_none=True)


def is_published(resource: CachedResource, status: Status) -> bool:
    return compact(_as_json(status)) == resource.status_text


class Publisher:
    def __init__(self, kube: KubeClient, cluster: ClusterState) -> None:
        self._kube = kube
        self._cluster = cluster

    async def status(self, kind: ResourceType, resource: CachedResource, status: Status) -> None:
        if is_published(resource, status):
            return
        await self._patch(kind, resource, "/status", {"op": "add", "path": "/status", "value": _as_json(status)})
        before = {(c.type, c.status, c.reason) for c in resource.status_as(Status).conditions}
        alarms = {
            c.reason if c.type in _NAMED_BY_REASON else c.type: c.message
            for c in status.conditions
            if _ALARMS.get(c.type) == c.status
            and c.reason not in _ROUTINE
            and (c.type, c.status, c.reason) not in before
        }
        for reason, message in alarms.items():
            await self.event(kind, resource, reason, message, warning=True)

    async def finalizer(self, kind: ResourceType, resource: CachedResource, *, wanted: bool) -> None:
        ours = FINALIZERS[kind]
        if wanted == (ours in resource.finalizers) or (wanted and resource.deleting):
            return
        others = [name for name in resource.finalizers if name != ours]
        await self.change(kind, resource, {"/metadata/finalizers": [*others, ours] if wanted else others})

    async def change(self, kind: ResourceType, resource: CachedResource, values: Json, subresource: str = "") -> None:
        """Sets the values at their JSON pointers. It fails with 409 if the resource has changed since it was seen."""
        unchanged = {"op": "replace", "path": "/metadata/resourceVersion", "value": str(resource.version)}
        operations = [{"op": "add", "path": path, "value": value} for path, value in values.items()]
        await self._patch(kind, resource, subresource, unchanged, *operations)

    async def pod_condition(self, pod: CachedResource, condition: KubeCondition, before: KubeCondition | None) -> None:
        """It is merged by its type, since the scheduler and the kubelet write theirs at the same time."""
        written = condition.model_dump()
        if not before or before.status != condition.status:
            written["lastTransitionTime"] = timestamp(clock())
        patch = {"metadata": {"uid": pod.uid}, "status": {"conditions": [written]}}
        url = f"{PODS.url(pod.namespace, pod.name)}/status"
        headers = {"Content-Type": "application/strategic-merge-patch+json"}
        self._cluster.see(PODS, await self._kube.request("PATCH", url, patch, headers=headers))

    async def _patch(self, kind: ResourceType, resource: CachedResource, subresource: str, *operations: Json) -> None:
        same_object = {"op": "test", "path": "/metadata/uid", "value": resource.uid}
        url = kind.url(resource.namespace, resource.name) + subresource
        try:
            self._cluster.see(kind, await self._kube.patch(url, [same_object, *operations]))
        except KubeError as error:
            if error.status != 404:
                raise

    async def event(
        self, kind: ResourceType, resource: CachedResource, reason: str, message: str, *, warning: bool = False
    ) -> None:
        log.info("%s %s/%s: %s: %s", kind.name, resource.namespace, resource.name, reason, message)
        subject = {"apiVersion": kind.api_version, "kind": kind.name, "uid": resource.uid}
        event = {
            "metadata": {"generateName": f"{resource.name[:50].rstrip('.-')}-"},
            "involvedObject": subject | {"namespace": resource.namespace, "name": resource.name},
            "type": "Warning" if warning else "Normal",
            "reason": reason,
            "message": printable(message)[:1024],
            "source": {"component": "lotkeeper"},
            "count": 1,
            **dict.fromkeys(("firstTimestamp", "lastTimestamp"), timestamp(clock())),
        }
        with suppress(KubeError):  # status and SQL hold the same news
            await self._kube.request("POST", EVENTS.url(resource.namespace), event)
