"""What a Job asks of Kubernetes, given the cache's pod."""

from types import SimpleNamespace

import pytest

from lotkeeper.controller.reconcile.cache_pod import find_cache_pod
from lotkeeper.controller.reconcile.job_manifest import job_manifest
from lotkeeper.keeper.runs.requests import HarvestRequest, enqueue_harvests
from lotkeeper.kube.pods import Pod
from lotkeeper.lots.violations import Rejected
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.protocol import RunKind
from lotkeeper.store.values import CachePod, Location
from tests.builders import policy
from tests.unit.stage import ADMINISTRATOR

SETTINGS = SimpleNamespace(api_url="https://api", image="image", image_pull_policy="Never", image_pull_secrets=())
NONE = CachePod()


def pod(phase="Running", created="1", read_only=False, mounts=None, volume=None, **security):
    mount = {"name": "v", "mountPath": "/cache/", "readOnly": read_only}
    spec = {
        "nodeName": f"node-{created}",
        "securityContext": security,
        "containers": [{"name": "c", "volumeMounts": mounts or [mount]}],
        "volumes": [{"name": "v", **(volume or {"persistentVolumeClaim": {"claimName": "data"}})}],
    }
    status = {"phase": phase, "containerStatuses": [{"name": "c", "user": {"linux": {"uid": 33, "gid": 34}}}]}
    return Pod.model_validate({"metadata": {"name": "p", "creationTimestamp": created}, "spec": spec, "status": status})


def test_a_job_follows_the_pod_that_runs_the_cache():
    pods = [pod("Succeeded", "1", runAsUser=1), pod("Running", "2", True, runAsUser=2), pod("Running", "3", fsGroup=9)]
    assert find_cache_pod(pods, "data", NONE) == (CachePod(33, 34, (9,), mount_path="/cache"), "node-3", True)
    assert find_cache_pod(pods[:1], "data", NONE) == (CachePod(1, 34, mount_path="/cache"), None, False)
    assert find_cache_pod(pods, "other", NONE) == (NONE, None, False)


def test_a_stopped_cache_counts_for_more_than_a_pod_that_reads_or_has_ended():
    last = CachePod(user=7)
    assert find_cache_pod([], "data", last) == (last, None, False)
    assert find_cache_pod([pod("Succeeded")], "data", last) == (last, None, False)
    assert find_cache_pod([pod(read_only=True)], "data", last) == (last, "node-1", False)
    assert find_cache_pod([pod()], "data", last).pod.user == 33


def test_a_sessions_pod_tells_where_the_claim_is_and_nothing_of_the_cache():
    reader = pod(read_only=True, runAsUser=5)
    reader.metadata.labels["lotkeeper.io/pin"] = "work"
    assert find_cache_pod([reader], "data", NONE) == (NONE, "node-1", False)
    assert find_cache_pod([reader, pod("Succeeded", "2")], "data", NONE)[1:] == ("node-1", False)


def test_the_pod_of_a_generic_ephemeral_claim_is_found():
    assert find_cache_pod([pod(volume={"ephemeral": {}})], "p-v", NONE).node == "node-1"


def test_a_job_learns_which_folders_the_cache_mounts_where():
    mounts = [
        {"name": "v", "mountPath": "/names", "subPath": "pelican/namespace"},
        {"name": "v", "mountPath": "/data", "subPath": "pelican/data/"},
        {"name": "v", "mountPath": "/meta", "subPathExpr": "$(POD)"},
    ]
    found = find_cache_pod([pod(mounts=mounts), pod(created="2")], "data", NONE).pod
    assert (found.mount_path, dict(found.sub_mounts)) == (
        None,
        {"/names": "/pelican/namespace", "/data": "/pelican/data"},
    )


@pytest.fixture
def job_for(stage_of):
    def manifest(*pods, location=None, one_node=True, run=None, sources=None, **job):
        stage = stage_of(policy(job=job, sources=sources or {}))
        volume = stage.volume_row()
        volume.location = location or Location()
        cache = find_cache_pod(pods, "data", NONE)
        return job_manifest(
            SETTINGS, "", stage.snapshot, volume, stage.run_row(stage.begin(**run or {})), cache, one_node=one_node
        )

    return manifest


def test_a_job_has_the_caches_selinux_label_and_changes_no_files_group(job_for):
    selinux = {"seLinuxOptions": {"level": "s0:c1,c2"}, "seLinuxChangePolicy": "Recursive"}
    security = job_for(pod(fsGroup=9, **selinux))["spec"]["template"]["spec"]["securityContext"]
    assert security.items() >= (selinux | {"fsGroupChangePolicy": "OnRootMismatch"}).items()
    assert "fsGroup" not in security


@pytest.mark.parametrize(
    ("running", "one_node", "location", "affinity", "passes_a_cordon"),
    [
        (True, True, Location("node-1"), "required", True),
        (True, False, Location(), "required", True),
        (True, False, Location("node-1"), None, False),
        (True, False, Location("node-1", is_tied=True), "required", True),
        (False, True, Location("node-1"), "preferred", False),
        (False, True, Location("node-1", is_tied=True), "required", False),
        (False, True, Location(), None, False),
    ],
)
def test_where_a_job_may_run(job_for, running, one_node, location, affinity, passes_a_cordon):
    spec = job_for(*[pod()] * running, location=location, one_node=one_node)["spec"]["template"]["spec"]
    found = spec["affinity"]["nodeAffinity"] or {}
    assert [key.partition("During")[0] for key in found] == [affinity] * bool(affinity)
    assert not affinity or "node-1" in str(found)
    assert spec["tolerations"] == [{"operator": "Exists", "effect": "NoSchedule"}] * passes_a_cordon


def test_a_fetch_mounts_only_the_keys_that_it_needs_and_no_other_run_mounts_any(job_for):
    credentials = [
        {"prefix": "s3://cold", "endpoint": "https://s3", "secretName": "cold", "paths": ["/"]},
        {"prefix": "https://origin", "secretName": "origin", "paths": ["/"]},
    ]
    sources = {"credentials": credentials, "caConfigMap": "site-ca"}
    fetch = job_for(sources=sources, run={"kind": RunKind.FETCH, "secrets": ["origin"]})["spec"]["template"]["spec"]
    secret = {"name": "origin", "optional": True, "items": [{"key": "token", "path": "origin/token"}]}
    assert fetch["volumes"][3:] == [
        {"name": "secrets", "projected": {"sources": [{"secret": secret}]}},
        {"name": "ca", "configMap": {"name": "site-ca", "optional": True}},
    ]
    assert len(job_for(sources=sources)["spec"]["template"]["spec"]["volumes"]) == 3


@pytest.mark.parametrize(
    ("kind", "volume", "may_write", "secrets"),
    [
        (RunKind.SEND, "cache-0", [False], []),
        (RunKind.PURGE, "cache-0", [True], []),
        (RunKind.COPY, "cache-0", [True], ["cold-key", "warm-key"]),
        (RunKind.SCAN, "cold", [], ["cold-key"]),
        (RunKind.PURGE, "warm", [], ["warm-key"]),
    ],
)
def test_a_job_gets_the_keys_of_only_the_buckets_that_it_may_use(stage_of, kind, volume, may_write, secrets):
    place = {"endpoint": "https://s3", "capacity": "1Gi"}
    buckets = [{"name": name, "url": f"s3://{name}", "secretName": f"{name}-key", **place} for name in ("cold", "warm")]
    stage = stage_of(policy(volumes={"buckets": buckets}))
    run, cache = stage.run_row(stage.begin(kind, volume)), find_cache_pod([], "data", NONE)
    job = job_manifest(SETTINGS, "", stage.snapshot, stage.volume_row(volume), run, cache, one_node=False)
    spec = job["spec"]["template"]["spec"]
    mounts = [mount for mount in spec["containers"][0]["volumeMounts"] if mount["name"] == "cache"]
    assert [not mount["readOnly"] for mount in mounts] == may_write
    projected = [each["projected"]["sources"] for each in spec["volumes"] if each["name"] == "secrets"]
    assert [source["secret"]["name"] for sources in projected for source in sources] == secrets


def test_a_harvest_gets_the_secret_of_its_own_peer_and_no_claim(stage_of):
    peers = [{"name": name, "url": f"https://{name}", "secretName": f"{name}-key"} for name in ("east", "west")]
    stage = stage_of(policy(peers=[peer | {"namespace": "space", "policy": "cache"} for peer in peers]))
    (run,) = enqueue_harvests(stage.database, stage.snapshot, ADMINISTRATOR, HarvestRequest(peer="west"))
    row, cache = stage.records().peers["west"], find_cache_pod([], "data", NONE)
    job = job_manifest(SETTINGS, "", stage.snapshot, row, stage.run_row(run.id), cache, one_node=False)
    volumes = job["spec"]["template"]["spec"]["volumes"]
    items = [{"key": key, "path": f"west-key/{key}"} for key in ("ca.crt", "token")]
    assert [each["projected"]["sources"] for each in volumes if each["name"] == "secrets"] == [
        [{"secret": {"name": "west-key", "optional": True, "items": items}}]
    ]
    assert not [each for each in volumes if "persistentVolumeClaim" in each]


def test_a_policy_gives_its_jobs_an_account_labels_and_annotations(job_for):
    labels, annotations = {"team": "a", "sidecar.istio.io/inject": "true"}, {"example.org/note": "any text"}
    job = job_for(serviceAccountName="cache", labels=labels, annotations=annotations)
    template = job["spec"]["template"]
    for metadata in (job["metadata"], template["metadata"]):
        assert metadata["labels"].items() > labels.items()
        assert metadata["annotations"].items() >= annotations.items()
    assert template["metadata"]["annotations"]["linkerd.io/inject"] == "disabled"
    assert (template["spec"]["serviceAccountName"], template["spec"]["automountServiceAccountToken"]) == (
        "cache",
        False,
    )


@pytest.mark.parametrize(
    ("job", "told"),
    [
        ({"labels": {"lotkeeper.io/policy": "x"}}, "job.labels: Lotkeeper or Kubernetes sets"),
        ({"labels": {"app.kubernetes.io/name": "x"}}, "choose another key"),
        ({"labels": {"team": "two words"}}, "make it an annotation"),
        ({"annotations": {"a/b/c": ""}}, "job.annotations: 'a/b/c' is no key"),
        ({"serviceAccountName": "Cache!"}, "job.serviceAccountName"),
    ],
)
def test_what_kubernetes_would_refuse_in_a_job_is_refused_in_the_policy(job, told):
    with pytest.raises(Rejected, match=told):
        parse(PolicySpec, policy(job=job)["spec"])


def test_a_watch_is_small_reads_only_and_runs_beside_the_cache_wherever_other_jobs_do(job_for):
    settings = {"nodeSelector": {"role": "storage"}, "resources": {"limits": {"cpu": "4", "memory": "8Gi"}}}
    job = job_for(pod(), one_node=False, run={"kind": RunKind.WATCH, "cache_node": "node-7"}, **settings)
    spec = job["spec"]["template"]["spec"]
    (container,) = spec["containers"]
    assert container["resources"]["limits"] == {"cpu": "100m", "memory": "64Mi"}
    assert all(mount["readOnly"] for mount in container["volumeMounts"])
    assert not any("emptyDir" in volume for volume in spec["volumes"])
    (term,) = spec["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]["nodeSelectorTerms"]
    assert (term["matchFields"][0]["values"], spec["nodeSelector"]) == (["node-7"], None)
