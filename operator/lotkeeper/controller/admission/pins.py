"""The answer on a LotPin."""

from collections.abc import Iterator

from lotkeeper.clock import clock
from lotkeeper.controller.admission.result import AdmissionResult, is_terminating
from lotkeeper.controller.resource_types import PODS_FINALIZER
from lotkeeper.controller.state.authorship import read_authorship
from lotkeeper.controller.state.cluster import ClusterState, policy_name
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.kube.client import KubeClient
from lotkeeper.kube.objects import KubeObject
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.lots.violations import Reason, Rejected, Violation
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.pin import PinSpec, pin_violations


async def admit_pin(
    kube: KubeClient, cluster: ClusterState, pin: KubeObject, old: KubeObject | None, caller: Caller, *, deleting: bool
) -> AdmissionResult:
    spec = None if deleting else parse(PinSpec, pin.spec, "spec")
    namespace = pin.metadata.namespace
    name = pin.metadata.name
    policy = policy_name(pin.spec)
    watched = cluster.policies.get((namespace, policy))
    answer = AdmissionResult()
    if old and (PODS_FINALIZER in old.metadata.finalizers or cluster.session_pods.has_released(namespace, name)):
        if spec:
            answer.denials += _changed_mounts(old, spec)
        else:
            answer.warnings.append("it goes on keeping its files until its pods have ended")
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


def _changed_mounts(old: KubeObject, spec: PinSpec) -> Iterator[Violation]:
    try:
        before = parse(PinSpec, old.spec, "spec")
    except Rejected:  # it was written past the webhook, and must be open to correction
        return
    fix = "cannot change while pods use it; wait for them to end, or make another pin"
    if changed := set(before.mounts()) ^ set(spec.mounts()):
        field = spec.fields_by_path().get(min(changed).path, "spec").removesuffix(".path")
        yield Violation(Reason.INVALID, field, f"what is mounted at {min(changed).mount_path} {fix}")
    elif spec.mounts() and before.volume != spec.volume:
        yield Violation(Reason.INVALID, "spec.volume", f"it {fix}")


def _may_change(watched: WatchedPolicy, old: KubeObject, caller: Caller) -> bool:
    authorship = read_authorship(old)
    known = watched.pins.get(old.metadata.name)
    if (authorship and authorship.author.user == caller.user) or not known or not known.spec:
        return True
    holders = {watched.tree.holder(path, clock(), until_emptied=True) for path in known.spec.fields_by_path()}
    return all(may_use(watched.tree, caller, lot) for lot in holders)
