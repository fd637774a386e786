"""Lists the files that a run deleted, or that a dry run would delete."""

from collections.abc import Sequence

from lotkeeper.answers.runs import DeletedFile, PlannedFile, PlannedFiles, RunInfo
from lotkeeper.cli.output import note, table
from lotkeeper.lots.quantities import counted


def show_deleted_files(files: Sequence[DeletedFile], empty: str) -> None:
    """Print a row for each file. A question mark after the stage means that the file may still be there."""
    rows = [[file.path, file.lot, file.stage if file.certain else f"{file.stage}?", file.bytes] for file in files]
    _show(["PATH", "LOT", "STAGE", "BYTES"], rows, files, empty)


def show_planned_files(files: Sequence[PlannedFile], empty: str = "") -> None:
    """Print a row for each file, under a heading that cannot be mistaken for a list of deletions."""
    rows = [[file.path, file.volume, file.lot, file.stage, file.bytes] for file in files]
    _show(["WOULD-DELETE", "VOLUME", "LOT", "STAGE", "BYTES"], rows, files, empty)


def warn_if_incomplete(run: RunInfo, listed: PlannedFiles) -> None:
    """Warn if the list of a dry run lacks files that the run would delete."""
    if listed.pruned:
        note(
            f"warning: the list of run {run.run} has been pruned, and lacks some or all of its {run.freed_objects} "
            "files; only the latest dry runs keep their lists, so make a new one with `lotkeeper plan --files`"
        )
    elif not run.succeeded:
        ending = {"Failed": "failed", "Interrupted": "was interrupted"}.get(run.state, "has not finished")
        note(f"warning: run {run.run} {ending}, so its list may be incomplete")


def _show(
    headings: list[str], rows: list[list[object]], files: Sequence[DeletedFile | PlannedFile], empty: str
) -> None:
    if any(file.entry_kind for file in files):
        headings.append("ENTRY")
        for row, file in zip(rows, files, strict=True):
            row.append(file.entry_kind and f"{file.entry_kind}, {counted(file.objects, 'file')}")
    table(headings, rows, empty)
