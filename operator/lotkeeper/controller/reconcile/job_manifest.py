"""The manifest of a run's Job. A policy chooses no image, command or volume in it."""

from lotkeeper.controller.job_identity import POLICY_LABEL, audience
from lotkeeper.controller.kube import POLICIES
from lotkeeper.controller.reconcile.cache_pod import Host
from lotkeeper.controller.settings import Settings
from lotkeeper.jsontypes import Json
from lotkeeper.keeper.snapshot import View
from lotkeeper.manifests.fields import GROUP
from lotkeeper.protocol import Kind
from lotkeeper.store.models import RunRow, VolumeRow

NOBODY = 65532

_TOKEN_FOLDER = "/var/run/lotkeeper"
_RESOURCES = {"requests": {"cpu": "100m", "memory": "128Mi"}, "limits": {"memory": "1Gi"}}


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
