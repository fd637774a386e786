"""The RBAC rights that Lotkeeper asks Kubernetes about."""

from lotkeeper.kube.rbac import Right
from lotkeeper.manifests.fields import GROUP

ADMINISTER = Right("administer", GROUP, "lots")
READ = Right("list", GROUP, "lots")
REPORT = Right("create", GROUP, "lotpolicies", "reports")
LOCK = Right("create", GROUP, "lotpolicies", "locks")
RUN = Right("create", GROUP, "lotpolicies", "runs")
CREATE_JOBS = Right("create", "batch", "jobs")
