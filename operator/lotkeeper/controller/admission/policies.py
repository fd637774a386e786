"""The answer on a LotPolicy."""

from lotkeeper.clock import clock
from lotkeeper.controller.admission.result import AdmissionResult, tolerated_clashes
from lotkeeper.controller.resource_types import POLICIES
from lotkeeper.controller.rights import CREATE_JOBS
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.kube.objects import KubeObject, UserInfo
from lotkeeper.kube.reviews import AccessReviewer
from lotkeeper.lots.changes import Change, judge
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.violations import Reason, Violation
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec

_MOST_LISTED = 20


async def admit_policy(
    cluster: ClusterState, reviewer: AccessReviewer, new: KubeObject, user: UserInfo
) -> AdmissionResult:
    namespace = new.metadata.namespace
    name = new.metadata.name
    spec = parse(PolicySpec, new.spec, "spec")
    answer = AdmissionResult()
    if not await reviewer.allows(user, namespace, CREATE_JOBS):
        message = f"a policy makes the operator run Jobs, which {user.username} may not create in {namespace}"
        answer.denials.append(Violation(Reason.NOT_OWNER, "spec", f"{message}; ask for that right"))
    if (watched := cluster.policies.get((namespace, name))) and watched.spec:
        answer.add(_broken_by(watched, spec), tolerated_clashes(spec.rules.admission), "the lot stays in force")
    answer.warnings += cluster.overlaps(namespace, name, spec, cluster.find(POLICIES, namespace, name))
    return answer


def _broken_by(watched: WatchedPolicy, spec: PolicySpec) -> list[Violation]:
    """What the lots in force would violate under stricter rules."""
    old = watched.tree.rules
    new = spec.lot_rules()
    if new.strict_hierarchy <= old.strict_hierarchy and new.default_lot == old.default_lot:
        return []
    changes = [Change(lot.name, lot, clock()) for lot in watched.tree.applied_lots()]
    field = "spec.rules.strictHierarchy" if new.default_lot == old.default_lot else "spec.defaultLot"
    verdicts = judge(Tree(new), changes).items()
    found = [(name, v) for name, violations in verdicts for v in violations if v.reason != Reason.PARENT_NOT_FOUND]
    return [Violation(v.reason, field, f"the Lot {name} would break: {v}") for name, v in found[:_MOST_LISTED]]
