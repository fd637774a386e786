"""Finds the pod that runs the cache on a claim. A Job takes its user, node and mount paths from there."""

from typing import NamedTuple

from lotkeeper.controller.job_identity import POLICY_LABEL
from lotkeeper.jsontypes import Json


class CachePod(NamedTuple):
    """What a Job takes from the pod that mounts the claim."""

    user: int | None = None
    group: int | None = None
    groups: tuple[int, ...] = ()
    tolerations: tuple[Json, ...] = ()
    node: str | None = None
    mount_path: str | None = None
    sub_mounts: tuple[tuple[str, str], ...] = ()  # each mount path, with the folder of the claim that is there
    se_linux: Json | None = None


def find_cache_pod(pods: list[Json], claim: str) -> CachePod:
    candidates = [
        (pod, container, mount)
        for pod in pods
        if POLICY_LABEL not in pod["metadata"].get("labels", {})
        for volume in pod["spec"].get("volumes", ())
        if volume.get("persistentVolumeClaim", {}).get("claimName") == claim
        for container in pod["spec"]["containers"]
        for mount in container.get("volumeMounts", ())
        if mount["name"] == volume["name"]
    ]
    if not candidates:
        return CachePod()
    # The cache is the one that runs, writes, and was there first.
    pod, container, _ = min(
        candidates,
        key=lambda c: (not _is_placed(c[0]), c[2].get("readOnly", False), c[0]["metadata"]["creationTimestamp"]),
    )
    security = pod["spec"].get("securityContext", {}) | container.get("securityContext", {})
    statuses = [status for status in pod["status"].get("containerStatuses", ()) if status["name"] == container["name"]]
    actual = statuses[0].get("user", {}).get("linux", {}) if statuses else {}  # knows the image's own user
    groups = {*security.get("supplementalGroups", ()), *actual.get("supplementalGroups", ()), security.get("fsGroup")}
    # What a subPathExpr comes to is not known here, so links through it stay unresolved.
    mounts = {
        each["mountPath"].rstrip("/") or "/": "/" + each.get("subPath", "").strip("/")
        for other_pod, other_container, each in candidates
        if other_pod is pod and other_container is container and not each.get("subPathExpr")
    }
    return CachePod(
        user=security.get("runAsUser", actual.get("uid")),
        group=security.get("runAsGroup", actual.get("gid")),
        groups=tuple(sorted(group for group in groups if group)),
        tolerations=tuple(pod["spec"].get("tolerations", ())),
        node=pod["spec"]["nodeName"] if _is_placed(pod) else None,
        mount_path=next((path for path, folder in mounts.items() if folder == "/"), None),
        sub_mounts=tuple((path, folder) for path, folder in mounts.items() if folder != "/"),
        se_linux=security.get("seLinuxOptions"),
    )


def _is_placed(pod: Json) -> bool:
    return "nodeName" in pod["spec"] and pod["status"].get("phase") in ("Pending", "Running")
