"""The statuses that the controller would publish for a Stage."""

from lotkeeper.clock import clock
from lotkeeper.controller.reconcile.policy_status import PolicyReporter
from lotkeeper.controller.resource_types import LOTS, PINS, POLICIES
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.kube.objects import StoredObject
from lotkeeper.kube.resource_types import CLAIMS
from tests.unit.stored import accepted, stored


def watching(stage):
    cluster = ClusterState()
    for manifest in stage.manifests:
        kind = {"LotPolicy": POLICIES, "Lot": LOTS, "LotPin": PINS}[manifest["kind"]]
        cluster.see(kind, (accepted if kind == LOTS else stored)(manifest, 1))
    for name in stage.folders:
        claim = {"metadata": {"name": name}, "spec": {"accessModes": ["ReadWriteMany"]}}
        body = stored(claim, 1, phase="Bound")
        body["metadata"]["namespace"] = stage.snapshot.namespace
        cluster.see(CLAIMS, body)
    return cluster, cluster.policies["n", "cache"]


def policy_status(stage, done=None):
    cluster, watched = watching(stage)
    done = done or stage.run_pass()
    return PolicyReporter(cluster, watched, watched.policy.resource, stage.snapshot, done, {}, {}, clock()).status(
        "a/b"
    )


def as_stored(manifest, status):
    return StoredObject.model_validate(stored(manifest, 1, **status.model_dump(mode="json", exclude_none=True)))
