"""The answer on a LotPin."""

from lotkeeper.clock import clock
from lotkeeper.controller.admission.result import AdmissionResult, is_terminating
from lotkeeper.controller.kube import KubeClient
from lotkeeper.controller.state.authorship import read_authorship
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.jsontypes import Json
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.lots.violations import Reason, Violation
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.pin import PinSpec, pin_violations


async def admit_pin(
    kube: KubeClient, cluster: ClusterState, new: Json | None, old: Json | None, caller: Caller
) -> AdmissionResult:
    body, spec = new or old or {}, new and parse(PinSpec, new["spec"], "spec")
    namespace, policy = body["metadata"]["namespace"], body["spec"]["policy"]
    watched = cluster.policies.get((namespace, policy))
    if not watched or not watched.spec:
        return AdmissionResult(
            warnings=[f"there is no valid LotPolicy named {policy}; the pin waits for it"] * bool(new)
        )
    answer = AdmissionResult()
    if old and not _may_change(watched, old, caller) and not await is_terminating(kube, namespace):
        message = f"it pins files of lots that {caller.user} does not own; ask its author, or an administrator"
        answer.denials.append(Violation(Reason.NOT_OWNER, "metadata.name", message))
    if isinstance(spec, PinSpec):
        answer.denials += pin_violations(watched.tree, watched.spec, spec, caller, clock())
    return answer


def _may_change(watched: WatchedPolicy, old: Json, caller: Caller) -> bool:
    authorship, known = read_authorship(old), watched.pins.get(old["metadata"]["name"])
    if (authorship and authorship.author.user == caller.user) or not known or not known.spec:
        return True
    holders = {watched.tree.holder(path, clock(), until_emptied=True) for path in known.spec.fields_by_path()}
    return all(may_use(watched.tree, caller, lot) for lot in holders)
