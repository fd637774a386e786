"""Lotkeeper's own types of resource."""

from lotkeeper.kube.resource_types import ResourceType
from lotkeeper.manifests.crds import LOT, PIN, POLICY
from lotkeeper.manifests.fields import API_VERSION, GROUP

LOTS = ResourceType(API_VERSION, LOT.plural, LOT.kind)
POLICIES = ResourceType(API_VERSION, POLICY.plural, POLICY.kind)
PINS = ResourceType(API_VERSION, PIN.plural, PIN.kind)

FINALIZER = f"{GROUP}/children"  # on a Lot that has any
PODS_FINALIZER = f"{GROUP}/pods"  # on a LotPin, from the release of its first pod to the end of its last
FINALIZERS = {LOTS: FINALIZER, PINS: PODS_FINALIZER}
