"""Answers "where did my file go?" and "what protects it?"."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

from lotkeeper.answers.files import DeletionInfo, DeletionsBelow, EntryInfo, Explanation, ProtectionInfo
from lotkeeper.clock import clock
from lotkeeper.keeper import records
from lotkeeper.keeper.holds.rows import as_hold
from lotkeeper.keeper.queries.common import time_if_any
from lotkeeper.keeper.queries.presence import FileFacts, facts_from_inventory
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.cache import PolicyUsage
from lotkeeper.lots.copies import ONE_COPY
from lotkeeper.lots.paths import CINFO, STATISTICS, entries_around, is_within, printable
from lotkeeper.lots.protection import Hold, ObjectionKind
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.risks import QuotaCheck
from lotkeeper.lots.stages import RULES, Stage
from lotkeeper.lots.times import NEVER, format_second, rfc3339
from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import SeenEntry
from lotkeeper.store import holds, runs
from lotkeeper.store import usage as stored_usage
from lotkeeper.store.database import Session
from lotkeeper.store.models import DeletionRow, HoldRow, RunRow

_IN_USE = "InUse"
_MOST_DELETIONS = 10


class _Standing(NamedTuple):
    lot: str
    protections: list[Cause]
    risk: str | None  # None within a guarantee


def explain(
    session: Session, snapshot: Snapshot, usage: PolicyUsage, path: str, at: int, facts: FileFacts | None = None
) -> Explanation:
    found = records.require(session, snapshot)
    asked = path
    if snapshot.policy.volumes.layout == "XRootD" and not (facts and facts.is_half):
        path = path.removesuffix(CINFO)  # it goes or stays with its object
    facts = facts or facts_from_inventory(session, snapshot, found, path)
    names = dict.fromkeys((asked, path))
    deletions = [past for name in names for past in runs.deletions_of(session, found.policy.id, name, _MOST_DELETIONS)]
    below = runs.deletions_below(session, found.policy.id, asked, _MOST_DELETIONS)
    entry, entry_volumes = _entry_around(session, found, path)
    standing_of = partial(_standing, session, snapshot, usage, found, at)
    lot, protections, risk = standing_of(path, facts, entry)
    if entry and len(entry_volumes) < len(found.volumes):
        own = standing_of(path, facts, None).protections
        protections = [cause if cause in own else _only_in(entry, entry_volumes, cause) for cause in protections]
    return Explanation(
        path=asked,
        lot=lot,
        present=facts.present,
        deletions=[_deletion_info(*past) for past in deletions],
        protections=[ProtectionInfo(kind=cause.reason, detail=cause.message) for cause in protections],
        risk=risk,
        entry=EntryInfo.of(entry, lot) if entry else None,
        deletions_below=list(map(_deletions_below, below)),
        volumes=list(facts.volumes),
        as_of=time_if_any(facts.as_of),
        unknown_because=facts.unknown_because,
    )


def _standing(
    session: Session,
    snapshot: Snapshot,
    usage: PolicyUsage,
    found: Records,
    at: int,
    path: str,
    facts: FileFacts,
    entry: SeenEntry | None,
) -> _Standing:
    file = path
    if entry and not entry.is_left_alone:  # from here on the entry stands for the file
        path = entry.path
        facts = facts._replace(written=entry.written, changed=entry.changed)
    lot = snapshot.tree.holder(path, at, until_emptied=True)
    guaranteed, risk = _guarantee(snapshot, usage, lot, at)
    if facts.is_half:
        guaranteed = False
        risk = "it is half of an XRootD object, so a purge may take it as an orphan"
    protections = list(_protections(session, snapshot, found, file, path, at, facts))
    if entry and entry.stays and entry.stays.reason not in {cause.reason for cause in protections}:
        protections.append(entry.stays)
    if (archive := snapshot.tree[lot].archive) and not snapshot.tree[lot].is_due(at):
        protections.append(Cause("Archive", f"no pressure takes it from {archive}, nor elsewhere before it is there"))
    if guaranteed:
        protections.append(Cause("Guarantee", risk))
    return _Standing(lot, protections, None if guaranteed else risk)


def _entry_around(session: Session, found: Records, path: str) -> tuple[SeenEntry | None, list[str]]:
    """Of those that the last scans told of, with its volumes. One that is the whole cache has the path /."""
    around = {"/", *entries_around(path)}
    entries = [
        (seen, volume.name)
        for volume in found.volumes.values()
        for seen in stored_usage.entries_on(session, volume.id)
        if seen.path in around or path in seen.parts
    ]
    if not entries:
        return None, []
    first, _ = entries[0]
    return first, sorted(volume for seen, volume in entries if seen.path == first.path)


def _only_in(entry: SeenEntry, volumes: list[str], cause: Cause) -> Cause:
    """On another volume the same path may be a plain file."""
    limit = f"but only where {printable(entry.path[:200])} is an entry, as on {', '.join(volumes)}"
    return Cause(cause.reason, f"{cause.message}, {limit}")


def _deletion_info(deletion: DeletionRow, run: RunRow, volume: str) -> DeletionInfo:
    return DeletionInfo(
        time=rfc3339(deletion.time),
        volume=volume,
        lot=deletion.lot,
        stage=deletion.stage,
        rule=RULES[Stage(deletion.stage)],
        bytes=deletion.bytes,
        run=run.id,
        requested_by=run.requested_by,
        certain=deletion.batch <= run.settled_batch,
        entry=deletion.path if deletion.entry_kind else None,
        entry_kind=deletion.entry_kind or None,
    )


def _deletions_below(below: runs.DeletedBelow) -> DeletionsBelow:
    return DeletionsBelow(
        time=rfc3339(below.time),
        volume=below.volume,
        stages=below.stages,
        bytes=below.bytes,
        objects=below.objects,
        run=below.run.id,
        requested_by=below.run.requested_by,
        certain=below.batch <= below.run.settled_batch,
    )


def _protections(
    session: Session, snapshot: Snapshot, found: Records, file: str, path: str, at: int, facts: FileFacts
) -> Iterator[Cause]:
    """`path` is the file's, or that of its entry."""
    policy = found.policy
    volumes = found.volumes.values()
    now = clock()
    rows = {row.id: row for row in holds.in_force(session, policy.id, at)}
    in_force = {number: as_hold(row) for number, row in rows.items()}
    linked = {volume.name: stored_usage.linked_on(session, volume.id) for volume in volumes}
    targets = [
        each._replace(frozen_at=in_force[each.id].frozen_at) for each in chain(*linked.values()) if each.id in in_force
    ]
    in_grace = records.in_grace(session, snapshot, policy.id, max(at, now))
    protection = snapshot.policy.protection(snapshot.tree, [*in_force.values(), *targets], in_grace, at=at, now=now)
    listed = set()
    objections = list(protection.objections(path, facts.written, facts.changed))
    holding = {(hold.id, hold.path) for _, _, hold in objections if hold}
    for kind, detail, hold in objections:
        if kind is ObjectionKind.YOUNG and facts.written is not None:
            newest = facts.changed if facts.changed and protection.is_forged(facts.written) else facts.written
            until = format_second(newest + now - protection.old_until)
            yield Cause(kind, f"it was written or arrived recently, so purge.minAge keeps it until {until}")
        elif hold is None:
            yield Cause(kind, detail)
        elif hold.id not in listed:
            listed.add(hold.id)
            unheld = [volume.unheld[hold.id] for volume in volumes if hold.id in volume.unheld]
            way = "" if hold.path == rows[hold.id].path else _through_links(linked, hold.id, holding)
            if not is_within(path, hold.path) and not is_within(file, hold.path):
                way = f", by {printable(hold.path[:200])} in the same entry{way}"
            yield _describe(rows[hold.id], hold, way, facts, unheld[:1])
    if is_within(path, STATISTICS) and snapshot.policy.volumes.layout == "XRootD":
        yield Cause(ObjectionKind.KEPT, "XRootD's statistics are left alone")
    if facts.is_locked:
        yield Cause(_IN_USE, "a process has it open or locked")
    if pause := records.pause(snapshot, policy, at):
        yield pause
    if snapshot.policy.purge.dry_run:
        yield Cause("DryRun", "spec.purge.dryRun is set, so purges delete nothing")


def _through_links(linked: dict[str, list[Hold]], hold_id: int, holding: set[tuple[int, str]]) -> str:
    """A link holds only the copy on its own volume. `holding` has the id and path of each hold on the file."""
    volumes = [
        name
        for name, targets in linked.items()
        if any(target.id == hold_id and (hold_id, target.path) in holding for target in targets)
    ]
    return ", through a symlink" + (f", but only on {', '.join(sorted(volumes))}" if len(volumes) < len(linked) else "")


def _describe(row: HoldRow, hold: Hold, way: str, facts: FileFacts, unheld: list[str]) -> Cause:
    kind = "Pin" if row.is_pin else "Lock"
    end = format_second(row.expires_at) if row.expires_at < NEVER else "its pods have ended"
    text = f"the {kind.lower()} of {row.holder} holds it until {end}{way}"
    if hold.frozen_at and facts.changed is None:
        text += f", unless it changed after {format_second(hold.frozen_at)}"
    return Cause(kind, "; ".join([text, *unheld]))


def _guarantee(snapshot: Snapshot, usage: PolicyUsage, name: str, at: int) -> tuple[bool, str]:
    """Whether the lot's guarantee holds, and why, or else what may take its files."""
    ledger = usage.committed
    lot = snapshot.tree[name]
    stages = snapshot.policy.purge.stages()
    oldest = "when the volume fills, a purge takes its least recently used files"
    if lot.is_due(at):
        return False, f"{name} is past its deletionTime, so the next purge takes the file"
    if lot.expiration <= at:
        at_the_latest = "" if lot.deletion == NEVER else f", or at {format_second(lot.deletion)}"
        return False, f"{name} has expired: the file may go when the volume fills{at_the_latest}"
    if excess := QuotaCheck(ledger, at).excess(name):
        return False, f"{excess.message}: {oldest}"
    used = f"{name} uses {round_size(ledger.total(name).bytes)} of its {round_size(lot.quota.dedicated)} dedicated"
    if Stage.WITHIN_DEDICATED in stages:
        return False, f"{used}, but the policy's WithinDedicated stage may take the file once nothing else is left"
    text = f"{used}, and its own files are within what is theirs"
    if lot.has_free_copies and snapshot.policy.inventory.enabled and len(snapshot.volumes) > 1:
        least = (lot.copies or ONE_COPY).least
        text += f"; of several copies, only {'one is' if least == 1 else f'{least} are'} guaranteed" if least else ""
    return True, text
