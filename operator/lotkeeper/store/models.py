"""The tables."""

import secrets
from collections.abc import Callable
from enum import IntEnum, StrEnum
from typing import Annotated, Any, ClassVar

from sqlalchemy import JSON, BigInteger, ForeignKey, Index, Integer, MetaData, Text, UniqueConstraint
from sqlalchemy.orm import DeclarativeBase, Mapped, MappedColumn, mapped_column

from lotkeeper.jsontypes import Json
from lotkeeper.lots.capabilities import Capabilities
from lotkeeper.lots.counts import Part
from lotkeeper.lots.fill import NO_PRESSURE, Disk, Pressure
from lotkeeper.lots.protection import Hold
from lotkeeper.lots.usage import Tally
from lotkeeper.lots.view import Mount
from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import FolderOwner, HeldBytes, SeenEntry, SenderAddress, Task, UnmatchedPath
from lotkeeper.store.columns import FileName, JsonOf, OptionalTuple
from lotkeeper.store.values import AuthorRights, Backoff, CachePod, Location, MergedReport, Replication

Serial = Annotated[int, mapped_column(BigInteger().with_variant(Integer, "sqlite"), primary_key=True)]
PolicyId = Annotated[int, mapped_column(ForeignKey("policies.id", ondelete="CASCADE"))]
VolumeId = Annotated[int, mapped_column(ForeignKey("volumes.id", ondelete="CASCADE"))]
RunId = Annotated[int, mapped_column(ForeignKey("runs.id", ondelete="CASCADE"))]
FilePath = Annotated[str, mapped_column(FileName)]
Zero = Annotated[int, mapped_column(default=0)]
Blank = Annotated[str, mapped_column(default="")]

_NEVER_REUSE_IDS = {"sqlite_autoincrement": True}


def _json(shape: Any, default: Callable[[], Any] | None = None) -> MappedColumn[Any]:
    return mapped_column(JsonOf(shape), default=default)


def _optional(shape: type) -> MappedColumn[Any]:
    return mapped_column(OptionalTuple(shape), nullable=False, default=lambda: None)


def new_epoch() -> str:
    return secrets.token_hex(8)


class Base(DeclarativeBase):
    type_annotation_map: ClassVar[dict[Any, Any]] = {int: BigInteger, str: Text, Json: JSON}
    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        }
    )


class PolicyRow(Base):
    __tablename__ = "policies"
    __table_args__ = (UniqueConstraint("namespace", "name"), _NEVER_REUSE_IDS)

    id: Mapped[Serial]
    namespace: Mapped[str]
    name: Mapped[str]
    uid: Mapped[str]
    spec: Mapped[Json]
    first_seen: Mapped[int]
    deleted_at: Mapped[int | None]
    turn_run: Mapped[int | None]  # the run that is choosing a batch
    turn_given_at: Mapped[Zero]
    duplicates: Mapped[dict[str, Tally]] = _json(dict[str, Tally], dict)  # by lot, the copies that are free


class LotRow(Base):
    __tablename__ = "lots"

    policy_id: Mapped[PolicyId] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(primary_key=True)
    owner: Mapped[str]
    dedicated: Mapped[int | None]
    opportunistic: Mapped[int | None]
    max_objects: Mapped[int | None]
    creation_time: Mapped[int | None]
    expiration_time: Mapped[int | None]
    deletion_time: Mapped[int | None]
    reclaimed: Mapped[bool]
    parents: Mapped[list[str]] = mapped_column(JSON)
    paths: Mapped[list[Json]] = mapped_column(JSON)  # each a Claim, by its field names, for people who query it
    deleted_at: Mapped[int | None]


class VolumeRow(Base):
    """A claim or a bucket. Each peer has a row too, for its runs and their faults. Its harvests count as its scans."""

    __tablename__ = "volumes"
    __table_args__ = (UniqueConstraint("policy_id", "name"), _NEVER_REUSE_IDS)

    id: Mapped[Serial]
    policy_id: Mapped[PolicyId]
    name: Mapped[str]
    identity: Mapped[Blank]  # the claim's uid, subPath and layout: what the figures below were measured on
    revision: Mapped[Zero]  # of the usage and the reports
    scan_started_at: Mapped[Zero]
    scanned_at: Mapped[Zero]
    scan_duration: Mapped[Zero]
    counted_from: Mapped[Zero]  # when the walk began that `counts` and the inventory are of; 0 if they are not exact
    count_used_at: Mapped[Zero]  # when its own purge last went by that count
    count_revision: Mapped[Zero]
    deleting_until: Mapped[Zero]  # the end of its last batch, or the latest that an open one can end
    outdated: Mapped[bool] = mapped_column(default=True)  # never counted, or files were deleted since
    disk: Mapped[Disk | None] = _optional(Disk)
    file_bytes: Mapped[Zero]
    bytes_per_hour: Mapped[Zero]
    top_owner: Mapped[FolderOwner | None] = _optional(FolderOwner)
    cache_pod: Mapped[CachePod] = _json(CachePod, lambda: CachePod())  # as it last ran
    location: Mapped[Location] = _json(Location, lambda: Location())
    unreadable: Mapped[Blank]
    unreadable_reason: Mapped[Blank]
    orphans_kept: Mapped[Cause | None] = _optional(Cause)
    entry_problem: Mapped[Cause | None] = _optional(Cause)
    leftovers: Mapped[Zero]  # of entries, which a purge could remove
    held: Mapped[list[HeldBytes]] = _json(list[HeldBytes], list)
    unheld: Mapped[dict[int, str]] = _json(dict[int, str], dict)  # by hold: what it names, and does not hold
    holds_through: Mapped[Zero]  # the last hold that `held` takes in
    emptied: Mapped[dict[str, str]] = _json(dict[str, str], dict)  # the fingerprints of due lots with no file here
    reclaimed_through: Mapped[Zero]  # read only by a replica of schema 0001, during an upgrade
    draining: Mapped[Pressure] = _json(Pressure, lambda: NO_PRESSURE)  # set while a purge is on its way to the low mark
    shortfall: Mapped[Blank]
    fault: Mapped[Blank]
    fault_message: Mapped[Blank]
    backoffs: Mapped[dict[str, Backoff]] = _json(dict[str, Backoff], dict)  # by trigger
    marker: Mapped[Blank]  # the identity that its files bear
    file_revision: Mapped[Zero]  # of its inventory, and of its copy tasks
    is_listed: Mapped[bool] = mapped_column(default=False)  # whether the inventory has had a whole scan of it
    is_staging: Mapped[bool] = mapped_column(default=False)  # whether a copy run may have left unfinished files
    room_wanted: Mapped[Zero]  # the bytes that pins wait for, to get their files from an archive
    epoch: Mapped[str] = mapped_column(default=new_epoch)  # of its inventory. It changes when that is begun anew
    changed_at: Mapped[Zero]  # the latest in `changes`
    has_pod: Mapped[bool | None]  # whether a running pod mounts it. None until one has been seen, or without a URL
    capabilities: Mapped[Capabilities | None] = mapped_column(JsonOf(Capabilities | None))  # None before a scan
    unmatched: Mapped[list[UnmatchedPath]] = _json(list[UnmatchedPath], list)
    filled_until: Mapped[Zero]  # see Counted


class UsageRow(Base):
    __tablename__ = "usage"

    volume_id: Mapped[VolumeId] = mapped_column(primary_key=True)
    lot: Mapped[str] = mapped_column(primary_key=True)
    bytes: Mapped[int]
    objects: Mapped[int]
    bytes_being_written: Mapped[int]
    objects_being_written: Mapped[int]


class CountRow(Base):
    """The large results of a volume's last walk, apart from its row because that one is read in every pass."""

    __tablename__ = "counts"

    volume_id: Mapped[VolumeId] = mapped_column(primary_key=True)
    parts: Mapped[dict[str, Part]] = _json(dict[str, Part], dict)  # the bytes that are certain, by path
    lots: Mapped[dict[str, Tally]] = _json(dict[str, Tally], dict)  # the same by lot
    lots_digest: Mapped[Blank]  # of those lots; empty until a purge has needed them
    linked: Mapped[list[Hold]] = _json(list[Hold], list)  # what holds cover through symlinks
    entries: Mapped[list[SeenEntry]] = _json(list[SeenEntry], list)  # the notable ones


class UsageSample(Base):
    __tablename__ = "usage_history"
    __table_args__ = (Index(None, "volume_id", "lot"),)

    id: Mapped[Serial]
    volume_id: Mapped[VolumeId]
    time: Mapped[int]
    lot: Mapped[str]
    bytes: Mapped[int]
    objects: Mapped[int]


class FillSample(Base):
    __tablename__ = "fill_history"
    __table_args__ = (Index(None, "volume_id", "time"),)

    id: Mapped[Serial]
    volume_id: Mapped[VolumeId]
    time: Mapped[int]
    used: Mapped[int]
    capacity: Mapped[int]
    high: Mapped[int]
    low: Mapped[int]
    drift: Mapped[int | None]  # the files' bytes, less what reports had made of them


class ReportRow(Base):
    __tablename__ = "reports"
    __table_args__ = (UniqueConstraint("volume_id", "key"), Index(None, "volume_id", "id"), _NEVER_REUSE_IDS)

    id: Mapped[Serial]
    volume_id: Mapped[VolumeId]
    key: Mapped[str]
    time: Mapped[int]
    content: Mapped[MergedReport] = _json(MergedReport)


class RunRow(Base):
    __tablename__ = "runs"
    __table_args__ = (Index(None, "volume_id", "finished_at"), Index(None, "batch_deadline"), _NEVER_REUSE_IDS)

    id: Mapped[Serial]
    volume_id: Mapped[VolumeId]
    kind: Mapped[str]
    trigger: Mapped[str]
    requested_by: Mapped[Blank]
    task: Mapped[Task] = _json(Task)
    state: Mapped[str]  # see keeper/runs/lifecycle.py
    slot: Mapped[str | None] = mapped_column(unique=True)  # held while it runs, so that a volume never has two
    protocol: Mapped[Zero]  # the version that its Job speaks
    job_name: Mapped[Blank]
    job_uid: Mapped[Blank]
    created_at: Mapped[int]
    started_at: Mapped[Zero]
    ordered_at: Mapped[Zero]
    heard_at: Mapped[Zero]
    finished_at: Mapped[int | None]
    activity: Mapped[Blank]
    policy_digest: Mapped[Blank]
    holds_through: Mapped[Zero]
    shards: Mapped[Json] = mapped_column(default=dict)  # read only by a replica of schema 0004, during an upgrade
    lead_shard: Mapped[Zero]
    allowance: Mapped[Json] = mapped_column(default=dict, deferred=True)  # what a purge may still take
    awaited: Mapped[list[int]] = _json(list[int], list)  # the volumes whose fresh counts a purge waits for
    awaited_since: Mapped[Zero]
    batch: Mapped[Zero]
    settled_batch: Mapped[Zero]
    batch_confirmed_at: Mapped[Zero]
    batch_deadline: Mapped[Zero]
    batch_holds_through: Mapped[Zero]  # the last hold that its batch was judged by
    freed_bytes: Mapped[Zero]
    freed_objects: Mapped[Zero]
    shortfall_bytes: Mapped[Zero]
    token_digest: Mapped[Blank]  # of a copy run
    sender: Mapped[SenderAddress | None] = _optional(SenderAddress)
    outcome: Mapped[Json] = mapped_column(default=dict)  # it can be large, so only `outcome_of` parses it


class ChunkRow(Base):
    """On its way from one shard of a run to another."""

    __tablename__ = "chunks"

    run_id: Mapped[RunId] = mapped_column(primary_key=True)
    recipient: Mapped[int] = mapped_column(primary_key=True)
    sender: Mapped[int] = mapped_column(primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    text: Mapped[str]


class BatchFileRow(Base):
    """The columns that record one file or entry of a run's batch."""

    __abstract__ = True

    id: Mapped[Serial]
    run_id: Mapped[RunId]
    batch: Mapped[int]
    time: Mapped[int]
    path: Mapped[FilePath]
    lot: Mapped[str]
    stage: Mapped[str]
    bytes: Mapped[int]
    objects: Mapped[int]
    entry_kind: Mapped[str]  # empty unless it is a whole entry


class DeletionRow(BatchFileRow):
    """Written before the file is deleted. In a batch after the run's `settled_batch`, it may not have been."""

    __tablename__ = "deletions"
    __table_args__ = (Index(None, "run_id", "batch"),)


class PlannedRow(BatchFileRow):
    """A file or an entry that a dry run would have deleted."""

    __tablename__ = "planned"
    __table_args__ = (Index(None, "run_id", "batch"),)


class HoldState(StrEnum):
    MEASURING = "Measuring"
    GRANTED = "Granted"
    REFUSED = "Refused"


class HoldRow(Base):
    """A lock, or one path of a pin."""

    __tablename__ = "holds"
    __table_args__ = (Index(None, "policy_id", "lot"), Index(None, "key"), _NEVER_REUSE_IDS)

    id: Mapped[Serial]
    policy_id: Mapped[PolicyId]
    is_pin: Mapped[bool]
    key: Mapped[str]  # the pin's uid, or the lock's id
    holder: Mapped[str]  # the pin's name, or what the lock's caller calls itself
    author: Mapped[Blank]
    caller: Mapped[AuthorRights] = _json(AuthorRights, lambda: AuthorRights())
    path: Mapped[FilePath]
    recursive: Mapped[bool]
    lot: Mapped[str]
    strangers: Mapped[list[str]] = _json(list[str], list)  # lots below its path that are not its author's
    state: Mapped[str]
    expected_bytes: Mapped[Zero]
    fitted_at: Mapped[int]  # when its lot's holds were last seen within their cap
    frozen: Mapped[bool] = mapped_column(default=False)
    expires_at: Mapped[int]
    restore_to: Mapped[int | None]  # the volume on which a pin needs its archived files. Otherwise any claim will do
    restoring: Mapped[Cause | None] = _optional(Cause)  # why they are not there yet


class TransferRow(Base):
    __tablename__ = "transfers"
    __table_args__ = (Index(None, "hold_id"), Index(None, "volume_id", "state"), _NEVER_REUSE_IDS)

    id: Mapped[Serial]
    hold_id: Mapped[int] = mapped_column(ForeignKey("holds.id", ondelete="CASCADE"))
    volume_id: Mapped[VolumeId]
    path: Mapped[FilePath]
    source: Mapped[str | None]
    checksum: Mapped[str | None]
    size: Mapped[int | None]
    state: Mapped[str]
    bytes_done: Mapped[Zero]
    validator: Mapped[str | None]
    message: Mapped[Blank]
    room_needed: Mapped[Zero]
    room_asked_at: Mapped[Zero]
    is_folder: Mapped[bool] = mapped_column(default=False)  # one of a pin's paths, which has a source or is mounted
    mounts: Mapped[list[Mount]] = _json(list[Mount], list)  # all of its pin's, if it is one of them
    files: Mapped[Zero]  # in a folder, when its fetch ended
    files_begun: Mapped[Zero]


class TransferFileRow(Base):
    """A file in the folder of a transfer."""

    __tablename__ = "transfer_files"

    transfer_id: Mapped[int] = mapped_column(ForeignKey("transfers.id", ondelete="CASCADE"), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[FilePath]
    length: Mapped[int]
    is_there: Mapped[bool]  # when it was listed


class Damage(IntEnum):
    NONE = 0
    CORRUPT = 1
    TO_REPAIR = 2


class FileRow(Base):
    """A file. Each entry has a further row, whose path ends in a slash."""

    __tablename__ = "files"
    __table_args__ = (Index(None, "volume_id", "bucket"),)

    id: Mapped[Serial]
    volume_id: Mapped[VolumeId]
    bucket: Mapped[int]
    path: Mapped[FilePath]
    length: Mapped[int]
    bytes: Mapped[int]
    written_at: Mapped[int]
    entry: Mapped[str | None] = mapped_column(FileName)  # that it counts for
    checksum: Mapped[str | None]
    stamp: Mapped[int | None]  # see Item
    entry_files: Mapped[int | None]  # set in the row of a whole entry
    revision: Mapped[Zero]  # of the volume's inventory, when this content was first seen
    version: Mapped[str | None]  # a Version. None for what was written here, and descends from no other volume's
    damage: Mapped[Zero]


class EvictionRow(Base):
    """A version of a file that is to be on no volume."""

    __tablename__ = "evictions"
    policy_id: Mapped[PolicyId] = mapped_column(primary_key=True)
    path: Mapped[FilePath] = mapped_column(primary_key=True)
    bucket: Mapped[int]
    version: Mapped[str]


class Purpose(StrEnum):
    """Of a copy task. They are handed out in this order."""

    PIN = "Pin"
    EVICTION = "Eviction"
    REPAIR = "Repair"
    UPDATE = "Update"
    ARCHIVE = "Archive"
    MIRROR = "Mirror"
    COMPLETION = "Completion"  # of an entry that lacks some of its files
    COMPARISON = "Comparison"
    PEER = "Peer"  # a file that only a peer has
    POPULARITY = "Popularity"


class CopyState(StrEnum):
    QUEUED = "Queued"
    COPYING = "Copying"
    DONE = "Done"  # it stays until a scan has counted its bytes
    FAILED = "Failed"


class CopyTaskRow(Base):
    """Something to be done with a file on one volume."""

    __tablename__ = "copy_tasks"
    __table_args__ = (Index(None, "volume_id", "state"), _NEVER_REUSE_IDS)
    id: Mapped[Serial]
    volume_id: Mapped[VolumeId]
    path: Mapped[FilePath]
    lot: Mapped[str]
    purpose: Mapped[str]
    terms: Mapped[str]  # stands for the lot and the volumes that it was planned by
    source_id: Mapped[int | None]
    source_revision: Mapped[int | None]  # of the file there
    own_revision: Mapped[int | None]  # and of the one that it finds here
    bytes: Mapped[int]  # by which the volume grows
    objects: Mapped[int]
    length: Mapped[int]  # that is read for it
    hold_id: Mapped[int | None]  # of the pin that it is for
    state: Mapped[str]
    updated_at: Mapped[int]
    failures: Mapped[int]
    message: Mapped[str]
    run_id: Mapped[int | None]
    version: Mapped[str | None]  # of the source's file, when it was handed out
    peer_volume_id: Mapped[int | None]  # in the place of a source. Its file's date then stands for the revision


class ReplicationRow(Base):
    """How far a lot's files have their copies, as of the last review."""

    __tablename__ = "replication"
    policy_id: Mapped[PolicyId] = mapped_column(primary_key=True)
    lot: Mapped[str] = mapped_column(primary_key=True)
    report: Mapped[Replication] = _json(Replication)


class BucketRow(Base):
    __tablename__ = "buckets"

    volume_id: Mapped[VolumeId] = mapped_column(primary_key=True)
    bucket: Mapped[int] = mapped_column(primary_key=True)
    digest: Mapped[int]


class ChangeRow(Base):
    __tablename__ = "changes"

    volume_id: Mapped[VolumeId] = mapped_column(primary_key=True)
    bucket: Mapped[int] = mapped_column(primary_key=True)
    changed_at: Mapped[int]


class PeerVolumeRow(Base):
    """A volume of a peer, as that last told of it."""

    __tablename__ = "peer_volumes"
    __table_args__ = (UniqueConstraint("peer_id", "name"), _NEVER_REUSE_IDS)

    id: Mapped[Serial]
    peer_id: Mapped[VolumeId]
    name: Mapped[str]
    url: Mapped[str | None]
    is_up: Mapped[bool]
    room: Mapped[int | None]
    scanned_at: Mapped[int]  # by the peer's clock
    is_listed: Mapped[bool]  # at the peer
    epoch: Mapped[Blank]
    cursor: Mapped[Zero]
    harvested_at: Mapped[Zero]  # when the harvest began that last brought all of its changes
    compared_at: Mapped[Zero]
    files: Mapped[Zero]  # its rows in `peer_files`
    name_bytes: Mapped[Zero]  # of their paths, and of those of their entries


class PeerFileRow(Base):
    __tablename__ = "peer_files"
    __table_args__ = (Index(None, "peer_volume_id", "bucket"),)

    id: Mapped[Serial]
    peer_volume_id: Mapped[int] = mapped_column(ForeignKey("peer_volumes.id", ondelete="CASCADE"))
    bucket: Mapped[int]
    path: Mapped[FilePath]
    length: Mapped[int]
    written_at: Mapped[int]
    checksum: Mapped[str | None]
    entry: Mapped[str | None] = mapped_column(FileName)
    entry_files: Mapped[int | None]


class UseRow(Base):
    """Kept for the files of a policy with a bucket, and for those that may get further copies."""

    __tablename__ = "uses"
    policy_id: Mapped[PolicyId] = mapped_column(primary_key=True)
    path: Mapped[FilePath] = mapped_column(primary_key=True)
    used_at: Mapped[int]
    score: Mapped[float]  # the count of its uses as of then, each weighing less the older it is


class FindingRow(Base):
    __tablename__ = "findings"
    __table_args__ = (Index(None, "run_id"),)

    id: Mapped[Serial]
    run_id: Mapped[RunId]
    path: Mapped[FilePath]
    kind: Mapped[str]
    detail: Mapped[str]


class WakeupRow(Base):
    """Tells the leader that a policy's records have news, from whichever replica took it in."""

    __tablename__ = "wakeups"

    id: Mapped[Serial]
    namespace: Mapped[str]
    policy: Mapped[str]


class BookingRow(Base):
    __tablename__ = "bookings"
    __table_args__ = (_NEVER_REUSE_IDS,)

    id: Mapped[Serial]
    policy: Mapped[str]  # NAMESPACE/NAME
    lot: Mapped[str]
    spec: Mapped[str]  # as JSON
    expires_at: Mapped[int]
