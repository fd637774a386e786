"""The manifest of a run's Job. A policy chooses no image, command or volume in it."""

from typing import NamedTuple

from lotkeeper.controller.kube import POLICIES
from lotkeeper.controller.settings import Settings
from lotkeeper.jsontypes import Json
from lotkeeper.keeper.snapshot import View
from lotkeeper.manifests.fields import GROUP
from lotkeeper.protocol import Kind
from lotkeeper.store.models import RunRow, VolumeRow

POLICY_LABEL = f"{GROUP}/policy-uid"
JOB_SELECTOR = POLICY_LABEL
NOBODY = 65532

_TOKEN_FOLDER = "/var/run/lotkeeper"
_RESOURCES = {"requests": {"cpu": "100m", "memory": "128Mi"}, "limits": {"memory": "1Gi"}}


def audience(job_name: str) -> str:
    """The API server accepts no token of this audience, and the operator only for this Job's run."""
    return f"{GROUP}/job/{job_name}"


class Host(NamedTuple):
    """What a Job takes from the pod that mounts the claim."""

    user: int | None = None
    group: int | None = None
    groups: tuple[int, ...] = ()
    tolerations: tuple[Json, ...] = ()
    node: str | None = None
    mount_path: str | None = None
    sub_mounts: tuple[tuple[str, str], ...] = ()  # each mount path, with the folder of the claim that is there
    se_linux: Json | None = None


def find_host(pods: list[Json], claim: str) -> Host:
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
        return Host()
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
    return Host(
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


def job_manifest(
    settings: Settings, authority_pem: str, view: View, volume: VolumeRow, run: RunRow, host: Host, *, one_node: bool
) -> Json:
    wishes, shards = view.policy.job, run.task["shards"]
    labels = {"app.kubernetes.io/name": "lotkeeper-job", POLICY_LABEL: view.uid, f"{GROUP}/kind": run.kind}
    pod_security, container_security = _security(view, volume, host)
    read_only = run.kind == Kind.SCAN or run.task["dry_run"] or (run.kind == Kind.VALIDATE and not run.task["repair"])
    environment = {
        "LOTKEEPER_RUN_URL": f"{settings.api_url}/v1/jobs/{run.id}",
        "LOTKEEPER_CA": authority_pem,
        "LOTKEEPER_TOKEN_FILE": f"{_TOKEN_FOLDER}/token",
        "LOTKEEPER_ROOT": "/volume",
    }
    container = {
        "name": run.kind,
        "image": settings.image,
        "imagePullPolicy": settings.image_pull_policy,
        "command": ["lotkeeper", "job"],
        "env": [{"name": name, "value": value} for name, value in environment.items()],
        "resources": dict(wishes.resources) if wishes.resources else _RESOURCES,
        "securityContext": container_security,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [
            {"name": "cache", "mountPath": "/volume", "readOnly": read_only},
            {"name": "scratch", "mountPath": "/tmp"},
            {"name": "token", "mountPath": _TOKEN_FOLDER, "readOnly": True},
        ],
    }
    token = {"audience": audience(run.job_name), "expirationSeconds": 3600, "path": "token"}
    tolerations = [each.model_dump(exclude_none=True) for each in wishes.tolerations or ()]
    pod: Json = {
        "restartPolicy": "Never",
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "terminationGracePeriodSeconds": 5,
        "securityContext": pod_security,
        "containers": [container],
        "imagePullSecrets": [{"name": name} for name in settings.image_pull_secrets],
        "tolerations": host.tolerations if wishes.tolerations is None else tolerations,
        "nodeSelector": wishes.node_selector,
        "priorityClassName": wishes.priority_class_name,
        "volumes": [
            {"name": "cache", "persistentVolumeClaim": {"claimName": volume.name}},
            {"name": "scratch", "emptyDir": {}},
            {"name": "token", "projected": {"sources": [{"serviceAccountToken": token}]}},
        ],
    }
    if one_node and host.node and wishes.node_selector is None:
        term = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [host.node]}]}
        pod["affinity"] = {
            "nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}}
        }
    indexed = {"completionMode": "Indexed", "completions": shards, "parallelism": shards} if shards > 1 else {}
    template = {"metadata": {"labels": labels | {"sidecar.istio.io/inject": "false"}}, "spec": pod}
    return {
        "metadata": {"name": run.job_name, "labels": labels, "ownerReferences": [owner_reference(view)]},
        # The operator decides about another attempt: it is a new run, with a new order.
        "spec": {"backoffLimit": 0, "ttlSecondsAfterFinished": 600, "template": template, **indexed},
    }


def owner_reference(view: View) -> Json:
    return {"apiVersion": POLICIES.api_version, "kind": POLICIES.name, "name": view.name, "uid": view.uid}


def _security(view: View, volume: VolumeRow, host: Host) -> tuple[Json, Json]:
    """Never an fsGroup: the kubelet would change the owner of every file in the cache."""
    wishes = view.policy.job
    folder_user, folder_group = volume.top_owner or (0, 0)
    user = wishes.run_as_user if wishes.run_as_user is not None else host.user or folder_user or NOBODY
    inherited_group = host.group if host.user and host.group is not None else folder_group or NOBODY
    pod = {
        "runAsUser": user,
        "runAsGroup": wishes.run_as_group if wishes.run_as_group is not None else inherited_group,
        "runAsNonRoot": user != 0,
        "supplementalGroups": host.groups,
        "seLinuxOptions": host.se_linux,
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    capabilities = {"drop": ["ALL"], "add": ["DAC_OVERRIDE", "FOWNER"] if user == 0 else []}
    return pod, {"allowPrivilegeEscalation": False, "readOnlyRootFilesystem": True, "capabilities": capabilities}
