"""The answer on a LotPin."""

from lotkeeper.clock import clock
from lotkeeper.controller.admission.result import AdmissionResult, is_terminating
from lotkeeper.controller.state.authorship import read_authorship
from lotkeeper.controller.state.cluster import ClusterState, policy_name
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.kube.client import KubeClient
from lotkeeper.kube.objects import KubeObject
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.lots.violations import Reason, Violation
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.pin import PinSpec, pin_violations


async def admit_pin(
    kube: KubeClient, cluster: ClusterState, pin: KubeObject, old: KubeObject | None, caller: Caller, *, deleting: bool
) -> AdmissionResult:
    spec = None if deleting else parse(PinSpec, pin.spec, "spec")
    namespace = pin.metadata.namespace
    policy = policy_name(pin.spec)
    watched = cluster.policies.get((namespace, policy))
    answer = AdmissionResult()
    if not watched or not watched.spec:
        if not deleting:
            answer.warnings.append(f"there is no valid LotPolicy named {policy}; the pin waits for it")
        return answer
    if old and not _may_change(watched, old, caller) and not await is_terminating(kube, namespace):
        message = f"it pins files of lots that {caller.user} does not own; ask its author, or an administrator"
        answer.denials.append(Violation(Reason.NOT_OWNER, "metadata.name", message))
    if spec:
        answer.denials += pin_violations(watched.tree, watched.spec, spec, caller, clock())
        answer.warnings += spec.wildcards()
    return answer


def _may_change(watched: WatchedPolicy, old: KubeObject, caller: Caller) -> bool:
    authorship = read_authorship(old)
    known = watched.pins.get(old.metadata.name)
    if (authorship and authorship.author.user == caller.user) or not known or not known.spec:
        return True
    holders = {watched.tree.holder(path, clock(), until_emptied=True) for path in known.spec.fields_by_path()}
    return all(may_use(watched.tree, caller, lot) for lot in holders)
