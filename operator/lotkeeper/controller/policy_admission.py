"""The answer on a LotPolicy or a LotPin."""

from lotkeeper.clock import clock
from lotkeeper.controller.admission import Answer, is_terminating, tolerated_clashes
from lotkeeper.controller.authority import Authority, User
from lotkeeper.controller.cluster import Cluster
from lotkeeper.controller.family import Family
from lotkeeper.controller.kube import POLICIES, Kube
from lotkeeper.controller.rights import CREATE_JOBS
from lotkeeper.controller.stamp import read_stamp
from lotkeeper.jsontypes import Json
from lotkeeper.lots.changes import Change, judge
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.violations import Reason, Violation
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.pin import PinSpec, pin_violations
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


async def admit_pin(kube: Kube, cluster: Cluster, new: Json | None, old: Json | None, caller: Caller) -> Answer:
    body, spec = new or old or {}, new and parse(PinSpec, new["spec"], "spec")
    namespace, policy = body["metadata"]["namespace"], body["spec"]["policy"]
    family = cluster.families.get((namespace, policy))
    if not family or not family.spec:
        return Answer(warnings=[f"there is no valid LotPolicy named {policy}; the pin waits for it"] * bool(new))
    answer = Answer()
    if old and not _may_change(family, old, caller) and not await is_terminating(kube, namespace):
        message = f"it pins files of lots that {caller.user} does not own; ask its author, or an administrator"
        answer.denials.append(Violation(Reason.NOT_OWNER, "metadata.name", message))
    if isinstance(spec, PinSpec):
        answer.denials += pin_violations(family.tree, family.spec, spec, caller, clock())
    return answer


def _may_change(family: Family, old: Json, caller: Caller) -> bool:
    stamp, known = read_stamp(old), family.pins.get(old["metadata"]["name"])
    if (stamp and stamp.author.user == caller.user) or not known or not known.spec:
        return True
    holders = {family.tree.holder(path, clock(), until_emptied=True) for path in known.spec.fields_by_path()}
    return all(may_use(family.tree, caller, lot) for lot in holders)
