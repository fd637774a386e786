"""A claim that has no policy yet. A Job of the caller's own looks at it, with the volume mounted read-only."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from lotkeeper.cli.output import note
from lotkeeper.cli.targets.connection import Connection
from lotkeeper.client.api import with_query
from lotkeeper.controller.job_identity import JOB_NAME_LABEL, POLICY_LABEL
from lotkeeper.controller.reconcile.cache_pod import FoundCache, find_cache_pod
from lotkeeper.controller.reconcile.job_pod import (
    DEFAULT_RESOURCES,
    NO_SIDECAR_ANNOTATIONS,
    NO_SIDECAR_LABELS,
    pod_placement,
    security_contexts,
)
from lotkeeper.controller.state.claims import is_on_one_node, obstacle, size_of
from lotkeeper.errors import ApiError, UserError
from lotkeeper.jsontypes import Json
from lotkeeper.kube.cache import CachedResource
from lotkeeper.kube.objects import Event, KubeObject, ListPage, StoredObject
from lotkeeper.kube.pods import Pod, PodSpec
from lotkeeper.kube.resource_types import CLAIMS, DEPLOYMENTS, EVENTS, JOBS, PODS
from lotkeeper.manifests.job import JobSettings
from lotkeeper.protocol import RunKind, adapter, to_wire
from lotkeeper.starter.findings import Findings, Hints
from lotkeeper.store.values import CachePod, Location

_SECONDS_TO_START = 180
_SECONDS_KEPT = 600  # after its end, if the caller is gone and cannot delete it
_HOPELESS = ("FailedCreate", "ErrImageNeverPull", "ImagePullBackOff", "InvalidImageName", "CreateContainerConfigError")


class _Image(NamedTuple):
    name: str
    pull_policy: str | None = None
    pull_secrets: tuple[Json, ...] = ()


class UnmanagedClaim:
    def __init__(self, connection: Connection, name: str) -> None:
        self._connection = connection
        self._namespace = connection.namespace
        self._name = name
        try:
            body = connection.request("GET", CLAIMS.url(self._namespace, name))
        except ApiError as error:
            if error.status != 404:
                raise
            raise UserError(f"CLAIM: there is none named {name} in {self._namespace}; correct it, or give -n") from None
        self._claim = CachedResource.of(StoredObject.model_validate(body))
        if cause := obstacle(self._claim):
            raise UserError(f"CLAIM: {cause.message}")
        self.size = size_of(self._claim)

    def look(self, sub_path: str | None, image: str | None, user: int | None) -> Findings:
        pods = map(Pod.model_validate, self._list(PODS.url(self._namespace)))
        cache = find_cache_pod(pods, self._name, CachePod())
        mounts = dict(cache.pod.sub_mounts) | ({cache.pod.mount_path: "/"} if cache.pod.mount_path else {})
        manifest = self._job(Hints(sub_path, mounts), _Image(image) if image else self._operators_image(), user, cache)
        with self._running(manifest) as job:
            note(f"the Job {job} is looking at {self._name}")
            pod = self._await_end(job)
            lines = self._log(pod, 20)
        for line in lines if pod.status.phase == "Succeeded" else ():
            if line.startswith("{"):
                found: Findings = adapter(Findings).validate_python(json.loads(line))
                return found
        fix = "check that the image is of this release, and give the files' owner with --run-as-user"
        raise UserError(f"the Job failed: {pod.trouble or 'it printed no result'}; {fix}")

    def _list(self, url: str, **query: object) -> list[Json]:
        return ListPage.model_validate(self._connection.request("GET", with_query(url, query))).items

    def _operators_image(self) -> _Image:
        fix = "name Lotkeeper's image with --image"
        try:
            found = self._list(DEPLOYMENTS.url(), labelSelector="app.kubernetes.io/name=lotkeeper")
        except ApiError as error:
            if error.status != 403:
                raise
            raise UserError(f"you may not look for the operator's Deployment; {fix}") from None
        pods = [PodSpec.model_validate(each["spec"]["template"]["spec"]) for each in found]
        images = {pod.containers[0].image for pod in pods}
        if len(images) != 1:
            problem = "the operators here have different images" if images else "Lotkeeper is not installed here"
            raise UserError(f"{problem}; {fix}")
        return _Image(pods[0].containers[0].image, pods[0].containers[0].image_pull_policy, pods[0].image_pull_secrets)

    def _job(self, hints: Hints, image: _Image, user: int | None, cache: FoundCache) -> Json:
        settings = JobSettings.model_validate({"runAsUser": user})
        pod_security, container_security = security_contexts(settings, None, cache.pod, RunKind.SCAN)
        # Kubernetes would expand $(NAME) and $$ in an argument.
        hints_text = to_wire(Hints, hints).decode().replace("$", "\\u0024")
        container = {
            "name": "look",
            "image": image.name,
            "imagePullPolicy": image.pull_policy,
            "command": ["lotkeeper", "look", "/volume", hints_text],
            "resources": DEFAULT_RESOURCES,
            "securityContext": container_security,
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "volumeMounts": [
                {"name": "cache", "mountPath": "/volume", "readOnly": True},
                {"name": "scratch", "mountPath": "/tmp"},
            ],
        }
        pod = {
            "restartPolicy": "Never",
            "automountServiceAccountToken": False,
            "enableServiceLinks": False,
            "terminationGracePeriodSeconds": 0,
            "securityContext": pod_security,
            "containers": [container],
            "imagePullSecrets": image.pull_secrets,
            **pod_placement(settings, Location(), cache, one_node=is_on_one_node(self._claim)),
            "volumes": [
                {"name": "cache", "persistentVolumeClaim": {"claimName": self._name}},
                {"name": "scratch", "emptyDir": {}},
            ],
        }
        labels = {"app.kubernetes.io/name": "lotkeeper-job"}
        # With the policy's label, an operator does not take the pod for the cache's own.
        pod_labels = labels | NO_SIDECAR_LABELS | {POLICY_LABEL: ""}
        template = {"metadata": {"labels": pod_labels, "annotations": NO_SIDECAR_ANNOTATIONS}, "spec": pod}
        return {
            "metadata": {"generateName": "lotkeeper-init-", "labels": labels},
            "spec": {"backoffLimit": 0, "ttlSecondsAfterFinished": _SECONDS_KEPT, "template": template},
        }

    @contextmanager
    def _running(self, manifest: Json) -> Iterator[str]:
        created = self._connection.request("POST", JOBS.url(self._namespace), manifest)
        name = KubeObject.model_validate(created).metadata.name
        try:
            yield name
        finally:
            with suppress(ApiError):  # it ends by itself too
                self._connection.request("DELETE", JOBS.url(self._namespace, name), {"propagationPolicy": "Background"})

    def _await_end(self, job: str) -> Pod:
        deadline = time.monotonic() + _SECONDS_TO_START
        shown: list[str] = []
        while True:
            found = self._list(PODS.url(self._namespace), labelSelector=f"{JOB_NAME_LABEL}={job}")
            pod = Pod.model_validate(found[0]) if found else None
            if pod and pod.status.phase in ("Succeeded", "Failed"):
                return pod
            if pod and pod.status.phase == "Running":
                if (last := self._log(pod, 1)) != shown and last and not last[0].startswith("{"):
                    note(last[0])
                shown = last
            else:
                cause = (pod and pod.trouble) or self._last_warning(pod.metadata.name if pod else job)
                if cause.startswith(_HOPELESS) or time.monotonic() > deadline:
                    raise UserError(f"the Job {job} does not run: {cause or 'it has no pod that has started'}")
            time.sleep(1)

    def _last_warning(self, name: str) -> str:
        found = self._list(EVENTS.url(self._namespace), fieldSelector=f"involvedObject.name={name},type=Warning")
        return "".join(f"{event.reason}: {event.message}" for event in map(Event.model_validate, found[-1:]))

    def _log(self, pod: Pod, lines: int) -> list[str]:
        url = with_query(f"{PODS.url(self._namespace, pod.metadata.name)}/log", {"tailLines": lines})
        try:
            return self._connection.text(url).splitlines()
        except ApiError as error:
            if error.status != 400:  # which is said of a container that never started
                raise
            return []
