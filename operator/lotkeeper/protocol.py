"""What a run and its coordinator say to each other: over HTTP on a cluster, by plain calls without one."""

import json
import zlib
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cache
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, get_args

from pydantic import TypeAdapter
from typing_extensions import get_original_bases

from lotkeeper.errors import UserError
from lotkeeper.jsontypes import Json
from lotkeeper.lots.capabilities import Capabilities
from lotkeeper.lots.counts import Count
from lotkeeper.lots.fill import NO_PRESSURE, Disk, Fill, Need, Pressure
from lotkeeper.lots.model import Lot
from lotkeeper.lots.protection import Hold
from lotkeeper.lots.stages import Overshoot, Stage
from lotkeeper.lots.usage import Tally
from lotkeeper.lots.view import Mount
from lotkeeper.lots.violations import Cause

VERSION = 11
SHA256 = "sha256:"  # how the checksums begin that copies are compared by
# A run deletes only this long after it asked to. The coordinator allows a margin before it takes the batch for over.
BATCH_SECONDS = 20
BUCKETS = 2**16
BUCKETS_IN_A_SLICE = 256  # which have one digest when a peer's inventory is compared
# The characters of all the paths in one request. Even escaped, they stay within the API's limit.
PATH_BUDGET = 10**6
MOST_ENTRIES_TOLD = 50
MOST_FOLDER_FILES = 100_000  # that one path of a pin fetches, or lists


class RunKind(StrEnum):
    SCAN = "scan"
    PURGE = "purge"
    VALIDATE = "validate"
    FETCH = "fetch"
    MEASURE = "measure"  # what new holds cover
    WATCH = "watch"
    COPY = "copy"  # files to this volume
    SEND = "send"  # files to the copy runs of other volumes
    HARVEST = "harvest"  # a peer's inventory


ROUTINE_KINDS = (
    RunKind.SCAN,
    RunKind.MEASURE,
    RunKind.WATCH,
    RunKind.SEND,
    RunKind.HARVEST,
)  # they only look, and their record is soon of no interest


class OrderVoid(UserError):
    """The order no longer holds. The run must stop, and delete nothing more."""


class VolumeFault(UserError):
    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def path_number(path: str) -> int:
    return zlib.crc32(path.encode("utf-8", "surrogateescape"))


def bucket_of(path: str) -> int:
    return path_number(path) % BUCKETS


@dataclass(frozen=True)
class Task:
    """What a run is to do, as decided when it was created."""

    dry_run: bool = False
    at: int | None = None  # judge the lots at this time, not now
    draining: Pressure = NO_PRESSURE  # what goes down to its low mark even from below the high one
    incoming: int = 0  # bytes about to be fetched
    evict_path: str | None = None
    evict_lots: list[str] = field(default_factory=list)
    checksums: bool = False
    repair: bool = False
    shards: int = 1
    mount_path: str | None = None  # where the cache's pod has the whole volume
    sub_mounts: dict[str, str] = field(default_factory=dict)  # the folders that it has elsewhere, by mount path
    cache_node: str | None = None  # where the cache ran when the Job was made
    asked_at: int = 0  # for an eviction that is taken up again: when it was first asked for
    explain: str | None = None  # a path whose entry the scan is to tell of, however small
    secrets: list[str] = field(default_factory=list)  # the names of those that the Job mounts for sources
    is_everywhere: bool = False  # for an eviction: whether it is meant for the copies on all volumes
    compares: bool = False  # for a harvest: whether it goes by digests, even if that is not due


class FetchedFile(NamedTuple):
    transfer: int
    hold: int
    path: str
    files: int | None = None  # for one of a pin's paths: how many must be below it


@dataclass(frozen=True)
class Order:
    run: int
    kind: RunKind
    task: Task
    at: int  # by which lots are judged
    now: int
    volume: str
    policy: Json  # the spec, as it was written
    lots: list[Lot]
    claim_size: int | None = None
    holds: list[Hold] = field(default_factory=list)
    in_grace: list[Lot] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)  # of the files that pins vouch for
    lots_digest: str = ""  # stands for the lots, their phases, and those in grace
    exact: bool = False  # whether other volumes' purges will need its count
    wait: int = 0  # milliseconds for which a copy run, or a run that was cut off, may still be deleting
    fetched: list[FetchedFile] = field(default_factory=list)
    measured_through: int = 0  # for a measurement: the last hold that needs none
    lead_shard: int = 0  # the first that asked
    uses_since: int = 0  # the files of lots with further copies that were read after this are to be told of
    filled_until: int = 0  # As the last purge or plan reported it in Counted.
    purged_at: int = 0  # When the volume last lost files.


Reply = TypeVar("Reply")


class Request(Generic[Reply]):
    """Each may be sent again when its reply was lost."""


class Coordinator(Protocol):
    def ask(self, request: Request[Reply]) -> Reply: ...


@dataclass(frozen=True)
class GetOrder(Request[Order]):
    shard: int = 0


class Chunk(NamedTuple):
    """A piece of what one shard says to another."""

    peer: int  # the recipient of one that is sent, and the sender of one that is delivered
    number: int  # from 1, for each sender and recipient
    text: str


@dataclass(frozen=True)
class Delivery:
    chunks: list[Chunk]
    backlog: int  # the shard's own chunks that their recipients have yet to take
    batch: int  # the run's last
    batch_seconds: float  # for which its files may still be deleted


@dataclass(frozen=True)
class Exchange(Request[Delivery]):
    shard: int
    sent: list[Chunk]
    received: dict[int, int]  # by sender: the number of the last chunk that has arrived


@dataclass(frozen=True)
class AskDeleting(Request[bool]):
    """Whether a batch may still be under way on the volume."""


@dataclass(frozen=True)
class Progress(Request[None]):
    activity: str


@dataclass(frozen=True)
class HoldFindings:
    linked: list[Hold] = field(default_factory=list)  # what holds cover through symlinks
    unheld: dict[int, str] = field(default_factory=dict)  # by hold: what it names, and does not cover
    missing: list[int] = field(default_factory=list)  # the transfers whose files are gone


class HeldBytes(NamedTuple):
    holds: tuple[int, ...]  # the ids of all that cover them
    bytes: int


class FolderOwner(NamedTuple):
    user: int
    group: int


@dataclass(frozen=True)
class Arrive(Request[str]):
    """What a Job finds before it opens the volume. The reply says why the run is over, if it is."""

    node: str
    folder_id: str  # of the top of the volume
    is_empty: bool
    closed_by: FolderOwner | None  # the owner of a folder, on the way to the cache, that the Job may not read


class SeenEntry(NamedTuple):
    path: str
    kind: str
    size: int
    files: int
    used: int
    written: int
    changed: int
    parts: tuple[str, ...] = ()  # the files outside it that it is charged for
    stays: Cause | None = None  # a protection that only a run can see
    is_left_alone: bool = False  # its files count for the lots of their own paths, and no purge takes them


@dataclass(frozen=True)
class EntryFindings:
    notable: list[SeenEntry] = field(default_factory=list)  # those that are held or in trouble, and the largest
    leftovers: int = 0  # that a purge could remove
    problem: Cause | None = None


class UnmatchedPath(NamedTuple):
    """A path or a glob in a manifest that matches nothing on a volume, and so protects nothing."""

    kind: str  # Lot, LotPin or keep.
    owner: str  # The name of the lot, or the id of the hold. It is empty for a glob of purge.keep.
    path: str
    nearest: str = ""  # The existing path that was most likely meant.
    is_symlink: bool = False


@dataclass(frozen=True)
class Counted(Request[None]):
    disk: Disk
    lots: dict[str, Tally]
    held: list[HeldBytes]
    owner: FolderOwner  # of the top folder
    inodes: int = 0  # of its files and folders
    unreadable: int = 0
    unreadable_example: str = ""
    unreadable_reason: str = ""
    count: Count = field(default_factory=Count)  # empty unless the order asked for an exact one
    emptied: dict[str, str] = field(default_factory=dict)  # the fingerprint of each due lot that has no file
    orphans_kept: Cause | None = None
    holds: HoldFindings = field(default_factory=HoldFindings)
    entries: EntryFindings = field(default_factory=EntryFindings)
    capabilities: Capabilities | None = None
    unmatched: list[UnmatchedPath] = field(default_factory=list)
    filled_until: int = 0  # The end of the cache's initial fill, in nanoseconds. It is 0 unless the run needed it.
    duration: int = 0  # How long the run has taken so far, in milliseconds, by a clock that cannot jump.


@dataclass(frozen=True)
class Measured(Request[None]):
    held: list[HeldBytes]
    holds: HoldFindings
    entries: list[SeenEntry]


@dataclass(frozen=True)
class PresentLots:
    lots_digest: str
    at: int
    lots: list[Lot] | None = None  # None where they are as the run knows them
    in_grace: list[Lot] = field(default_factory=list)


@dataclass(frozen=True)
class AskLots(Request[PresentLots]):
    lots_digest: str = ""


@dataclass(frozen=True)
class Elsewhere:
    """What each lot has on the policy's other volumes."""

    certain: dict[str, Tally] = field(default_factory=dict)  # by the fresh counts, less every batch confirmed since
    presumed: dict[str, Tally] = field(default_factory=dict)  # beyond that, by the last scans of the rest
    has_old_figures: bool = False


@dataclass(frozen=True)
class AwaitCounts(Request[bool]):
    """Has the other volumes counted anew: those that bear on these lots, or all. The reply says that it is done."""

    lots: list[str] | None = None


@dataclass(frozen=True)
class Turn:
    granted: bool
    elsewhere: Elsewhere | None = None  # None where it is as the run knows it
    basis: str = ""  # stands for the counts that it comes from


@dataclass(frozen=True)
class AskTurn(Request[Turn]):
    """One run of a policy chooses a batch at a time, so that it sees what the others have chosen."""

    basis: str = ""
    after_counts_for: list[str] = field(default_factory=list)  # lots, as in AwaitCounts


@dataclass(frozen=True)
class PurgeGoal:
    fill: Fill
    need: Need
    elsewhere: Elsewhere = field(default_factory=Elsewhere)
    basis: str = ""
    is_trial: bool = False  # See keeper/runs/release_trials.py.


@dataclass(frozen=True)
class AskNeed(Request[PurgeGoal]):
    """Gives the figures that a plan is about to be made by."""

    lots_digest: str
    count: Count
    disk: Disk
    file_bytes: int
    inodes: int
    incoming: int = 0


@dataclass(frozen=True)
class FindSpares(Request[list[str]]):
    paths: list[str]


class LastUse(NamedTuple):
    path: str
    at: int


@dataclass(frozen=True)
class AskUses(Request[list[LastUse]]):
    """The last recorded use of each path, for some of those that sort after this one."""

    after: str


@dataclass(frozen=True)
class NoteUses(Request[None]):
    uses: list[LastUse]


@dataclass(frozen=True)
class Archived:
    paths: list[str]
    obstacle: str  # why the others are not


@dataclass(frozen=True)
class FindArchived(Request[Archived]):
    lot: str
    paths: list[str]


class BatchFile(NamedTuple):
    """A file, or a whole entry. The figures of an entry take in the companions and blobs that go with it."""

    path: str
    lot: str
    stage: Stage
    size: int
    written: int
    changed: int
    other_names: tuple[str, ...] = ()
    companions: tuple[str, ...] = ()
    objects: int = 1
    entry_kind: str = ""
    overshoot: Overshoot = Overshoot.NONE
    blob_of: str = ""  # the entry that it follows, which went in an earlier batch

    @property
    def names(self) -> tuple[str, ...]:
        return self.path, *self.other_names, *self.companions


@dataclass(frozen=True)
class Verdict:
    refused: list[int] = field(default_factory=list)  # the positions of the files that are protected
    outdated: list[int] = field(default_factory=list)  # and of those that the lots as they are now do not give
    holds: list[Hold] = field(default_factory=list)
    unjudged: str = ""  # a lot whose change must be judged first. Nothing is confirmed; ask again
    stop: str = ""  # why the run is over. Nothing is confirmed
    is_early: bool = False  # a copy run must wait for the purges that are under way. Nothing is confirmed; ask again


@dataclass(frozen=True)
class Confirm(Request[Verdict]):
    """Asks to delete these files, which are in the order in which they were picked."""

    batch: int
    files: list[BatchFile]
    count: Count  # as it is before them
    has_handed_on: bool = False  # whether shared bytes have passed from one lot to another since the last batch
    handing_on: dict[str, Tally] = field(default_factory=dict)  # by entry: what would pass from it to others


@dataclass(frozen=True)
class Settle(Request[None]):
    batch: int
    spared: list[str]  # confirmed, but not deleted


@dataclass(frozen=True)
class NotePlanned(Request[None]):
    """Records the files that one batch of a dry run would delete."""

    batch: int
    files: list[BatchFile]


class Listed(NamedTuple):
    bucket: int
    path: str
    length: int
    size: int
    written: int
    entry: str | None = None  # that it is charged to
    checksum: str | None = None
    stamp: int = 0  # see Item
    entry_files: int | None = None  # set where it stands for a whole entry. Then its path ends in a slash


@dataclass(frozen=True)
class Identify(Request[None]):
    marker: str  # empty if the volume bears none


@dataclass(frozen=True)
class CompareBuckets(Request[list[int]]):
    """Gives the digest of every bucket, in order. The reply lists the buckets that differ from the inventory."""

    digests: list[int]


@dataclass(frozen=True)
class MergeBuckets(Request[list[str]]):
    """Gives all the files of some buckets, sorted. The reply lists the corrupt ones that are to be removed."""

    digests: dict[int, int]
    files: list[Listed]


class TransferState(StrEnum):
    INITIALIZING = "Initializing"
    QUEUED = "Queued"
    TRANSFERRING = "Transferring"
    DONE = "Done"
    FAILED = "Failed"


@dataclass(frozen=True)
class Transfer:
    id: int
    path: str
    source: str | None
    checksum: str | None = None
    size: int | None = None
    validator: str | None = None  # the source's ETag or date when the partial file was begun, or a digest of its list
    is_folder: bool = False  # one of a pin's paths. Without a source it is only checked, and may be a file
    mounts: list[Mount] = field(default_factory=list)  # all of its pin's, if it is one of them


@dataclass(frozen=True)
class NextTransfers(Request[list[Transfer]]):
    under_way: list[int]


class RoomWanted(NamedTuple):
    transfer: int
    size: int
    missing: int  # the bytes that are not on the volume yet


@dataclass(frozen=True)
class ReserveRoom(Request[bool]):
    """For all of these, if they fit with no purge. If not, each must `AskRoom` when nothing else is being written."""

    rooms: list[RoomWanted]
    disk: Disk
    unwritten: int  # of the bytes that were granted before


@dataclass(frozen=True)
class RoomGrant:
    granted: bool
    refusal: str = ""  # empty where the transfer is only to wait


@dataclass(frozen=True)
class AskRoom(Request[RoomGrant]):
    room: RoomWanted
    disk: Disk
    is_whole: bool  # False where the source does not tell its size, and more may follow


class TransferUpdate(NamedTuple):
    transfer: int
    state: TransferState
    bytes_done: int = 0
    validator: str | None = None
    message: str = ""
    changed: int = 0  # the change time of a file that has just been fetched
    files: int = 0  # in a folder that is complete
    files_begun: int = 0  # of those that were listed, in their order


@dataclass(frozen=True)
class UpdateTransfers(Request[list[bool]]):
    """The reply says of each whether its file is still wanted."""

    updates: list[TransferUpdate]


class FolderFile(NamedTuple):
    name: str  # below the transfer's path, and empty for that itself
    length: int
    is_there: bool = True


@dataclass(frozen=True)
class ListFolder(Request[str]):
    """Gives the files of a transfer from the position `start` on. The reply says why they may not be written."""

    transfer: int
    start: int
    files: list[FolderFile]


@dataclass(frozen=True)
class Replace(Request[str]):
    """Asks to put a fetched file in the place of these. The reply says why not. Batch 0 only asks."""

    transfer: int
    batch: int
    files: list[BatchFile]


class PeerFile(NamedTuple):
    """A row of an inventory, as far as other sites are told of it."""

    path: str
    length: int
    written_at: int
    checksum: str | None = None
    entry: str | None = None
    entry_files: int | None = None


class Position(NamedTuple):
    """A state of a volume's inventory. Cursors can be compared only within one epoch."""

    epoch: str
    cursor: int


class PeerVolume(NamedTuple):
    name: str
    url: str | None
    is_up: bool
    room: int | None  # the bytes below its high mark, if it takes new files
    scanned_at: int
    position: Position | None  # None until a scan has listed all of it


class HarvestStep(NamedTuple):
    """Without `since` and `compares`, all of the volume's files are asked for."""

    volume: str
    position: Position  # that it leads to
    since: int | None = None
    compares: bool = False


@dataclass(frozen=True)
class NotePeerVolumes(Request[list[HarvestStep] | None]):
    """The reply is None if the peer is this very policy."""

    policy_uid: str
    volumes: list[PeerVolume]


@dataclass(frozen=True)
class AskPeerDigests(Request[list[str]]):
    """Of what is stored of a peer's volume: for one or more slices, from this one on."""

    volume: str
    first_slice: int


@dataclass(frozen=True)
class MergePeerFiles(Request[bool]):
    """Gives all the files of some buckets. The reply says whether they were within the peer's maxFiles."""

    volume: str
    buckets: list[int]
    files: list[PeerFile]


@dataclass(frozen=True)
class NoteHarvested(Request[None]):
    step: HarvestStep


class Item(NamedTuple):
    """A file, or a whole entry with its blobs, as the inventory knows it on one volume."""

    path: str
    length: int
    written: int
    stamp: int | None  # tells two writes of one millisecond apart, and changes with any name in an entry
    entry_files: int | None = None
    checksum: str | None = None
    size: int = 0

    def is_same(self, other: "Item") -> bool:
        are_stamped_alike = None in (self.stamp, other.stamp) or self.stamp == other.stamp
        return (self.length, self.written) == (other.length, other.written) and are_stamped_alike


class CopyOrder(NamedTuple):
    """With only `own` and no stage, its checksum is wanted."""

    id: int
    lot: str
    wanted: Item | None  # from the source
    own: Item | None  # what this volume has at that path
    stage: Stage | None = None  # under which `own` goes
    files: tuple[Item, ...] = ()  # of `wanted`, if it comes from a peer, whose server lists nothing


class SenderAddress(NamedTuple):
    host: str
    port: int
    authority: str  # the certificate, in PEM, that has signed its own


@dataclass(frozen=True)
class CopyBatch:
    orders: list[CopyOrder] = field(default_factory=list)
    source: str = ""  # the volume that all of them come from
    sender: SenderAddress | None = None  # unless that is a bucket, or a peer's
    is_early: bool = False  # there will be more once a sender has started
    url: str = ""  # at which a peer serves the source


@dataclass(frozen=True)
class NextCopies(Request[CopyBatch]):
    token_digest: str  # of the token that it will show to senders
    disk: Disk


class CopyTrouble(StrEnum):
    SOURCE_CHANGED = "SourceChanged"
    SOURCE_CORRUPT = "SourceCorrupt"
    CHANGED = "Changed"  # here
    FAILED = "Failed"


class CopyResult(NamedTuple):
    id: int
    item: Item | None = None  # as it is here now, with its checksum
    trouble: CopyTrouble | None = None
    message: str = ""


@dataclass(frozen=True)
class NoteCopies(Request[None]):
    results: list[CopyResult]


@dataclass(frozen=True)
class Offer(Request[bool]):
    """A sender says where it listens. The reply says whether it is still needed."""

    address: SenderAddress


@dataclass(frozen=True)
class AskSendable(Request[dict[int, Item]]):
    """What a sender may give to the bearer of a token, by the id of each order."""

    token_digest: str


@dataclass(frozen=True)
class WatchTerms:
    """A watch tells a reading whose figures in use are not within these bounds, and any after `seconds`."""

    sub_path: str
    seconds: int
    used: tuple[int, int] = (0, 0)
    inodes_used: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Watched(Request[WatchTerms]):
    """All that a watch asks. It writes and reads the JSON itself, since this module would double its memory."""

    disk: Disk | None = None  # None at first
    is_out_of_bounds: bool = False


class Freed(NamedTuple):
    bytes: int = 0
    objects: int = 0


class TakenEntry(NamedTuple):
    size: int
    path: str
    kind: str
    lot: str
    stage: str
    files: int


@dataclass
class Outcome:
    taken: dict[str, dict[str, Freed]] = field(default_factory=dict)  # by lot, and then by stage
    shortfall: Need = field(default_factory=Need)
    holding: str = ""  # what holds the space that could not be freed
    fault: str = ""  # a condition's reason
    message: str = ""
    interrupted: bool = False
    entries: int = 0  # how many went
    largest_entries: list[TakenEntry] = field(default_factory=list)  # of those, the largest first
    below_guarantee: dict[str, int] = field(default_factory=dict)  # By lot, the dedicated bytes that it lost.

    def add(self, lot: str, stage: Stage, size: int, objects: int) -> None:
        stages = self.taken.setdefault(lot, {})
        before = stages.get(stage) or Freed()
        stages[stage] = Freed(before.bytes + size, before.objects + objects)

    def add_entry(self, entry: TakenEntry) -> None:
        self.entries += 1
        self.largest_entries = sorted([*self.largest_entries, entry], reverse=True)[:MOST_ENTRIES_TOLD]

    def freed(self, lot: str | None = None) -> Freed:
        lots = self.taken.values() if lot is None else [self.taken[lot]]
        parts = [part for stages in lots for part in stages.values()]
        return Freed(sum(part.bytes for part in parts), sum(part.objects for part in parts))


@dataclass(frozen=True)
class Finish(Request[None]):
    outcome: Outcome
    after: Counted | None = None  # the volume once files were deleted
    has_written_nothing: bool = False  # for a fetch


REQUESTS: dict[str, Any] = {request.__name__: request for request in Request.__subclasses__()}


@cache
def adapter(shape: Any) -> TypeAdapter[Any]:
    return TypeAdapter(shape)


def to_wire(shape: Any, value: object) -> bytes:
    # Python's own encoder, because it can escape file names that are not UTF-8.
    return json.dumps(adapter(shape).dump_python(value)).encode()


def reply_shape(request: Request[Any]) -> Any:
    """The `X` of its base, `Request[X]`."""
    (base,) = get_original_bases(type(request))
    (reply,) = get_args(base)
    return reply
