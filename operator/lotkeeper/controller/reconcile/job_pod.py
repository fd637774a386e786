"""Where a Job's pod runs, and as whom. It takes both from the cache's pod, unless the policy says otherwise."""

from lotkeeper.controller.reconcile.cache_pod import FoundCache
from lotkeeper.controller.reconcile.placement import narrowed, node_place
from lotkeeper.jsontypes import Json
from lotkeeper.manifests.job import JobSettings
from lotkeeper.protocol import FolderOwner, RunKind
from lotkeeper.store.values import CachePod, Location

NOBODY = 65532
# A mesh's sidecar would keep the pod running.
NO_SIDECAR_LABELS = {"sidecar.istio.io/inject": "false", "kuma.io/sidecar-injection": "disabled"}
NO_SIDECAR_ANNOTATIONS = {"linkerd.io/inject": "disabled", "consul.hashicorp.com/connect-inject": "false"}
DEFAULT_RESOURCES = {"requests": {"cpu": "100m", "memory": "128Mi"}, "limits": {"memory": "1Gi"}}
EPHEMERAL_STORAGE = "ephemeral-storage"
# Under disk pressure the kubelet first evicts the pods that use more than they requested. There is no limit, since a
# purge's scratch files grow with the cache.
_SCRATCH_REQUEST = "256Mi"


def job_resources(job: JobSettings, *, requests_scratch: bool) -> Json:
    """Return the resources of a Job's container: exactly those of the policy, if it has any."""
    if job.resources:
        return dict(job.resources)
    scratch = {EPHEMERAL_STORAGE: _SCRATCH_REQUEST} if requests_scratch else {}
    return DEFAULT_RESOURCES | {"requests": DEFAULT_RESOURCES["requests"] | scratch}


def pod_placement(job: JobSettings, location: Location, cache: FoundCache, *, one_node: bool) -> Json:
    tolerations = [each.model_dump(exclude_none=True) for each in job.tolerations or ()]
    inherited = list(cache.pod.tolerations)
    # The first Job on a share goes to the cache's node too, to learn what the right folder looks like.
    is_new_node = cache.node is not None and cache.node != location.node
    place = node_place(location, cache.node, one_node=one_node or is_new_node) if job.node_selector is None else None
    if place and cache.node:  # a cordon or a new taint does not stop the cache from filling its volume
        inherited.append({"operator": "Exists", "effect": "NoSchedule"})
    return {
        "affinity": narrowed({}, place) if place else {"nodeAffinity": None},
        "nodeSelector": job.node_selector,
        "tolerations": inherited if job.tolerations is None else tolerations,
    }


def security_contexts(
    job: JobSettings, top_owner: FolderOwner | None, cache_pod: CachePod, kind: str
) -> tuple[Json, Json]:
    """Of the pod and of its container. Never an fsGroup: the kubelet would change the owner of every file."""
    folder_user, folder_group = top_owner or (0, 0)
    user = job.run_as_user if job.run_as_user is not None else cache_pod.user or folder_user or NOBODY
    inherited_group = cache_pod.group if cache_pod.user and cache_pod.group is not None else folder_group or NOBODY
    pod = {
        "runAsUser": user,
        "runAsGroup": job.run_as_group if job.run_as_group is not None else inherited_group,
        "runAsNonRoot": user != 0,
        "supplementalGroups": cache_pod.groups,
        "fsGroupChangePolicy": "OnRootMismatch",  # for the one that OpenShift adds
        "seLinuxOptions": cache_pod.se_linux,
        "seLinuxChangePolicy": cache_pod.se_linux_change_policy,
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    of_root = ["DAC_OVERRIDE", "FOWNER", *(["CHOWN"] if kind == RunKind.COPY else [])]  # a copy keeps its owner
    capabilities = {"drop": ["ALL"], "add": of_root if user == 0 else []}
    return pod, {"allowPrivilegeEscalation": False, "readOnlyRootFilesystem": True, "capabilities": capabilities}
