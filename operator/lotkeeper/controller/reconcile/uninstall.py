"""What the chart runs once the operator is gone, so that nothing is left waiting for it."""

from collections.abc import Sequence

from lotkeeper.client.kubeconfig import Access
from lotkeeper.controller.job_identity import JOB_SELECTOR
from lotkeeper.controller.kube import JOBS, LOTS, METADATA_ONLY, KubeClient, KubeError
from lotkeeper.controller.reconcile.publisher import FINALIZER


async def release_everything(namespaces: Sequence[str]) -> int:
    """Strips the finalizers and deletes the Jobs. Returns the number of lots released."""
    kube, released = KubeClient(Access()), 0
    try:
        for namespace in namespaces or [""]:
            async for job in kube.items(JOBS.url(namespace), METADATA_ONLY, labelSelector=JOB_SELECTOR):
                url = JOBS.url(job["metadata"]["namespace"], job["metadata"]["name"])
                await kube.unless_gone("DELETE", url, {"propagationPolicy": "Background"})
            async for lot in kube.items(LOTS.url(namespace), METADATA_ONLY):
                metadata = lot["metadata"]
                if FINALIZER in metadata.get("finalizers", ()):
                    await _strip(kube, LOTS.url(metadata["namespace"], metadata["name"]), metadata["finalizers"])
                    released += 1
    finally:
        await kube.close()
    return released


async def _strip(kube: KubeClient, url: str, finalizers: list[str]) -> None:
    path = f"/metadata/finalizers/{finalizers.index(FINALIZER)}"
    try:
        await kube.patch(url, [{"op": "test", "path": path, "value": FINALIZER}, {"op": "remove", "path": path}])
    except KubeError as error:
        if error.status != 404:
            raise
