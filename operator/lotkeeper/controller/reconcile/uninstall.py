"""What the chart runs once the operator is gone, so that nothing is left waiting for it."""

from collections.abc import Sequence

from lotkeeper.controller.job_identity import JOB_SELECTOR
from lotkeeper.controller.resource_types import FINALIZERS, LOTS
from lotkeeper.kube.client import KubeClient, KubeError
from lotkeeper.kube.kubeconfig import Access
from lotkeeper.kube.objects import KubeObject
from lotkeeper.kube.resource_types import CLUSTER_ROLE_BINDINGS, CLUSTER_ROLES, JOBS


async def release_everything(namespaces: Sequence[str], cluster_role: str) -> int:
    """Strips the finalizers, deletes the Jobs, and gives up any role named. Returns the number of lots released."""
    kube = KubeClient(Access())
    released = 0
    try:
        for namespace in namespaces or [""]:
            async for job in kube.list_metadata(JOBS.url(namespace), labelSelector=JOB_SELECTOR):
                url = JOBS.url(job.namespace, job.name)
                await kube.unless_gone("DELETE", url, {"propagationPolicy": "Background"})
            for kind, ours in FINALIZERS.items():
                async for each in kube.list_metadata(kind.url(namespace)):
                    if ours in each.finalizers:
                        await _strip(kube, kind.url(each.namespace, each.name), each.finalizers, ours)
                        released += kind == LOTS
        if cluster_role:
            await _give_up(kube, cluster_role)
    finally:
        await kube.close()
    return released


async def _strip(kube: KubeClient, url: str, finalizers: Sequence[str], ours: str) -> None:
    path = f"/metadata/finalizers/{finalizers.index(ours)}"
    try:
        await kube.patch(url, [{"op": "test", "path": path, "value": ours}, {"op": "remove", "path": path}])
    except KubeError as error:
        if error.status != 404:
            raise


async def _give_up(kube: KubeClient, name: str) -> None:
    """Without either, it could not delete the other. So the role is made to go with its binding."""
    kind = CLUSTER_ROLE_BINDINGS
    binding = KubeObject.model_validate(await kube.request("GET", kind.url(name=name)))
    owner = {"apiVersion": kind.api_version, "kind": "ClusterRoleBinding", "name": name, "uid": binding.metadata.uid}
    await kube.patch(
        CLUSTER_ROLES.url(name=name), [{"op": "add", "path": "/metadata/ownerReferences", "value": [owner]}]
    )
    await kube.request("DELETE", kind.url(name=name))
