"""The fill of volumes and the usage of lots, over time."""

from lotkeeper.answers.files import EntryInfo
from lotkeeper.answers.lots import LotHistory, UsagePoint
from lotkeeper.answers.volumes import (
    CapabilitiesInfo,
    FillInfo,
    FillPoint,
    ProblemInfo,
    UnmatchedInfo,
    VolumeInfo,
    VolumeList,
)
from lotkeeper.clock import clock
from lotkeeper.keeper.queries.common import MOST_LISTED, policy_id, time_if_any, volume_names
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.unmatched import unmatched_everywhere
from lotkeeper.lots.fill import Fill
from lotkeeper.lots.times import DAY, rfc3339
from lotkeeper.lots.violations import UnknownLot
from lotkeeper.protocol import SeenEntry
from lotkeeper.store import usage
from lotkeeper.store.database import Session
from lotkeeper.store.models import FillSample, VolumeRow

_MOST_ENTRIES = 20


def volumes(session: Session, snapshot: Snapshot, found: Records, fills: dict[str, Fill], days: int) -> VolumeList:
    listed = []
    for name, row in found.volumes.items():
        samples = usage.fill_history(session, row.id, clock() - days * DAY, MOST_LISTED) if days else []
        largest = sorted(usage.entries_on(session, row.id), key=lambda seen: -seen.size)
        volume = VolumeInfo(
            name=name,
            last_scan_time=time_if_any(row.scanned_at),
            fill=FillInfo.of(fills[name]) if name in fills else None,
            history=[_fill_point(sample) for sample in samples],
            entries=[_entry_info(snapshot, seen) for seen in largest[:_MOST_ENTRIES]],
            capabilities=CapabilitiesInfo.of(row.capabilities) if row.capabilities else None,
        )
        listed.append(volume.model_copy(update=_problems(row, fills.get(name))))
    unmatched = unmatched_everywhere(session, snapshot, found.volumes.values())
    return VolumeList(volumes=listed, unmatched=list(map(UnmatchedInfo.of, unmatched)))


def _problems(row: VolumeRow, fill: Fill | None) -> dict[str, ProblemInfo]:
    """Return those of a VolumeInfo's problem fields that apply."""
    problems = {}
    if fill and (fill.awaits_release or fill.is_crowded_by_others):
        reason = "SpaceNotReleased" if fill.awaits_release else "CapacityNeeded"
        problems["fill_problem"] = ProblemInfo(reason=reason, message=fill.remark())
    if cause := row.entry_problem:
        problems["entry_problem"] = ProblemInfo(reason=cause.reason, message=cause.message)
    return problems


def _entry_info(snapshot: Snapshot, seen: SeenEntry) -> EntryInfo:
    return EntryInfo.of(seen, snapshot.tree.holder(seen.path, clock(), until_emptied=True))


def _fill_point(sample: FillSample) -> FillPoint:
    return FillPoint(
        time=rfc3339(sample.time),
        used_bytes=sample.used,
        capacity_bytes=sample.capacity,
        high_bytes=sample.high,
        low_bytes=sample.low,
        drift_bytes=sample.drift,
    )


def lot_history(session: Session, snapshot: Snapshot, lot: str, most: int, volume: str | None = None) -> LotHistory:
    """Return a lot's usage over time. A lot that has been removed is known for as long as it has samples."""
    policy = policy_id(session, snapshot)
    names = volume_names(session, policy, volume)
    if lot not in snapshot.tree.lots and not usage.lot_history(session, volume_names(session, policy), lot, 1):
        raise UnknownLot(lot)
    points = [
        UsagePoint(time=rfc3339(row.time), volume=names[row.volume_id], bytes=row.bytes, objects=row.objects)
        for row in usage.lot_history(session, names, lot, most)
    ]
    return LotHistory(lot=lot, samples=points)
