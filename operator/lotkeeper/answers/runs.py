"""Answers about runs."""

from pydantic import Field

from lotkeeper.answers.base import Answer


class FreedInfo(Answer):
    freed_bytes: int
    freed_objects: int


class FreedFromLot(FreedInfo):
    stages: dict[str, FreedInfo]


class FreedEntry(FreedInfo):
    path: str
    kind: str
    lot: str
    stage: str


class FindingInfo(Answer):
    path: str
    kind: str
    """missing, unknown, resized, rewritten or corrupt."""
    detail: str


class RunInfo(Answer):
    run: int
    kind: str
    """scan, purge, evict, validate, fetch, measure, copy, send or harvest."""
    volume: str
    """For a harvest, peer/NAME."""
    trigger: str
    requested_by: str
    dry_run: bool
    state: str
    """Queued, Starting, Running, Succeeded, Interrupted or Failed."""
    activity: str
    start_time: str | None
    end_time: str | None
    freed_bytes: int
    freed_objects: int
    shortfall_bytes: int
    shortfall_inodes: int
    lots: dict[str, FreedFromLot]
    summary: str
    holding: str
    """What holds the space that could not be freed."""
    reason: str
    """Why it failed, as a condition's reason."""
    message: str
    freed_entries: int = 0
    """How many entries went whole. Their files are among freedObjects."""
    entries: list[FreedEntry] = Field(default=[])
    """The 50 largest of them."""
    certain: bool = True
    """False where a purge has not reported all that it deleted, so that the freed figures are only lower bounds."""
    counts: dict[str, int] | None = None
    """The findings of each kind. Only a validation that has ended has them, and only when it is asked for by number."""
    findings: list[FindingInfo] | None = None
    """With counts, the first 1,000 of them."""

    @property
    def succeeded(self) -> bool:
        return self.state == "Succeeded"


class RunList(Answer):
    runs: list[RunInfo]
    """The latest first."""


class RunNumbers(Answer):
    runs: list[int]


class DeletedFile(Answer):
    path: str
    lot: str
    stage: str
    bytes: int
    time: str
    certain: bool
    """False where the run was cut off, and the file may still be there."""
    objects: int = 1
    entry_kind: str | None = None
    """Set where the path is that of an entry, which went whole."""


class DeletedFiles(Answer):
    files: list[DeletedFile]


class DeletedFilesPage(DeletedFiles):
    next: int | None
    """The `after` of the next page. null on the last."""


class PlannedFile(Answer):
    """A file or an entry that a dry run would have deleted. The run did not delete it."""

    path: str
    volume: str
    lot: str
    stage: str
    bytes: int
    objects: int
    entry_kind: str | None
    """Set where the path is that of an entry, which would go whole."""


class PlannedFiles(Answer):
    """The files that a dry run would have deleted, in the order in which it chose them."""

    planned_files: list[PlannedFile]
    pruned: bool
    """Whether some or all of the run's files are no longer on record. Of several pages, only the last one says so."""


class PlannedFilesPage(PlannedFiles):
    """One page of the files of a dry run."""

    next: int | None
    """The `after` of the next page. null on the last."""
