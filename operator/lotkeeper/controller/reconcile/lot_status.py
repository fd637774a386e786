"""The status of a Lot."""

import json

from lotkeeper.controller.reconcile.conditions import Conditions
from lotkeeper.controller.reconcile.lot_warnings import (
    LotFigures,
    set_expiring,
    set_over_quota,
    set_unmatched,
    summarise_warnings,
)
from lotkeeper.controller.state.policy import LotEntry, WatchedPolicy
from lotkeeper.keeper.review.reports import NOT_REVIEWED, REPLICATED
from lotkeeper.lots.conflicts import renewal_gaps
from lotkeeper.lots.model import Amounts, Lot, Phase
from lotkeeper.lots.quantities import format_count, format_size, round_size
from lotkeeper.lots.times import NEVER, format_second, format_time
from lotkeeper.lots.violations import Cause, Reason, describe, list_names
from lotkeeper.manifests.policy import DEFAULT_NOTICE
from lotkeeper.manifests.status import CopiesStatus, LotStatus, LotUsage, QuotaStatus


def lot_status(watched: WatchedPolicy, entry: LotEntry, figures: LotFigures | None, now: int) -> LotStatus:
    """Without `figures`, they stay as they were."""
    resource = entry.resource
    old = entry.resource.status_as(LotStatus)
    lot = watched.tree.applied(resource.name)
    conditions = Conditions(old, resource.generation, now)
    refusal = _refusal(watched, entry, now)
    conditions.set("Accepted", not refusal, *refusal or ("Accepted", "the spec is in force"))
    trouble = refusal or _trouble(watched, entry)
    conditions.set("Ready", not trouble, *trouble or _life(watched, watched.tree[resource.name], now))
    if lot is None:
        return LotStatus(observed_generation=resource.generation, conditions=conditions.all, phase=Phase.PENDING)
    usage = LotUsage.of(figures.usage) if figures else old.usage
    copies = _set_replicated(conditions, watched, lot, old)
    set_over_quota(conditions, old, figures)
    set_expiring(conditions, watched.tree, lot, _notice(watched), now)
    set_unmatched(conditions, figures)
    start = min(now, lot.expiration - 1)
    return LotStatus(
        observed_generation=resource.generation,
        conditions=conditions.all,
        phase=lot.phase(now),
        quota=_quota_status(lot.quota, pooled=watched.tree.pools_objects(lot.name)),
        usage=usage,
        used=round_size(usage.self.bytes + usage.children.bytes) if usage else None,
        warnings=summarise_warnings(conditions),
        available=_quota_status(watched.tree.capacity(lot.name, start, NEVER).available),
        copies=copies,
        accepted_spec=json.loads(entry.accepted_text),
        accepted_generation=entry.accepted_generation if entry.is_waiting else resource.generation,
    )


def _set_replicated(conditions: Conditions, watched: WatchedPolicy, lot: Lot, old: LotStatus) -> CopiesStatus | None:
    if not lot.copies or lot.reclaimed:
        return None
    judged, report = watched.replication.get(lot.name, (None, None))
    before = old.condition(REPLICATED)
    if report and judged == lot:
        conditions.set(REPLICATED, report.reason == REPLICATED, report.reason, report.message)
        return CopiesStatus(short_files=sum(report.short.values()), archived_bytes=report.archived_bytes)
    if not report and before and old.accepted_spec == json.loads(watched.lots[lot.name].accepted_text):
        conditions.keep(REPLICATED)  # a new leader has not looked yet
    else:
        conditions.set(REPLICATED, None, NOT_REVIEWED.reason, NOT_REVIEWED.message)
    return old.copies


def _quota_status(amounts: Amounts, *, pooled: bool = False) -> QuotaStatus:
    dedicated = format_size(amounts.dedicated)
    opportunistic = format_size(amounts.opportunistic)
    objects = "shared with its parents" if pooled else format_count(amounts.objects)
    return QuotaStatus(dedicated=dedicated, opportunistic=opportunistic, max_objects=objects)


def missing_policy(watched: WatchedPolicy) -> Cause:
    message = f"there is no valid LotPolicy named {watched.name}; apply it, or correct spec.policy"
    return Cause(Reason.POLICY_NOT_FOUND, message)


def _refusal(watched: WatchedPolicy, entry: LotEntry, now: int) -> Cause | None:
    if not entry.is_waiting:
        return None
    if not watched.spec and entry.desired:
        return missing_policy(watched)
    message = describe(entry.verdict)
    if entry.accepted_text:
        message += ". The last accepted spec stays in force"
    elif (until := watched.grace_until(entry)) > now:
        message += f". Its paths are left alone until {format_second(until)}"
    return Cause(entry.verdict[0].reason, message)


def _trouble(watched: WatchedPolicy, entry: LotEntry) -> Cause | None:
    name = entry.resource.name
    if not watched.spec:
        return missing_policy(watched)
    if missing := list_names(parent for parent in watched.tree[name].shares if parent not in watched.tree.lots):
        message = f"its parent {missing} is gone; the lot stays in force, but apply that, or move it"
        return Cause(Reason.PARENT_NOT_FOUND, message)
    if entry.resource.deleting and (children := list_names(watched.tree.children(name))):
        return Cause("HasChildren", f"it is being deleted, and stays in force until {children} are gone or moved")
    return None


def _life(watched: WatchedPolicy, lot: Lot, now: int) -> Cause:
    phase = lot.phase(now)
    if lot.reclaimed:
        message = "it is past its deletionTime, and reserves and claims nothing"
    elif lot.is_due(now):
        message = "it is past its deletionTime, and waits for a purge to delete its files"
    elif phase == Phase.EXPIRED:
        at_the_latest = "" if lot.deletion == NEVER else f", and in any case at {format_time(lot.deletion)}"
        message = f"its files go first from a full volume{at_the_latest}"
    elif phase == Phase.SCHEDULED:
        message = f"it begins at {format_time(lot.creation)}"
    else:
        message = f"it expires at {format_time(lot.expiration)}" if lot.expires else "it never expires"
    gaps = () if lot.reclaimed else renewal_gaps(watched.tree, lot)
    return Cause(phase, ". ".join([message, *gaps]))


def next_change(watched: WatchedPolicy, entry: LotEntry, now: int) -> int:
    """When the status next changes by the clock alone."""
    lot = watched.tree.applied(entry.resource.name)
    times = [watched.grace_until(entry)]
    if lot:
        ends = [end for end in (lot.expiration, lot.deletion) if end != NEVER]
        times = [lot.creation, *ends, *(end - _notice(watched) for end in ends)]
    return min((time for time in times if time > now), default=NEVER)


def _notice(watched: WatchedPolicy) -> int:
    return watched.spec.purge.notice if watched.spec else DEFAULT_NOTICE
