"""What a PersistentVolumeClaim means for the Jobs."""

from lotkeeper.kube.cache import CachedResource
from lotkeeper.kube.objects import ClaimSpec, ClaimStatus
from lotkeeper.lots.quantities import parse_size
from lotkeeper.lots.violations import Cause


def obstacle(claim: CachedResource) -> Cause | None:
    """Why no Job can work on it."""
    spec = claim.spec_as(ClaimSpec)
    if spec.volume_mode == "Block":
        return Cause("ClaimUnusable", f"{claim.name} is a block device; name a claim with a filesystem")
    if "ReadWriteOncePod" in spec.access_modes:
        message = f"{claim.name} is ReadWriteOncePod, which admits no Job beside the cache; use ReadWriteOnce"
        return Cause("ClaimUnusable", message)
    if claim.status_as(ClaimStatus).phase != "Bound":
        return Cause("ClaimNotBound", f"{claim.name} is not bound yet")
    return None


def size_of(claim: CachedResource) -> int | None:
    try:
        return parse_size(claim.status_as(ClaimStatus).capacity["storage"])
    except (KeyError, ValueError):
        return None


def is_on_one_node(claim: CachedResource) -> bool:
    return "ReadWriteMany" not in claim.spec_as(ClaimSpec).access_modes
