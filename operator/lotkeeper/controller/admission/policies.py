"""The answer on a LotPolicy."""

from lotkeeper.clock import clock
from lotkeeper.controller.admission.result import Answer, tolerated_clashes
from lotkeeper.controller.authority import Authority, User
from lotkeeper.controller.kube import POLICIES
from lotkeeper.controller.rights import CREATE_JOBS
from lotkeeper.controller.state.cluster import Cluster
from lotkeeper.controller.state.policy import Family
from lotkeeper.jsontypes import Json
from lotkeeper.lots.changes import Change, judge
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.violations import Reason, Violation
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec

_MOST_LISTED = 20


async def admit_policy(cluster: Cluster, authority: Authority, new: Json, user: User) -> Answer:
    namespace, name = new["metadata"]["namespace"], new["metadata"]["name"]
    spec, answer = parse(PolicySpec, new["spec"], "spec"), Answer()
    if not await authority.allows(user, namespace, CREATE_JOBS):
        message = f"a policy makes the operator run Jobs, which {user.get('username')} may not create in {namespace}"
        answer.denials.append(Violation(Reason.NOT_OWNER, "spec", f"{message}; ask for that right"))
    if (family := cluster.families.get((namespace, name))) and family.spec:
        answer.add(_broken_by(family, spec), tolerated_clashes(spec.rules.admission), "the lot stays in force")
    answer.warnings += cluster.overlaps(namespace, name, spec, cluster.find(POLICIES, namespace, name))
    return answer


def _broken_by(family: Family, spec: PolicySpec) -> list[Violation]:
    """What the lots in force would violate under stricter rules."""
    old, new = family.tree.rules, spec.lot_rules()
    if new.strict_hierarchy <= old.strict_hierarchy and new.default_lot == old.default_lot:
        return []
    changes = [Change(name, lot, clock()) for name in family.tree.lots if (lot := family.tree.applied(name))]
    field = "spec.rules.strictHierarchy" if new.default_lot == old.default_lot else "spec.defaultLot"
    verdicts = judge(Tree(new), changes).items()
    found = [(name, v) for name, violations in verdicts for v in violations if v.reason != Reason.PARENT_NOT_FOUND]
    return [Violation(v.reason, field, f"the Lot {name} would break: {v}") for name, v in found[:_MOST_LISTED]]
