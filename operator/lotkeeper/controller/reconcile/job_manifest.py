"""The manifest of a run's Job. A policy chooses no image or command, and no volume but its servers' Secrets and CA."""

from lotkeeper.controller.job_identity import JOB_NAME_LABEL, KIND_LABEL, POLICY_LABEL, audience
from lotkeeper.controller.reconcile.cache_pod import FoundCache
from lotkeeper.controller.reconcile.job_pod import (
    NO_SIDECAR_ANNOTATIONS,
    NO_SIDECAR_LABELS,
    job_resources,
    pod_placement,
    security_contexts,
)
from lotkeeper.controller.resource_types import POLICIES
from lotkeeper.controller.settings import Settings
from lotkeeper.jsontypes import Json
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.manifests.job import JobSettings
from lotkeeper.manifests.peers import AUTHORITY
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.sources import CA_FOLDER, S3_KEYS, SECRETS_FOLDER, SOURCES_MOUNT, TOKEN
from lotkeeper.protocol import RunKind
from lotkeeper.store.models import RunRow, VolumeRow
from lotkeeper.store.values import Location

_TOKEN_FOLDER = "/var/run/lotkeeper"
_NODE_NAME = {"name": "LOTKEEPER_NODE", "valueFrom": {"fieldRef": {"fieldPath": "spec.nodeName"}}}
_ADDRESS = {"name": "LOTKEEPER_ADDRESS", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}
_WATCH_LIMITS = {"cpu": "100m", "ephemeral-storage": "16Mi"}
_SAFE_TO_EVICT = {"cluster-autoscaler.kubernetes.io/safe-to-evict": "true"}


def job_manifest(
    settings: Settings,
    authority_pem: str,
    snapshot: Snapshot,
    volume: VolumeRow,
    run: RunRow,
    cache: FoundCache,
    *,
    one_node: bool,
    requests_scratch: bool = True,
) -> Json:
    job = snapshot.policy.job
    shards = run.task.shards
    own_labels = {"app.kubernetes.io/name": "lotkeeper-job", POLICY_LABEL: snapshot.uid, KIND_LABEL: run.kind}
    labels = job.labels | own_labels
    pod_security, container_security = security_contexts(job, volume.top_owner, cache.pod, run.kind)
    purges = run.kind == RunKind.PURGE and not run.task.dry_run
    may_write = purges or run.task.repair or run.kind in (RunKind.FETCH, RunKind.COPY)
    environment = {
        "LOTKEEPER_RUN_URL": f"{settings.api_url}/v1/jobs/{run.id}",
        "LOTKEEPER_CA": authority_pem,
        "LOTKEEPER_TOKEN_FILE": f"{_TOKEN_FOLDER}/token",
        "LOTKEEPER_ROOT": "/volume",
    }
    for_sources = _for_servers(snapshot.policy, volume.name, run)
    claims = [volume.name] if volume.name in snapshot.claims else []
    of_the_pod = [_NODE_NAME, _ADDRESS] if run.kind == RunKind.SEND else [_NODE_NAME]
    container = {
        "name": run.kind,
        "image": settings.image,
        "imagePullPolicy": settings.image_pull_policy,
        "command": ["lotkeeper", "job"],
        "env": [*({"name": name, "value": value} for name, value in environment.items()), *of_the_pod],
        "resources": job_resources(job, requests_scratch=requests_scratch),
        "securityContext": container_security,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [
            *({"name": "cache", "mountPath": "/volume", "readOnly": not may_write} for _ in claims),
            {"name": "scratch", "mountPath": "/tmp"},
            {"name": "token", "mountPath": _TOKEN_FOLDER, "readOnly": True},
            *(
                {"name": each["name"], "mountPath": f"{SOURCES_MOUNT}/{each['name']}", "readOnly": True}
                for each in for_sources
            ),
        ],
    }
    token = {"audience": audience(run.job_name), "expirationSeconds": 3600, "path": "token"}
    pod: Json = {
        "restartPolicy": "Never",
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "terminationGracePeriodSeconds": 5,
        "securityContext": pod_security,
        "containers": [container],
        "imagePullSecrets": [{"name": name} for name in settings.image_pull_secrets],
        **pod_placement(job, volume.location, cache, one_node=one_node),
        "topologySpreadConstraints": [_spread(run.job_name)] if shards > 1 else [],
        "serviceAccountName": job.service_account_name,
        "priorityClassName": job.priority_class_name,
        "volumes": [
            *({"name": "cache", "persistentVolumeClaim": {"claimName": claim}} for claim in claims),
            {"name": "scratch", "emptyDir": {}},
            {"name": "token", "projected": {"sources": [{"serviceAccountToken": token}]}},
            *for_sources,
        ],
    }
    annotations = NO_SIDECAR_ANNOTATIONS | job.annotations
    if is_watch := run.kind == RunKind.WATCH:
        pod = _for_a_watch(pod, job, cache._replace(node=run.task.cache_node))
        annotations |= _SAFE_TO_EVICT
    indexed = {"completionMode": "Indexed", "completions": shards, "parallelism": shards} if shards > 1 else {}
    template = {
        "metadata": {"labels": NO_SIDECAR_LABELS | labels, "annotations": annotations},
        "spec": pod,
    }
    kept_seconds = 30 if is_watch else 600  # even a pod that has ended keeps a claim from being deleted
    owners = [owner_reference(snapshot)]
    return {
        "metadata": {"name": run.job_name, "labels": labels, "annotations": job.annotations, "ownerReferences": owners},
        # The operator decides about another attempt: it is a new run, with a new order.
        "spec": {"backoffLimit": 0, "ttlSecondsAfterFinished": kept_seconds, "template": template, **indexed},
    }


def owner_reference(snapshot: Snapshot) -> Json:
    return {"apiVersion": POLICIES.api_version, "kind": POLICIES.name, "name": snapshot.name, "uid": snapshot.uid}


def _for_servers(policy: PolicySpec, volume: str, run: RunRow) -> list[Json]:
    """All are optional: one that is missing fails the files that need it, and does not keep the pod from starting."""
    sources = policy.sources
    secrets: dict[str, set[str]] = {}
    for each in sources.credentials:
        if each.secret_name and each.secret_name in run.task.secrets:
            secrets.setdefault(each.secret_name, set()).update(each.secret_keys)
    for bucket in policy.volumes.buckets:
        if bucket.name == volume or run.kind == RunKind.COPY:
            secrets.setdefault(bucket.secret_name, set()).update(S3_KEYS)
    if peer := policy.peer_by_key(volume):
        secrets[peer.secret_name] = {TOKEN, AUTHORITY}
    if not (secrets or run.kind == RunKind.FETCH or (run.kind == RunKind.COPY and policy.peers)):
        return []
    projected = []
    for name, keys in sorted(secrets.items()):
        items = [{"key": key, "path": f"{name}/{key}"} for key in sorted(keys)]
        projected.append({"secret": {"name": name, "optional": True, "items": items}})
    volumes: list[Json] = [{"name": SECRETS_FOLDER, "projected": {"sources": projected}}] if projected else []
    if sources.ca_config_map:
        volumes.append({"name": CA_FOLDER, "configMap": {"name": sources.ca_config_map, "optional": True}})
    return volumes


def _for_a_watch(pod: Json, job: JobSettings, cache: FoundCache) -> Json:
    """Small, and always on the cache's node. It has no scratch folder, which would stop a `kubectl drain`."""
    (container,) = pod["containers"]
    limits = {"memory": "64Mi"}
    if job.resources:  # a ResourceQuota may ask for these
        limits |= {name: limit for name, limit in _WATCH_LIMITS.items() if name in job.resources.limits}
    small = {
        "command": ["lotkeeper-watch-job"],
        "resources": {"requests": {"cpu": "1m", "memory": "24Mi"}, "limits": limits},
        "volumeMounts": [mount for mount in container["volumeMounts"] if mount["name"] != "scratch"],
    }
    on_its_node = pod_placement(job.model_copy(update={"node_selector": None}), Location(), cache, one_node=True)
    volumes = [volume for volume in pod["volumes"] if volume["name"] != "scratch"]
    return pod | on_its_node | {"containers": [container | small], "volumes": volumes}


def _spread(job_name: str) -> Json:
    """Each node has a line of its own to the storage."""
    return {
        "topologyKey": "kubernetes.io/hostname",
        "maxSkew": 1,
        "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": {"matchLabels": {JOB_NAME_LABEL: job_name}},
    }
