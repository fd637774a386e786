"""What the chart runs once the operator is gone, so that nothing is left waiting for it."""

from collections.abc import Sequence

from lotkeeper.controller.job_identity import JOB_SELECTOR
from lotkeeper.controller.resource_types import FINALIZER, LOTS
from lotkeeper.kube.client import KubeClient, KubeError
from lotkeeper.kube.kubeconfig import Access
from lotkeeper.kube.resource_types import JOBS


async def release_everything(namespaces: Sequence[str]) -> int:
    """Strips the finalizers and deletes the Jobs. Returns the number of lots released."""
    kube = KubeClient(Access())
    released = 0
    try:
        for namespace in namespaces or [""]:
            async for job in kube.list_metadata(JOBS.url(namespace), labelSelector=JOB_SELECTOR):
                url = JOBS.url(job.namespace, job.name)
                await kube.unless_gone("DELETE", url, {"propagationPolicy": "Background"})
            async for lot in kube.list_metadata(LOTS.url(namespace)):
                if FINALIZER in lot.finalizers:
                    await _strip(kube, LOTS.url(lot.namespace, lot.name), lot.finalizers)
                    released += 1
    finally:
        await kube.close()
    return released


async def _strip(kube: KubeClient, url: str, finalizers: Sequence[str]) -> None:
    path = f"/metadata/finalizers/{finalizers.index(FINALIZER)}"
    try:
        await kube.patch(url, [{"op": "test", "path": path, "value": FINALIZER}, {"op": "remove", "path": path}])
    except KubeError as error:
        if error.status != 404:
            raise
