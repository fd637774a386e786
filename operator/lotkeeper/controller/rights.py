"""The RBAC rights that Lotkeeper asks Kubernetes about."""

from typing import NamedTuple

from lotkeeper.manifests.fields import GROUP


class Right(NamedTuple):
    verb: str
    resource: str
    subresource: str = ""
    group: str = GROUP

    def __str__(self) -> str:
        return f"{self.verb} {self.resource}" + f"/{self.subresource}" * bool(self.subresource)


ADMINISTER = Right("administer", "lots")
READ = Right("list", "lots")
REPORT = Right("create", "lotpolicies", "reports")
LOCK = Right("create", "lotpolicies", "locks")
RUN = Right("create", "lotpolicies", "runs")
CREATE_JOBS = Right("create", "jobs", group="batch")
