"""The routes for people and caches."""

import asyncio
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from lotkeeper.answers.copies import CopyOverview
from lotkeeper.answers.files import CopyList, Explanation, FileLocation, FolderSizes
from lotkeeper.answers.holds import LockInfo, LockList, PinList, PinObjects, Released, TransferList
from lotkeeper.answers.lots import CapacityInfo, LotHistory, LotInfo, LotList, LotNames, OwnerInfo, RoomInfo
from lotkeeper.answers.peers import InventoryDigests, InventoryPage, InventorySummary, PeerList
from lotkeeper.answers.runs import DeletedFilesPage, PlannedFilesPage, RunInfo, RunList, RunNumbers
from lotkeeper.answers.volumes import ReportReceipt, VolumeList
from lotkeeper.api.routing import ROUTES, Call, NoInput, find_route, route
from lotkeeper.clock import clock
from lotkeeper.controller.rights import LOCK, REPORT, RUN
from lotkeeper.errors import NotFound
from lotkeeper.keeper.holds import locks
from lotkeeper.keeper.queries import copies, files, held, history, listings, locations, peers, samples
from lotkeeper.keeper.queries.pin_objects import pin_objects
from lotkeeper.keeper.queries.why import explain
from lotkeeper.keeper.runs import requests
from lotkeeper.keeper.usage import reports
from lotkeeper.lots.paths import normalise
from lotkeeper.lots.times import HOUR, SECOND
from lotkeeper.manifests.fields import Duration, FilePath, Model, Text, Time, spelled
from lotkeeper.manifests.parsing import FieldError
from lotkeeper.protocol import BUCKETS, BUCKETS_IN_A_SLICE

__all__ = ["ROUTES", "find_route"]  # from here, they come with the table filled

_BATCH_POLL_SECONDS = 0.02


def _not_a_dot(text: object) -> object:
    """Refuse `.`, which would stand for the whole cache, since the API has no working directory."""
    if isinstance(text, str) and not text.startswith("/") and normalise(text) == "/":
        raise ValueError(f"{text!r} is relative; write the path from the top of the cache, starting with /")
    return text


class AtPath(Model):
    path: Annotated[FilePath, BeforeValidator(_not_a_dot)]


class AtTime(Model):
    at: Time = Field(default_factory=clock)
    """Omitted: now."""


class PathAtTime(AtPath, AtTime):
    pass


class Window(Model):
    start: Time | None = Field(default=None, alias="from")
    end: Time | None = Field(default=None, alias="to")


class Past(AtTime):
    limit: Literal["dedicated", "opportunistic", "objects", "expiration", "deletion"]
    children: bool = False
    hierarchical: bool = False


class Recent(Model):
    limit: int = Field(default=50, ge=1, le=1000)
    volume: Text | None = None
    """Omitted: all volumes."""


class RecentRuns(Recent):
    scans: bool = False


class Days(Model):
    days: int = Field(default=0, ge=0, le=3650)
    """How much of the fill's history to give."""


class OfLot(Model):
    lot: Text | None = None
    """Omitted: all that ask for copies."""


class Page(Model):
    after: int = Field(default=0, ge=0, le=2**62)
    """The `next` of the page before."""
    lot: Text | None = None
    """Omitted: the files of all lots."""


class PinFolder(Model):
    path: FilePath = "/"
    """As the pin's pods see it."""
    recursive: bool = False
    """All files below it, and no folders."""
    after: FilePath | None = None
    """The `next` of the page before."""


class Sought(AtPath):
    for_write: bool = False
    """Also name the volume that should take the file."""


class InventoryRange(Model):
    start: int = Field(default=0, alias="from", ge=0, lt=BUCKETS)
    """The first bucket: 0, or the `next` of the page before."""
    end: int = Field(default=BUCKETS, alias="to", ge=1, le=BUCKETS)
    """The bucket after the last."""
    since: int | None = Field(default=None, ge=0, le=2**62)
    """A cursor: only the buckets that have changed after it."""


class FromSlice(Model):
    start: int = Field(default=0, alias="from", ge=0, lt=BUCKETS // BUCKETS_IN_A_SLICE)
    """The first slice."""


class LeaseTerm(Model):
    lease: Duration = spelled("60s")
    """From 1s to 1h. The lock lapses unless it is renewed within this time."""

    @model_validator(mode="after")
    def _is_short(self) -> Self:
        if not SECOND <= self.lease <= HOUR:
            raise FieldError("lease", "write one from 1s to 1h, and renew it; for longer, use a LotPin")
        return self


class NewLock(LeaseTerm, AtPath):
    holder: Text = Field(default="", max_length=200)
    """A name to show in lists. Omitted: the caller's."""
    bytes: reports.Amount = 0
    """The file's size, if known. It counts against the lot's cap at once, not only from the next scan."""
    volume: Text | None = None
    """The claim that an absent file is fetched to, where the policy has origins."""


@route("GET", "/lots", AtTime, LotList)
def list_lots(call: Call, given: AtTime) -> LotList:
    """The accepted lots, with their quotas and usage."""
    return LotList.of(call.usage().shown, given.at)


@route("GET", "/lots/{lot}", AtTime, LotInfo)
def get_lot(call: Call, given: AtTime) -> LotInfo:
    """One lot."""
    return LotInfo.of(call.usage().shown, call.names["lot"], given.at)


@route("GET", "/lots/{lot}/capacity", Window, CapacityInfo)
def get_capacity(call: Call, given: Window) -> CapacityInfo:
    """What a lot's children reserve at their peak in a window, and what that leaves."""
    return CapacityInfo.of(call.snapshot.tree, call.names["lot"], given.start, given.end)


@route("GET", "/lots/{lot}/history", Recent, LotHistory)
def get_lot_history(call: Call, given: Recent) -> LotHistory:
    """A lot's own usage on each volume, as scans found it."""
    return call.ask(samples.lot_history, call.names["lot"], given.limit, given.volume)


@route("GET", "/owner", PathAtTime, OwnerInfo)
def get_owner(call: Call, given: PathAtTime) -> OwnerInfo:
    """The lot that a path belongs to."""
    return OwnerInfo.of(call.snapshot.tree, given.path, given.at)


@route("GET", "/room", AtPath, RoomInfo)
def get_room(call: Call, given: AtPath) -> RoomInfo:
    """The bytes and objects that may still be written at a path. null is unlimited."""
    return RoomInfo.of(call.usage().committed, given.path, clock())


@route("GET", "/past", Past, LotNames)
def list_past(call: Call, given: Past) -> LotNames:
    """The lots that are past a limit."""
    ledger = call.usage().committed
    return LotNames(lots=ledger.past(given.limit, given.at, children=given.children, hierarchical=given.hierarchical))


@route("GET", "/volumes", Days, VolumeList)
def list_volumes(call: Call, given: Days) -> VolumeList:
    """Each volume's fill and watermarks."""
    found, usage = call.usage_cache.read(call.database, call.snapshot)
    with call.database.read() as session:
        return samples.volumes(session, call.snapshot, found, usage.fills, given.days)


@route("POST", "/volumes/{volume}/reports", reports.Report, ReportReceipt, REPORT)
def add_report(call: Call, report: reports.Report) -> ReportReceipt:
    """Tells of the fill, of usage, or of files put and removed."""
    return ReportReceipt(duplicate=not reports.receive(call.database, call.snapshot, call.names["volume"], report))


@route("GET", "/why", PathAtTime, Explanation)
def get_explanation(call: Call, given: PathAtTime) -> Explanation:
    """Where a file went, and what protects it."""
    return call.ask(explain, call.usage(), given.path, given.at)


@route("GET", "/runs", RecentRuns, RunList)
def list_runs(call: Call, given: RecentRuns) -> RunList:
    """The latest runs."""
    return call.ask(history.recent_runs, given.limit, scans=given.scans, volume=given.volume)


@route("POST", "/runs", requests.RunRequest, RunNumbers, RUN)
def add_runs(call: Call, request: requests.RunRequest) -> RunNumbers:
    """Asks for a scan, purge, eviction or validation, and gives the number of its run on each volume."""
    return RunNumbers(runs=[run.id for run in requests.enqueue(call.database, call.snapshot, call.caller, request)])


def _run_number(call: Call) -> int:
    text = call.names["run"]
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise NotFound(f"{text!r} is not the number of a run; see `lotkeeper history`")
    return int(text)


@route("GET", "/runs/{run}", NoInput, RunInfo)
def get_run(call: Call, _: NoInput) -> RunInfo:
    """A run's progress or result."""
    return call.ask(history.run, _run_number(call))


@route("GET", "/runs/{run}/files", Page, DeletedFilesPage)
def list_deleted_files(call: Call, given: Page) -> DeletedFilesPage:
    """The files that a run deleted, a page at a time."""
    return call.ask(history.deleted_files, _run_number(call), given.after, given.lot)


@route("GET", "/runs/{run}/plan", Page, PlannedFilesPage)
def list_planned_files(call: Call, given: Page) -> PlannedFilesPage:
    """The files that a dry run would have deleted, a page at a time."""
    return call.ask(history.planned_files, _run_number(call), given.after, given.lot)


@route("GET", "/pins", NoInput, PinList)
def list_pins(call: Call, _: NoInput) -> PinList:
    """The pinned paths."""
    return call.ask(held.pins)


@route("GET", "/pins/{pin}/objects", PinFolder, PinObjects)
def list_pin_objects(call: Call, given: PinFolder) -> PinObjects:
    """What a pin mounts or fetches, by the paths that its pods see, with each file's state."""
    return call.ask(pin_objects, call.names["pin"], given.path, given.after or "", recursive=given.recursive)


@route("GET", "/copies", OfLot, CopyOverview)
def list_copies(call: Call, given: OfLot) -> CopyOverview:
    """The files that lack copies, and the copies that are under way."""
    return call.ask(copies.overview, given.lot)


@route("GET", "/transfers", NoInput, TransferList)
def list_transfers(call: Call, _: NoInput) -> TransferList:
    """The files that pins and locks fetch."""
    return call.ask(held.transfers)


@route("GET", "/locks", NoInput, LockList)
def list_locks(call: Call, _: NoInput) -> LockList:
    """The locks."""
    return call.ask(held.locks)


@route("POST", "/locks", NewLock, LockInfo, LOCK)
async def add_lock(call: Call, given: NewLock) -> LockInfo:
    """Locks a file. If a purge is deleting it just then, the answer waits, and the file may be gone."""
    request = locks.LockRequest(given.path, given.holder or call.caller.user, given.lease, given.bytes, given.volume)
    lock = await asyncio.to_thread(locks.acquire, call.database, call.snapshot, call.caller, request)
    while lock.batch_under_way:
        await asyncio.sleep(_BATCH_POLL_SECONDS)
        lock = await asyncio.to_thread(locks.look_up, call.database, call.snapshot, lock.row.key)
    return held.lock_info(lock)


@route("GET", "/locks/{lock}", NoInput, LockInfo, LOCK)
def get_lock(call: Call, _: NoInput) -> LockInfo:
    """A lock, with the state of its file's fetch."""
    return held.lock_info(locks.look_up(call.database, call.snapshot, call.names["lock"]))


@route("PUT", "/locks/{lock}", LeaseTerm, LockInfo, LOCK)
def renew_lock(call: Call, given: LeaseTerm) -> LockInfo:
    """Renews a lock's lease."""
    lock = locks.renew(call.database, call.snapshot, call.caller, call.names["lock"], given.lease)
    return held.lock_info(lock)


@route("DELETE", "/locks/{lock}", NoInput, Released, LOCK)
def release_lock(call: Call, _: NoInput) -> Released:
    """Releases a lock."""
    locks.release(call.database, call.snapshot, call.caller, call.names["lock"])
    return Released()


@route("GET", "/locate", Sought, CopyList)
def locate(call: Call, given: Sought) -> CopyList:
    """The volumes that hold a file, here and at the peers, by the inventory."""
    if given.for_write:
        return call.ask(locations.locate_for_write, call.usage(), given.path, clock())
    return call.ask(locations.locate, given.path)


@route("GET", "/files", AtPath, FileLocation)
def find_file(call: Call, given: AtPath) -> FileLocation:
    """Redirects to a holder of the file that was up when last heard of."""
    return call.ask(locations.best_holder, given.path)


@route("GET", "/du", AtPath, FolderSizes)
def get_folder_sizes(call: Call, given: AtPath) -> FolderSizes:
    """The size of a folder, by the inventory."""
    return call.ask(files.folder_sizes, given.path)


@route("GET", "/peers", NoInput, PeerList)
def list_peers(call: Call, _: NoInput) -> PeerList:
    """The peers, with what was harvested from each, and when."""
    return call.ask(peers.peers_of)


@route("POST", "/harvests", requests.HarvestRequest, RunNumbers, RUN)
def add_harvests(call: Call, request: requests.HarvestRequest) -> RunNumbers:
    """Asks for a harvest now, and gives the number of its run for each peer."""
    return RunNumbers(
        runs=[r.id for r in requests.enqueue_harvests(call.database, call.snapshot, call.caller, request)]
    )


@route("GET", "/inventory", NoInput, InventorySummary)
def get_inventory(call: Call, _: NoInput) -> InventorySummary:
    """For peers: the policy's own volumes, each with its URL and the cursor of its inventory."""
    return call.ask(listings.summary, call.usage())


@route("GET", "/inventory/{volume}/files", InventoryRange, InventoryPage)
def list_inventory(call: Call, given: InventoryRange) -> InventoryPage:
    """For peers: a volume's files, or its changes, a page at a time."""
    return call.ask(listings.page, call.names["volume"], range(given.start, given.end), given.since)


@route("GET", "/inventory/{volume}/digests", FromSlice, InventoryDigests)
def list_digests(call: Call, given: FromSlice) -> InventoryDigests:
    """For peers: a digest for each slice of 256 buckets, a page at a time."""
    return call.ask(listings.digests, call.names["volume"], given.start)
