"""The status of each resource. The operator writes it through these models, so it always fits the CRDs."""

from dataclasses import asdict
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from lotkeeper.jsontypes import Json
from lotkeeper.lots.capabilities import Attributes, Capabilities, Reads, Scope
from lotkeeper.lots.model import Phase
from lotkeeper.lots.usage import Tally, Usage
from lotkeeper.manifests.fields import Model

ConditionStatus = Literal["True", "False", "Unknown"]
UNMATCHED_PATHS = "UnmatchedPaths"  # The type of a condition that Lots, pins and policies share.


class StatusModel(BaseModel):
    model_config = Model.model_config | ConfigDict(validate_by_name=True, extra="ignore")


class Condition(StatusModel):
    type: str
    """What the condition is about."""
    status: ConditionStatus
    """Whether it holds."""
    reason: str
    """Why, in one word."""
    message: str
    """Why, in full."""
    observed_generation: int | None = None
    """The generation that it was judged on."""
    last_transition_time: str | None = None
    """When its status last changed."""


class Status(StatusModel):
    observed_generation: int = -1
    """The generation that the operator last looked at."""
    conditions: list[Condition] = Field(
        default=[], json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]}
    )
    """The conditions, for kubectl wait, Flux and Argo CD."""

    def condition(self, name: str) -> Condition | None:
        return next((condition for condition in self.conditions if condition.type == name), None)


class Used(StatusModel):
    bytes: int
    """Allocated bytes."""
    objects: int
    """Files."""
    bytes_being_written: int
    """Bytes of the files that are being written."""
    objects_being_written: int
    """Files that are being written."""

    @staticmethod
    def of(tally: Tally) -> "Used":
        return Used(**tally._asdict())

    def tally(self) -> Tally:
        return Tally(self.bytes, self.objects, self.bytes_being_written, self.objects_being_written)


class LotUsage(StatusModel):
    self: Used
    """The lot's own files."""
    children: Used
    """The files of its descendants, each counted once."""

    @staticmethod
    def of(usage: Usage) -> "LotUsage":
        return LotUsage(self=Used.of(usage.self), children=Used.of(usage.children))


class QuotaStatus(StatusModel):
    dedicated: str
    """Dedicated bytes."""
    opportunistic: str
    """Opportunistic bytes."""
    max_objects: str
    """Objects."""


class CopiesStatus(StatusModel):
    short_files: int
    """The files and entries that lack a copy, or whose copies differ."""
    archived_bytes: int | None = None
    """The bytes in its archive, which are no part of its usage."""


class LotStatus(Status):
    """What the operator has made of the lot."""

    phase: Phase | None = None
    """Where the lot is in its life."""
    quota: QuotaStatus | None = None
    """The quota in force, with defaults filled in."""
    usage: LotUsage | None = None
    """Usage over all volumes: the last scans, and reports since."""
    used: str | None = None
    """The bytes of the lot and its descendants, rounded."""
    warnings: str | None = None
    """Why its files may soon go: the reasons of OverQuota and Expiring where those are true, or else None."""
    available: QuotaStatus | None = None
    """What it has left for children, at their peak."""
    copies: CopiesStatus | None = None
    """How far its files have the copies that it asks for."""
    accepted_spec: Json | None = None
    """The spec now in force."""
    accepted_generation: int | None = None
    """The generation of that spec."""


class CapabilitiesStatus(StatusModel):
    filesystem: str
    """The type of the filesystem, as the mount table gives it, or s3."""
    reads: Reads
    """Whether reading a file updates its access time. If it does not, the oldest files are purged first."""
    birth_times: bool
    """Whether it records when each file was created."""
    open_files: Scope
    """The processes whose open files a Job can see, and leaves alone."""
    locks: Scope
    """The processes whose file locks a Job can see, and respects."""
    attributes: Attributes
    """Whether a plain stat may return cached attributes."""
    holes: bool
    """Whether the holes of a sparse file are left out of its size."""

    @staticmethod
    def of(capabilities: Capabilities) -> "CapabilitiesStatus":
        return CapabilitiesStatus(**asdict(capabilities))

    def capabilities(self) -> Capabilities:
        return Capabilities(**dict(self))


class VolumeStatus(StatusModel):
    name: str
    """The claim or bucket."""
    fill: str | None = None
    """Used bytes as a percentage of the capacity."""
    used_bytes: int | None = None
    """The bytes in use."""
    capacity_bytes: int | None = None
    """The bytes that the watermarks are a part of."""
    low_bytes: int | None = None
    """The low mark."""
    inode_fill: str | None = None
    """The percentage of the filesystem's inodes in use."""
    last_scan_time: str | None = None
    """When the files were last counted."""
    activity: str | None = None
    """What a Job is doing there now, and how far it is."""
    capabilities: CapabilitiesStatus | None = None
    """What its storage can show about its files, as the last scan found."""


class LastPurge(StatusModel):
    run: int
    """The number of the run, as in lotkeeper history."""
    volume: str
    """The claim or bucket."""
    time: str
    """When it ended."""
    dry_run: bool
    """Whether it only recorded what it would take."""
    freed_bytes: int
    """The bytes that it freed."""
    freed_objects: int
    """The files that it deleted."""
    shortfall_bytes: int
    """The bytes that it could not free."""
    summary: str
    """Which lots lost files, under which rule."""


class PeerStatus(StatusModel):
    name: str
    """The peer."""
    reason: str
    """Harvested, Harvesting, or why its last harvest failed."""
    files: int
    """The files that are known of it."""
    last_harvest_time: str | None = None
    """When the last harvest that succeeded ended."""


class PolicyStatus(Status):
    """The state of the cache."""

    fill: str | None = None
    """The fill of the fullest volume."""
    lots: int | None = None
    """The number of accepted lots."""
    purges: str | None = None
    """Enabled, or Paused with the reason of PurgePaused, such as Paused:DryRun."""
    volumes: list[VolumeStatus] | None = None
    """Each volume's fill."""
    default_lot_usage: Used | None = None
    """The files that no lot claims."""
    last_purge: LastPurge | None = None
    """The latest purge, on any volume."""
    peers: list[PeerStatus] | None = None
    """What has been harvested from each peer."""
    api: str | None = None
    """The operator's Service, as NAMESPACE/NAME."""


class FileStatus(StatusModel):
    path: str
    """The file, or the folder."""
    state: Literal["Initializing", "Queued", "Transferring", "Done", "Failed"]
    """How far its fetch is."""
    bytes_done: int
    """The bytes fetched so far."""
    message: str | None = None
    """What it waits for, or why it failed."""


class PinStatus(Status):
    """Whether the files are there, and safe."""

    expiration_time: str | None = None
    """When the pin ends. While it has pods, that is only at its lot's deletionTime."""
    pods: int | None = None
    """How many pods wait for it or use it."""
    held_bytes: int | None = None
    """The bytes that it holds beyond older pins and locks, at the last scan."""
    files: list[FileStatus] | None = None
    """The files and folders that are fetched or mounted."""
