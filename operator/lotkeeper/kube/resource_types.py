"""The types of resource that an API server serves, and their URLs."""

from typing import NamedTuple


class ResourceType(NamedTuple):
    api_version: str
    plural: str
    name: str = ""  # the kind, where events or owner references need it

    def url(self, namespace: str | None = None, name: str | None = None) -> str:
        url = "/api/v1" if self.api_version == "v1" else f"/apis/{self.api_version}"
        if namespace:
            url += f"/namespaces/{namespace}"
        url += f"/{self.plural}"
        return f"{url}/{name}" if name else url


CLAIMS = ResourceType("v1", "persistentvolumeclaims")
CONFIG_MAPS = ResourceType("v1", "configmaps")
DEPLOYMENTS = ResourceType("apps/v1", "deployments")
EVENTS = ResourceType("v1", "events")
JOBS = ResourceType("batch/v1", "jobs")
LEASES = ResourceType("coordination.k8s.io/v1", "leases")
NAMESPACES = ResourceType("v1", "namespaces")
PODS = ResourceType("v1", "pods", "Pod")
SECRETS = ResourceType("v1", "secrets")
CLUSTER_ROLES = ResourceType("rbac.authorization.k8s.io/v1", "clusterroles")
CLUSTER_ROLE_BINDINGS = ResourceType("rbac.authorization.k8s.io/v1", "clusterrolebindings")
