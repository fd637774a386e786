"""What the webhooks share: their answer, and when it is lenient."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from lotkeeper.kube.client import KubeClient
from lotkeeper.kube.objects import KubeObject
from lotkeeper.kube.resource_types import NAMESPACES
from lotkeeper.lots.violations import Reason, Violation

CROSS_OBJECT = (Reason.CYCLE, Reason.AXIOM1, Reason.AXIOM2, Reason.AXIOM3, Reason.PATH_CONFLICT)


@dataclass
class AdmissionResult:
    denials: list[Violation] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, violations: Sequence[Violation], tolerated: Sequence[Reason], note: str) -> None:
        self.denials += [violation for violation in violations if violation.reason not in tolerated]
        self.warnings += [f"[{v.reason}] {v} ({note})" for v in violations if v.reason in tolerated]


def tolerated_clashes(admission: str) -> tuple[Reason, ...]:
    return CROSS_OBJECT if admission == "Warn" else ()


async def is_terminating(kube: KubeClient, namespace: str) -> bool:
    found = await kube.unless_gone("GET", NAMESPACES.url(name=namespace))
    return found is None or KubeObject.model_validate(found).metadata.deleting
