"""What a run and its overseer say to each other: over HTTP on a cluster, by plain calls without one."""

import json
import zlib
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cache
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, get_args

from pydantic import TypeAdapter

from lotkeeper.lots.fill import Disk, Need
from lotkeeper.lots.model import Lot
from lotkeeper.lots.plan import Stage
from lotkeeper.lots.protection import Hold
from lotkeeper.lots.usage import Tally
from lotkeeper.lots.violations import UserError

VERSION = 2
# A run deletes only this long after it asked to. The overseer allows a margin before it takes the batch for over.
BATCH_SECONDS = 20
BUCKETS = 2**16
# The characters of all the paths in one request. Even escaped, they stay within the API's limit.
PATH_BUDGET = 10**6


class Kind(StrEnum):
    SCAN = "scan"
    PURGE = "purge"
    VALIDATE = "validate"
    FETCH = "fetch"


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
    draining: tuple[bool, bool] = (False, False)
    incoming: int = 0  # bytes about to be fetched
    evict_path: str | None = None
    evict_lots: list[str] = field(default_factory=list)
    checksums: bool = False
    repair: bool = False
    shards: int = 1
    mount_path: str | None = None


@dataclass(frozen=True)
class Order:
    run: int
    kind: Kind
    task: Task
    at: int
    volume: str
    policy: dict[str, Any]  # the spec, as it was written
    lots: list[Lot]
    claim_size: int | None = None
    holds: list[Hold] = field(default_factory=list)
    doubts: list[Lot] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)  # of the files that pins vouch for


Reply = TypeVar("Reply")


class Request(Generic[Reply]):
    """Each may be sent again when its reply was lost."""


class Overseer(Protocol):
    def ask(self, request: Request[Reply]) -> Reply: ...


@dataclass(frozen=True)
class GetOrder(Request[Order]):
    pass


@dataclass(frozen=True)
class Progress(Request[None]):
    activity: str


@dataclass(frozen=True)
class Counted(Request[None]):
    shard: int
    disk: Disk
    lots: dict[str, Tally]
    held: list[tuple[tuple[int, ...], int]]  # bytes, by the holds that share them
    owner: tuple[int, int]  # the user and group of the top folder
    inodes: int = 0  # of its files and folders
    unreadable: int = 0
    unreadable_example: str = ""


@dataclass(frozen=True)
class Turn:
    granted: bool
    elsewhere: dict[str, Tally] = field(default_factory=dict)


@dataclass(frozen=True)
class AskTurn(Request[Turn]):
    """One run of a policy deletes at a time, so that a lot's overage is given once."""


@dataclass(frozen=True)
class FindSpares(Request[list[str]]):
    paths: list[str]


class Doomed(NamedTuple):
    path: str
    lot: str
    stage: Stage
    size: int


@dataclass(frozen=True)
class Confirm(Request[list[int]]):
    """Asks to delete these files. The reply lists the positions of those that must stay."""

    batch: int
    files: list[Doomed]
    fingerprints: dict[str, str]


@dataclass(frozen=True)
class Settle(Request[None]):
    batch: int
    spared: list[str]  # confirmed, but not deleted


class Listed(NamedTuple):
    bucket: int
    path: str
    length: int
    size: int
    written: int
    checksum: str | None = None


@dataclass(frozen=True)
class CompareBuckets(Request[list[int]]):
    """Gives the digests of consecutive buckets. The reply lists the buckets that differ from the inventory."""

    first: int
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
    validator: str | None = None  # the source's ETag or date when the partial file was begun


@dataclass(frozen=True)
class NextTransfer(Request[Transfer | None]):
    pass


@dataclass(frozen=True)
class Clearance:
    granted: bool
    refusal: str = ""  # empty where the transfer is only to wait


@dataclass(frozen=True)
class AskRoom(Request[Clearance]):
    transfer: int
    size: int
    missing: int  # the bytes that are not on the volume yet
    disk: Disk


@dataclass(frozen=True)
class TransferUpdate(Request[bool]):
    """The reply says whether the file is still wanted."""

    transfer: int
    state: TransferState
    bytes_done: int = 0
    validator: str | None = None
    message: str = ""


@dataclass
class Outcome:
    taken: dict[str, dict[str, tuple[int, int]]] = field(default_factory=dict)  # bytes and objects, by lot and stage
    shortfall: Need = field(default_factory=Need)
    holding: str = ""  # what holds the space that could not be freed
    fault: str = ""  # a condition's reason
    message: str = ""
    interrupted: bool = False

    def freed(self, lot: str | None = None) -> tuple[int, int]:
        lots = self.taken.values() if lot is None else [self.taken[lot]]
        figures = [figure for stages in lots for figure in stages.values()]
        return sum(size for size, _ in figures), sum(objects for _, objects in figures)


@dataclass(frozen=True)
class Finish(Request[None]):
    outcome: Outcome
    after: Counted | None = None  # the volume once files were deleted


REQUESTS: dict[str, Any] = {request.__name__: request for request in Request.__subclasses__()}


@cache
def adapter(shape: Any) -> TypeAdapter[Any]:
    return TypeAdapter(shape)


def to_wire(shape: Any, value: object) -> bytes:
    # Python's own encoder, because it can escape file names that are not UTF-8.
    return json.dumps(adapter(shape).dump_python(value)).encode()


def reply_shape(request: Request[Any]) -> Any:
    return get_args(vars(type(request))["__orig_bases__"][0])[0]
