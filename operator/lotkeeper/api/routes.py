"""The routes for people and caches."""

import asyncio
from typing import Literal, Self

from pydantic import Field, model_validator

from lotkeeper.api.routing import ROUTES, Call, NoInput, route
from lotkeeper.clock import clock
from lotkeeper.controller.rights import LOCK, REPORT, RUN
from lotkeeper.errors import NotFound
from lotkeeper.jsontypes import Json
from lotkeeper.keeper.holds import locks
from lotkeeper.keeper.queries import answers
from lotkeeper.keeper.queries.why import explain
from lotkeeper.keeper.runs import requests
from lotkeeper.keeper.usage import reports
from lotkeeper.lots import answers as tree_answers
from lotkeeper.lots.times import HOUR, SECOND
from lotkeeper.manifests.fields import Duration, FilePath, Model, Text, Time, spelled
from lotkeeper.manifests.parsing import FieldError

__all__ = ["ROUTES"]

_BATCH_POLL_SECONDS = 0.02


class AtPath(Model):
    path: FilePath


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


class RecentRuns(Recent):
    scans: bool = False


class Days(Model):
    days: int = Field(default=0, ge=0, le=3650)
    """How much of the fill's history to give."""


class Page(Model):
    after: int = Field(default=0, ge=0, le=2**62)
    """The `next` of the page before."""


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


@route("GET", "/lots")
def list_lots(call: Call, given: AtTime) -> Json:
    """The accepted lots, with their quotas and usage."""
    return tree_answers.lots(call.usage().shown, given.at)


@route("GET", "/lots/{lot}")
def get_lot(call: Call, given: AtTime) -> Json:
    """One lot."""
    return tree_answers.lot(call.usage().shown, call.names["lot"], given.at)


@route("GET", "/lots/{lot}/capacity")
def get_capacity(call: Call, given: Window) -> Json:
    """What a lot's children reserve at their peak in a window, and what that leaves."""
    return tree_answers.capacity(call.snapshot.tree, call.names["lot"], given.start, given.end)


@route("GET", "/lots/{lot}/history")
def get_lot_history(call: Call, given: Recent) -> Json:
    """A lot's own usage on each volume, as scans found it."""
    return call.ask(answers.lot_history, call.names["lot"], given.limit)


@route("GET", "/owner")
def get_owner(call: Call, given: PathAtTime) -> Json:
    """The lot that a path belongs to."""
    return tree_answers.owner(call.snapshot.tree, given.path, given.at)


@route("GET", "/room")
def get_room(call: Call, given: AtPath) -> Json:
    """The bytes and objects that may still be written at a path. null is unlimited."""
    return tree_answers.room(call.usage().committed, given.path, clock())


@route("GET", "/past")
def list_past(call: Call, given: Past) -> Json:
    """The lots that are past a limit."""
    ledger = call.usage().committed
    return {"lots": ledger.past(given.limit, given.at, children=given.children, hierarchical=given.hierarchical)}


@route("GET", "/volumes")
def list_volumes(call: Call, given: Days) -> Json:
    """Each volume's fill and watermarks."""
    found, usage = call.usage_cache.read(call.database, call.snapshot)
    with call.database.read() as session:
        return answers.volumes(session, found, usage.fills, given.days)


@route("POST", "/volumes/{volume}/reports", REPORT)
def add_report(call: Call, report: reports.Report) -> Json:
    """Tells of the fill, of usage, or of files put and removed."""
    return {"duplicate": not reports.receive(call.database, call.snapshot, call.names["volume"], report)}


@route("GET", "/why")
def get_explanation(call: Call, given: PathAtTime) -> Json:
    """Where a file went, and what protects it."""
    return call.ask(explain, call.usage(), given.path, given.at)


@route("GET", "/runs")
def list_runs(call: Call, given: RecentRuns) -> Json:
    """The latest runs."""
    return call.ask(answers.history, given.limit, scans=given.scans)


@route("POST", "/runs", RUN)
def add_runs(call: Call, request: requests.RunRequest) -> Json:
    """Asks for a scan, purge, eviction or validation, and gives the number of its run on each volume."""
    return {"runs": [run.id for run in requests.enqueue(call.database, call.snapshot, call.caller, request)]}


def _run_number(call: Call) -> int:
    text = call.names["run"]
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise NotFound(f"{text!r} is not the number of a run; see `lotkeeper history`")
    return int(text)


@route("GET", "/runs/{run}")
def get_run(call: Call, _: NoInput) -> Json:
    """A run's progress or result."""
    return call.ask(answers.run, _run_number(call))


@route("GET", "/runs/{run}/files")
def list_deleted_files(call: Call, given: Page) -> Json:
    """The files that a run deleted, a page at a time."""
    return call.ask(answers.deleted_files, _run_number(call), given.after)


@route("GET", "/pins")
def list_pins(call: Call, _: NoInput) -> Json:
    """The pinned paths."""
    return call.ask(answers.list_holds, pins=True)


@route("GET", "/transfers")
def list_transfers(call: Call, _: NoInput) -> Json:
    """The files that pins and locks fetch."""
    return call.ask(answers.list_transfers)


@route("GET", "/locks")
def list_locks(call: Call, _: NoInput) -> Json:
    """The locks."""
    return call.ask(answers.list_holds, pins=False)


@route("POST", "/locks", LOCK)
async def add_lock(call: Call, given: NewLock) -> Json:
    """Locks a file. If a purge is deleting it just then, the answer waits, and the file may be gone."""
    request = locks.LockRequest(given.path, given.holder or call.caller.user, given.lease, given.bytes, given.volume)
    lock = await asyncio.to_thread(locks.acquire, call.database, call.snapshot, call.caller, request)
    while lock.batch_under_way:
        await asyncio.sleep(_BATCH_POLL_SECONDS)
        lock = await asyncio.to_thread(locks.look_up, call.database, call.snapshot, lock.row.key)
    return answers.lock_json(lock)


@route("GET", "/locks/{lock}", LOCK)
def get_lock(call: Call, _: NoInput) -> Json:
    """A lock, with the state of its file's fetch."""
    return answers.lock_json(locks.look_up(call.database, call.snapshot, call.names["lock"]))


@route("PUT", "/locks/{lock}", LOCK)
def renew_lock(call: Call, given: LeaseTerm) -> Json:
    """Renews a lock's lease."""
    lock = locks.renew(call.database, call.snapshot, call.caller, call.names["lock"], given.lease)
    return answers.lock_json(lock)


@route("DELETE", "/locks/{lock}", LOCK)
def release_lock(call: Call, _: NoInput) -> Json:
    """Releases a lock."""
    locks.release(call.database, call.snapshot, call.caller, call.names["lock"])
    return {}


@route("GET", "/locate")
def locate(call: Call, given: AtPath) -> Json:
    """The volumes that hold a file, by the inventory."""
    return call.ask(answers.locate, given.path)


@route("GET", "/du")
def get_folder_sizes(call: Call, given: AtPath) -> Json:
    """The size of a folder, by the inventory."""
    return call.ask(answers.folder_sizes, given.path)
