"""A typed method for each route of a policy, named as its operationId in the OpenAPI document."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, TypedDict, TypeVar, Unpack
from urllib.parse import quote

from pydantic.alias_generators import to_camel

from lotkeeper.answers.base import Answer
from lotkeeper.answers.copies import CopyOverview
from lotkeeper.answers.files import CopyList, Explanation, FileLocation, FolderSizes
from lotkeeper.answers.holds import LockInfo, LockList, PinList, PinObjects, Released, TransferList
from lotkeeper.answers.lots import CapacityInfo, LotHistory, LotInfo, LotList, LotNames, OwnerInfo, RoomInfo
from lotkeeper.answers.peers import InventoryDigests, InventoryPage, InventorySummary, PeerList
from lotkeeper.answers.runs import DeletedFilesPage, PlannedFilesPage, RunInfo, RunList, RunNumbers
from lotkeeper.answers.volumes import ReportReceipt, VolumeList
from lotkeeper.jsontypes import Json
from lotkeeper.lots.times import from_datetime

Moment = datetime | int | None  # an aware datetime, or Unix milliseconds
RunAction = Literal["scan", "purge", "evict", "validate"]
Expected = TypeVar("Expected", bound=Answer)


class RunOptions(TypedDict, total=False):
    dry_run: bool
    at: int | None  # in Unix milliseconds
    now: bool
    path: str | None
    lot: str | None
    checksums: bool
    repair: bool


def run_request(action: RunAction, volume: str | None, options: RunOptions) -> Json:
    return {"action": action, "volume": volume} | {to_camel(name): value for name, value in options.items()}


class PolicyApi(ABC):
    """A subclass says how a request travels. A time that is left out is now, and a lease is in seconds."""

    @abstractmethod
    def request(self, method: str, route: str, query: Mapping[str, object] | None = None, body: object = None) -> Any:
        """The answer as JSON. `route` starts below the policy, as in `/room`."""

    def _get(self, answer: type[Expected], route: str, **query: object) -> Expected:
        return answer.model_validate(self.request("GET", route, query))

    def _send(self, answer: type[Expected], method: str, route: str, body: object = None) -> Expected:
        return answer.model_validate(self.request(method, route, body=body))

    def list_lots(self, at: Moment = None) -> LotList:
        return self._get(LotList, "/lots", at=_instant(at))

    def get_lot(self, lot: str, at: Moment = None) -> LotInfo:
        return self._get(LotInfo, f"/lots/{_segment(lot)}", at=_instant(at))

    def get_capacity(self, lot: str, start: Moment = None, end: Moment = None) -> CapacityInfo:
        """Without a start or an end, the window is open on that side."""
        window = {"from": _instant(start), "to": _instant(end)}
        return self._get(CapacityInfo, f"/lots/{_segment(lot)}/capacity", **window)

    def get_lot_history(self, lot: str, limit: int | None = None, *, volume: str | None = None) -> LotHistory:
        return self._get(LotHistory, f"/lots/{_segment(lot)}/history", limit=limit, volume=volume)

    def get_owner(self, path: str, at: Moment = None) -> OwnerInfo:
        return self._get(OwnerInfo, "/owner", path=path, at=_instant(at))

    def get_room(self, path: str) -> RoomInfo:
        return self._get(RoomInfo, "/room", path=path)

    def list_past(
        self, limit: str, at: Moment = None, *, children: bool = False, hierarchical: bool = False
    ) -> LotNames:
        return self._get(LotNames, "/past", limit=limit, at=_instant(at), children=children, hierarchical=hierarchical)

    def list_volumes(self, days: int = 0) -> VolumeList:
        return self._get(VolumeList, "/volumes", days=days)

    def add_report(self, volume: str, report: Mapping[str, object]) -> ReportReceipt:
        return self._send(ReportReceipt, "POST", f"/volumes/{_segment(volume)}/reports", dict(report))

    def get_explanation(self, path: str, at: Moment = None) -> Explanation:
        return self._get(Explanation, "/why", path=path, at=_instant(at))

    def list_runs(self, limit: int | None = None, *, scans: bool = False, volume: str | None = None) -> RunList:
        return self._get(RunList, "/runs", limit=limit, scans=scans, volume=volume)

    def add_runs(self, action: RunAction, volume: str | None = None, **options: Unpack[RunOptions]) -> RunNumbers:
        return self._send(RunNumbers, "POST", "/runs", run_request(action, volume, options))

    def get_run(self, run: int) -> RunInfo:
        return self._get(RunInfo, f"/runs/{run:d}")

    def list_deleted_files(self, run: int, after: int = 0, *, lot: str | None = None) -> DeletedFilesPage:
        return self._get(DeletedFilesPage, f"/runs/{run:d}/files", after=after, lot=lot)

    def list_planned_files(self, run: int, after: int = 0, *, lot: str | None = None) -> PlannedFilesPage:
        return self._get(PlannedFilesPage, f"/runs/{run:d}/plan", after=after, lot=lot)

    def list_pins(self) -> PinList:
        return self._get(PinList, "/pins")

    def list_pin_objects(
        self, pin: str, path: str = "/", *, recursive: bool = False, after: str | None = None
    ) -> PinObjects:
        return self._get(PinObjects, f"/pins/{_segment(pin)}/objects", path=path, recursive=recursive, after=after)

    def list_copies(self, *, lot: str | None = None) -> CopyOverview:
        return self._get(CopyOverview, "/copies", lot=lot)

    def list_transfers(self) -> TransferList:
        return self._get(TransferList, "/transfers")

    def list_locks(self) -> LockList:
        return self._get(LockList, "/locks")

    def add_lock(
        self, path: str, *, holder: str = "", lease: float = 60, size: int = 0, volume: str | None = None
    ) -> LockInfo:
        body = {"path": path, "holder": holder, "bytes": size, "lease": _duration(lease), "volume": volume}
        return self._send(LockInfo, "POST", "/locks", body)

    def get_lock(self, lock: str) -> LockInfo:
        return self._get(LockInfo, f"/locks/{_segment(lock)}")

    def renew_lock(self, lock: str, lease: float = 60) -> LockInfo:
        return self._send(LockInfo, "PUT", f"/locks/{_segment(lock)}", {"lease": _duration(lease)})

    def release_lock(self, lock: str) -> Released:
        return self._send(Released, "DELETE", f"/locks/{_segment(lock)}")

    def locate(self, path: str, *, for_write: bool = False) -> CopyList:
        return self._get(CopyList, "/locate", path=path, forWrite=for_write or None)

    def find_file(self, path: str) -> FileLocation:
        """It does not follow the redirect."""
        return self._get(FileLocation, "/files", path=path)

    def get_folder_sizes(self, path: str) -> FolderSizes:
        return self._get(FolderSizes, "/du", path=path)

    def list_peers(self) -> PeerList:
        return self._get(PeerList, "/peers")

    def add_harvests(self, peer: str | None = None, *, compare: bool = False) -> RunNumbers:
        return self._send(RunNumbers, "POST", "/harvests", {"peer": peer, "compare": compare})

    def get_inventory(self) -> InventorySummary:
        return self._get(InventorySummary, "/inventory")

    def list_inventory(
        self, volume: str, start: int = 0, end: int | None = None, *, since: int | None = None
    ) -> InventoryPage:
        query = {"from": start, "to": end, "since": since}
        return self._get(InventoryPage, f"/inventory/{_segment(volume)}/files", **query)

    def list_digests(self, volume: str, start: int = 0) -> InventoryDigests:
        return self._get(InventoryDigests, f"/inventory/{_segment(volume)}/digests", **{"from": start})


def _segment(name: str) -> str:
    return quote(name, safe="", errors="surrogateescape")


def _instant(moment: Moment) -> int | None:
    return from_datetime(moment) if isinstance(moment, datetime) else moment


def _duration(seconds: float) -> str:
    return f"{int(seconds * 1000)}ms"
