"""What a cache says between scans. It shows in status and hastens runs, but no file is deleted on its word."""

from collections import Counter, defaultdict
from typing import Annotated, Literal, NotRequired, Self

from pydantic import Field, model_validator
from typing_extensions import TypedDict

from lotkeeper.clock import clock
from lotkeeper.errors import NotFound, UserError
from lotkeeper.keeper import records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.keeper.usage.uses import note_uses
from lotkeeper.lots.paths import normalise
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.manifests.fields import FilePath, Model, Text, Time
from lotkeeper.store import usage, wakeups
from lotkeeper.store.database import Database
from lotkeeper.store.values import Levels, MergedReport, ReportedDisk

Amount = Annotated[int, Field(ge=0, le=2**60)]
Signed = Annotated[int, Field(ge=-(2**60), le=2**60)]


class DiskReport(Model):
    used_bytes: Amount
    free_bytes: Amount
    used_inodes: Amount = 0
    free_inodes: Amount = 0

    def figures(self) -> ReportedDisk:
        return ReportedDisk(self.used_bytes, self.free_bytes, self.used_inodes, self.free_inodes)


class UsageReport(Model):
    lot: Text | None = None
    folder: FilePath | None = None
    """Stands for the lot that holds it. The figures of one lot's folders in a report are added up."""
    delta: bool = False
    """Whether the figures are changes. Otherwise they replace the lot's figures on this volume."""
    bytes: Signed | None = None
    objects: Signed | None = None
    bytes_being_written: Signed | None = None
    objects_being_written: Signed | None = None

    @model_validator(mode="after")
    def _has_one_subject(self) -> Self:
        if (self.lot is None) == (self.folder is None):
            raise ValueError("give either lot or folder")
        return self


class FileEvent(TypedDict):  # a model for each would cost more than all the rest of a report
    path: str
    event: Literal["put", "removed", "read"]
    bytes: NotRequired[Amount]


class Report(Model):
    id: Text = Field(min_length=1, max_length=200)
    """A report whose id was seen before is ignored, so it is safe to send again."""
    time: Time | None = None
    """When it was true. One from before the last scan is ignored. Omitted: now."""
    used_bytes: Amount | None = None
    """The fill, as the watermarks mean it."""
    disk: DiskReport | None = None
    """The filesystem's figures."""
    usage: list[UsageReport] = Field(default=[])
    files: list[FileEvent] = Field(default=[])


def receive(database: Database, snapshot: Snapshot, volume: str, report: Report) -> bool:
    """Stores the report, merged to one change for each lot. False if it was stored before."""
    if volume not in snapshot.volumes:
        raise NotFound(f"the policy has no bound claim named {volume!r}; name one of {', '.join(snapshot.volumes)}")
    now = clock()
    time = min(report.time or now, now)
    levels: dict[str, Levels] = {}
    changes, reads = _file_changes(snapshot, report.files, time)
    for index, entry in enumerate(report.usage):
        lot = entry.lot or snapshot.tree.folder_holder(entry.folder or "/", time, until_emptied=True)
        if lot not in snapshot.tree.lots:
            raise UserError(f"usage[{index}].lot: there is no lot named {lot!r}; report by folder, or correct the name")
        figures = (entry.bytes, entry.objects, entry.bytes_being_written, entry.objects_being_written)
        if entry.delta:
            changes[lot] = changes.get(lot, EMPTY).plus(Tally(*(figure or 0 for figure in figures)))
        else:
            pairs = zip(levels.get(lot, Levels()), figures, strict=True)
            levels[lot] = Levels._make(old if new is None else (old or 0) + new for old, new in pairs)
    content = MergedReport(changes, levels, report.used_bytes, report.disk.figures() if report.disk else None)
    with database.write(durable=False) as session:
        policy, volumes, _ = records.require(session, snapshot)
        wakeups.add(session, snapshot.namespace, snapshot.name)
        is_new = usage.add_report(session, volumes[volume].id, report.id, time, content)
        if is_new and reads:
            note_uses(session, snapshot, policy.id, reads, time)
        return is_new


def _file_changes(snapshot: Snapshot, files: list[FileEvent], time: int) -> tuple[dict[str, Tally], Counter[str]]:
    """By lot, and how often each path was read."""
    tree = snapshot.tree
    reads = Counter[str]()
    sizes = defaultdict[str, int](int)
    objects = defaultdict[str, int](int)
    for index, file in enumerate(files):
        try:
            path = normalise(file["path"])
        except ValueError as error:
            raise UserError(f"files[{index}].path: {error}") from None
        if file["event"] == "read":
            reads[path] += 1
            continue
        if "bytes" not in file:
            raise UserError(f"files[{index}].bytes: it is missing; give the size of the file")
        # Files that share a folder share a lot, unless one is claimed by name or prefix.
        place = tree.claims.prefixes.stand_in(path, tree.claims)
        sign = 1 if file["event"] == "put" else -1
        sizes[place] += sign * file["bytes"]
        objects[place] += sign
    changes: dict[str, Tally] = {}
    for place, size in sizes.items():
        lot = tree.holder(place, time, until_emptied=True)
        changes[lot] = changes.get(lot, EMPTY).plus(Tally(size, objects[place]))
    return changes, reads
