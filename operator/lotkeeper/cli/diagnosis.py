"""The checks of `lotkeeper doctor`."""

from collections.abc import Iterator, Mapping

from pydantic import Field

from lotkeeper.answers.base import Answer
from lotkeeper.answers.runs import RunInfo
from lotkeeper.answers.volumes import VolumeInfo
from lotkeeper.cli.fixes import COPY_FIXES, FOLDER_FIXES, LOT_FIXES, PIN_FIXES, POLICY_FIXES, fix_for
from lotkeeper.cli.options import TargetOptions
from lotkeeper.cli.targets.base import Target
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.targets.cluster import ProxiedApi
from lotkeeper.cli.targets.connection import Connection
from lotkeeper.cli.warnings import unmatched_messages
from lotkeeper.errors import ApiError, UserError
from lotkeeper.kube.objects import StoredObject
from lotkeeper.lots.capabilities import Capabilities
from lotkeeper.lots.violations import list_names
from lotkeeper.manifests.fields import API_VERSION
from lotkeeper.manifests.status import UNMATCHED_PATHS, PolicyStatus, Status

_LOOK_AT_OPERATOR = "look at the operator: kubectl get pods -A -l app.kubernetes.io/name=lotkeeper"
_ALARMS = {
    "Ready": "False",
    **dict.fromkeys(("PurgeShortfall", "Overcommitted", "OrphansKept", "EntryProblem"), "True"),
    "Harvested": "False",
}
_NO_FAULTS = ("Expired", "Measuring", "Fetching", "Scanning", "Copying", "BeingWritten")
_MOST_LISTED = 10


class Check(Answer):
    subject: str
    ok: bool
    detail: str
    fix: str = Field(serialization_alias="mend")  # the key as it was released
    warning: bool = False
    """Whether it is worth a look although it is no fault. The key is present only where it is true."""


def _passed(subject: str, detail: str) -> Check:
    return Check(subject=subject, ok=True, detail=detail, fix="")


def _warned(subject: str, detail: str) -> Check:
    return Check(subject=subject, ok=True, detail=detail, fix="", warning=True)


def _failed(subject: str, detail: str, fix: str) -> Check:
    return Check(subject=subject, ok=False, detail=detail, fix=fix)


def examine_folder(options: TargetOptions) -> Iterator[Check]:
    try:
        target = open_target(options)
    except UserError as error:
        yield _failed("manifests", str(error).replace("\n", "; "), "correct them, and run `lotkeeper check`")
        return
    count = len(target.cache.lots)
    yield _passed("manifests", "1 lot is valid" if count == 1 else f"{count} lots are valid together")
    if options.root:
        yield from _folder(target)


def _folder(target: Target) -> Iterator[Check]:
    subject = "folder and record"
    try:
        # Even below the high mark, this tries whether the files that are next to go can be deleted.
        (run,) = target.run("purge", dry_run=True, now=True)
        listed = target.api.list_volumes()
    except UserError as error:
        yield _failed(subject, str(error), "correct --root or --state")
        return
    if run.succeeded:
        yield _passed(subject, "a dry run works")
    else:
        yield _failed("purge", run.message, FOLDER_FIXES.get(run.reason, "check the volume"))
    for volume in listed.volumes:
        if run.succeeded:
            yield from _obstacles(run, volume)
        if volume.capabilities:
            yield _storage(volume.name, volume.capabilities.description, volume.capabilities.warning)
    yield from (_warned("paths", message) for message in unmatched_messages(listed.unmatched))


def _obstacles(run: RunInfo, volume: VolumeInfo) -> Iterator[Check]:
    """Yield what would keep a purge from freeing the volume, each with its own fix, and then the dry run's remarks."""
    remarks = run.message
    fix = FOLDER_FIXES["NothingLeftToTake"]
    if problem := volume.entry_problem:
        yield _failed("entries", problem.message, fix_for(problem.reason, FOLDER_FIXES))
        remarks = remarks.removesuffix(problem.message).removesuffix("; ")
        fix = f"correct the fault of the entries first; if the volume stays full, {fix}"
    if problem := volume.fill_problem:
        yield _failed("free space", problem.message, fix_for(problem.reason, FOLDER_FIXES))
    elif run.holding and volume.fill and volume.fill.pressure:
        yield _failed("free space", f"a purge cannot reach the low mark: {run.holding}", fix)
    if remarks:
        yield _warned("purge", f"in a dry run down to the low mark, {remarks}")


def _storage(volumes: str, description: str, warning: str) -> Check:
    subject = f"storage of {volumes}"
    return _warned(subject, f"{description}. {warning}") if warning else _passed(subject, description)


def examine_cluster(options: TargetOptions, *, only_webhook: bool) -> Iterator[Check]:
    connection = Connection(options)
    if only_webhook:
        yield _webhook(connection, required=True)
        return
    try:
        policies = [
            policy for policy in connection.items("lotpolicies") if options.policy in (None, policy.metadata.name)
        ]
    except ApiError as error:
        yield _failed("resources", str(error), "check the context, your rights, and that the chart is installed")
        return
    yield _webhook(connection, required=False)
    if not policies:
        yield _failed("policies", f"there is none in {connection.namespace}", "apply a LotPolicy, or give -n")
    for policy in policies:
        yield _database(connection, policy)
        yield from _policy(policy)
        yield from _volumes(policy)
        yield from _unmatched("lotpolicies", [policy])
    for plural, fixes in (("lots", LOT_FIXES), ("lotpins", PIN_FIXES)):
        members = list(connection.items(plural))
        yield from _members(plural, members, fixes)
        yield from _unmatched(plural, members)


def _webhook(connection: Connection, *, required: bool) -> Check:
    spec = {"policy": "lotkeeper-doctor", "quota": {"dedicated": "500m"}}
    malformed = {"apiVersion": API_VERSION, "kind": "Lot", "metadata": {"generateName": "doctor-"}, "spec": spec}
    try:
        connection.request("POST", connection.url_of("lots") + "?dryRun=All", malformed)
    except ApiError as error:
        if "[Invalid]" in str(error):
            return _passed("webhook", "it denies a malformed Lot")
        if error.status == 403 and not required:
            return _passed("webhook", "not tried, since you may not create Lots")
        return _failed("webhook", str(error), _LOOK_AT_OPERATOR)
    fix = "run `helm upgrade` to restore it, and check that the chart's `namespaces` has this one"
    return _failed("webhook", "a malformed Lot would be admitted, so the webhook is not called", fix)


def _database(connection: Connection, policy: StoredObject) -> Check:
    subject = f"API and database of {policy.metadata.name}"
    try:
        ProxiedApi(connection, policy).list_volumes()
    except ApiError as error:
        if error.status in (401, 403):
            return _passed(subject, f"not tried: {error}")
        return _failed(
            subject, str(error), POLICY_FIXES["DatabaseUnavailable"] if "database" in str(error) else _LOOK_AT_OPERATOR
        )
    return _passed(subject, "they answer")


def _current_status(resource: StoredObject) -> Status:
    """Without conditions, unless the operator has looked at the latest spec."""
    status = Status.model_validate(resource.status)
    return status if status.observed_generation == resource.metadata.generation else Status()


def _policy(policy: StoredObject) -> Iterator[Check]:
    subject = f"claims and Jobs of {policy.metadata.name}"
    status = _current_status(policy)
    if not status.condition("Ready"):
        yield _failed(subject, "no operator has looked at its latest spec", _LOOK_AT_OPERATOR)
        return
    for name, bad in _ALARMS.items():
        condition = status.condition(name)
        if condition and condition.status == bad:
            yield _failed(subject, f"{condition.reason}: {condition.message}", fix_for(condition.reason, POLICY_FIXES))
        elif condition and name == "Ready":
            yield _passed(subject, condition.message)
    if (paused := status.condition("PurgePaused")) and paused.reason == "ClockSkew":
        yield _failed(subject, f"{paused.reason}: {paused.message}", POLICY_FIXES[paused.reason])


def _volumes(policy: StoredObject) -> Iterator[Check]:
    """Yield one check for each kind of storage among the policy's volumes."""
    alike: dict[Capabilities, list[str]] = {}
    for volume in PolicyStatus.model_validate(policy.status).volumes or ():
        if volume.capabilities:
            alike.setdefault(volume.capabilities.capabilities(), []).append(volume.name)
    for capabilities, names in alike.items():
        yield _storage(list_names(names), capabilities.describe(), capabilities.warning())


def _unmatched(plural: str, resources: list[StoredObject]) -> Iterator[Check]:
    """Yield warnings, and no faults, since a new tenant's folder may not exist yet."""
    conditions = (_current_status(resource).condition(UNMATCHED_PATHS) for resource in resources)
    messages = [condition.message for condition in conditions if condition and condition.status == "True"]
    yield from (_warned("paths", message) for message in messages[:_MOST_LISTED])
    if len(messages) > _MOST_LISTED:
        yield _warned("paths", f"{len(messages) - _MOST_LISTED} more {plural} have the condition {UNMATCHED_PATHS}")


def _members(plural: str, members: list[StoredObject], fixes: Mapping[str, str]) -> Iterator[Check]:
    faults = []
    for member in members:
        subject = f"{member.kind} {member.metadata.name}"
        status = _current_status(member)
        ready, replicated = status.condition("Ready"), status.condition("Replicated")
        if ready is None:
            faults.append(_failed(subject, "not judged yet", _LOOK_AT_OPERATOR))
        elif ready.status != "True" and ready.reason not in _NO_FAULTS:
            faults.append(_failed(subject, ready.message, fix_for(ready.reason, fixes)))
        elif replicated and replicated.status == "False" and replicated.reason not in _NO_FAULTS:
            faults.append(_failed(subject, replicated.message, fix_for(replicated.reason, COPY_FIXES)))
    yield from faults[:_MOST_LISTED]
    if len(faults) > _MOST_LISTED:
        yield _failed(plural, f"{len(faults) - _MOST_LISTED} more have a fault", f"see `kubectl get {plural}`")
    elif members and not faults:
        yield _passed(plural, f"none of {len(members)} has a fault")
