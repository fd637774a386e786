"""The checks of `lotkeeper doctor`."""

from collections.abc import Iterator
from dataclasses import dataclass

from lotkeeper.cli.options import TargetOptions
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.targets.connection import Connection
from lotkeeper.client.api import policy_route
from lotkeeper.errors import ApiError, UserError
from lotkeeper.jsontypes import Json
from lotkeeper.manifests.fields import API_VERSION

_LOOK_AT_OPERATOR = "look at the operator: kubectl get pods -A -l app.kubernetes.io/name=lotkeeper"
_MENDS = {
    "DatabaseUnavailable": "start the database, or correct the URL in its Secret; the operator recovers by itself",
    "ClaimNotFound": "create the claim, or correct spec.volumes",
    "ClaimNotBound": "see `kubectl describe pvc`; a claim may wait for its first pod",
    "ClaimUnusable": "give the cache a ReadWriteOnce or ReadWriteMany claim with a filesystem",
    "CapacityNeeded": "set spec.volumes.capacity to the space that the cache may use",
    "WatermarksDoNotFit": "correct spec.watermarks",
    "VolumeConflict": "delete one of the two policies, or give each its own subPath",
    "FolderMissing": "create the folder, or correct spec.volumes.subPath",
    "PermissionDenied": "set spec.job.runAsUser and runAsGroup to the owner of the files",
    "JobCannotStart": "mend what keeps the pod from starting: see `kubectl describe pod -l lotkeeper.io/kind`",
    "JobRefused": "see the namespace's quotas and admission policies, and spec.job",
    "JobFailed": "if it ran out of memory or scratch space, raise spec.job.resources; it is tried again",
    "FolderUnreadable": "check the storage; a stale NFS mount needs the node to mount it anew",
    "Unexplained": "report it as a bug; meanwhile `lotkeeper plan` shows what the next purge would ask to take",
    "SpaceNotReleased": "remove snapshots or clones, restart what holds deleted files open, or set volumes.capacity",
    "LinksUnresolved": "set spec.volumes.mountPath, and keep each oss.space on the cache's claim",
    "FoldersUnreadable": "set spec.job.runAsUser and runAsGroup to the owner of the files",
    "TooManyOrphans": "correct spec.volumes.layout or subPath",
    "Scanning": "wait for the first scan",
    "NothingLeftToTake": "release pins, lower dedicated quotas, remove foreign data, or enlarge the volume",
    "RootsExceedLowMarks": "lower the roots' dedicated bytes, raise the low mark, or enlarge the volume",
}
_MOST_LISTED = 10


@dataclass
class Check:
    subject: str
    ok: bool
    detail: str
    mend: str = ""


def examine_folder(options: TargetOptions) -> Iterator[Check]:
    try:
        target = open_target(options)
    except UserError as error:
        yield Check("manifests", False, str(error).replace("\n", "; "), "correct them, and run `lotkeeper check`")
        return
    yield Check("manifests", True, f"{len(target.cache.lots)} lots are valid together")
    if options.root:
        try:
            (run,) = target.run("purge", dryRun=True)
        except UserError as error:
            yield Check("folder and record", False, str(error), "correct --root or --state")
            return
        problem = run["message"] or run["holding"]
        mend = _MENDS.get(run["reason"] or "NothingLeftToTake", "check the volume") if problem else ""
        yield Check("folder and record", not problem, problem or "a dry run works", mend)


def examine_cluster(options: TargetOptions, *, only_webhook: bool) -> Iterator[Check]:

    connection = Connection(options)
    if only_webhook:
        yield _webhook(connection, required=True)
        return
    try:
        policies = [
            policy for policy in connection.items("lotpolicies") if options.policy in (None, policy["metadata"]["name"])
        ]
    except ApiError as error:
        yield Check("resources", False, str(error), "check the context, your rights, and that the chart is installed")
        return
    yield _webhook(connection, required=False)
    if not policies:
        yield Check("policies", False, f"there is none in {connection.namespace}", "apply a LotPolicy, or give -n")
    for policy in policies:
        yield _database(connection, policy)
        yield from _policy(policy)
    for plural in ("lots", "lotpins"):
        yield from _members(plural, list(connection.items(plural)))


def _webhook(connection: Connection, *, required: bool) -> Check:
    spec = {"policy": "lotkeeper-doctor", "quota": {"dedicated": "500m"}}
    malformed = {"apiVersion": API_VERSION, "kind": "Lot", "metadata": {"generateName": "doctor-"}, "spec": spec}
    try:
        connection.request("POST", connection.url_of("lots") + "?dryRun=All", malformed)
    except ApiError as error:
        if "[Invalid]" in str(error):
            return Check("webhook", True, "it denies a malformed Lot")
        if error.status == 403 and not required:
            return Check("webhook", True, "not tried, since you may not create Lots")
        return Check("webhook", False, str(error), _LOOK_AT_OPERATOR)
    mend = "run `helm upgrade` to restore it, and check that the chart's `namespaces` has this one"
    return Check("webhook", False, "a malformed Lot would be admitted, so the webhook is not called", mend)


def _database(connection: Connection, policy: Json) -> Check:
    subject = f"API and database of {policy['metadata']['name']}"
    try:
        connection.operator(policy, "GET", policy_route(connection.namespace, policy["metadata"]["name"]) + "/volumes")
    except ApiError as error:
        if error.status in (401, 403):
            return Check(subject, True, f"not tried: {error}")
        return Check(
            subject, False, str(error), _MENDS["DatabaseUnavailable"] if "database" in str(error) else _LOOK_AT_OPERATOR
        )
    return Check(subject, True, "they answer")


def _conditions(resource: Json) -> dict[str, Json]:
    current = resource.get("status", {}).get("observedGeneration") == resource["metadata"]["generation"]
    return {condition["type"]: condition for condition in resource["status"].get("conditions", ())} if current else {}


def _policy(policy: Json) -> Iterator[Check]:
    subject, conditions = f"claims and Jobs of {policy['metadata']['name']}", _conditions(policy)
    if "Ready" not in conditions:
        yield Check(subject, False, "no operator has looked at its latest spec", _LOOK_AT_OPERATOR)
        return
    alarms = {"Ready": "False"} | dict.fromkeys(("PurgeShortfall", "Overcommitted", "OrphansKept"), "True")
    for name, bad in alarms.items():
        condition = conditions.get(name, {})
        if condition.get("status") == bad:
            mend = _MENDS.get(condition["reason"], "do as the message says")
            yield Check(subject, False, f"{condition['reason']}: {condition['message']}", mend)
        elif name == "Ready":
            yield Check(subject, True, condition["message"])


def _members(plural: str, members: list[Json]) -> Iterator[Check]:
    unready = [(m, ready) for m in members if (ready := _conditions(m).get("Ready", {})).get("status") != "True"]
    unready = [
        (member, ready) for member, ready in unready if ready.get("reason") not in ("Expired", "Measuring", "Fetching")
    ]
    for member, ready in unready[:_MOST_LISTED]:
        subject = f"{member['kind']} {member['metadata']['name']}"
        yield Check(
            subject,
            False,
            ready.get("message", "not judged yet"),
            "do as the message says" if ready else _LOOK_AT_OPERATOR,
        )
    if len(unready) > _MOST_LISTED:
        yield Check(plural, False, f"{len(unready) - _MOST_LISTED} more are not ready", f"see `kubectl get {plural}`")
    elif members and not unready:
        yield Check(plural, True, f"none of {len(members)} has a fault")
