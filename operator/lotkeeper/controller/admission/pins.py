"""The answer on a LotPin."""

from lotkeeper.clock import clock
from lotkeeper.controller.admission.result import Answer, is_terminating
from lotkeeper.controller.kube import Kube
from lotkeeper.controller.state.authorship import read_stamp
from lotkeeper.controller.state.cluster import Cluster
from lotkeeper.controller.state.policy import Family
from lotkeeper.jsontypes import Json
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.lots.violations import Reason, Violation
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.pin import PinSpec, pin_violations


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
