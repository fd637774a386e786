"""Collects the pages of the API's lists of files."""

from lotkeeper.answers.runs import DeletedFiles, PlannedFiles
from lotkeeper.client.routes import PolicyApi


def all_deleted_files(api: PolicyApi, run: int, lot: str | None = None) -> DeletedFiles:
    """Return every file that a run deleted, or those of one lot."""
    page = api.list_deleted_files(run, lot=lot)
    files = list(page.files)
    while page.next is not None:
        page = api.list_deleted_files(run, after=page.next, lot=lot)
        files += page.files
    return DeletedFiles(files=files)


def all_planned_files(api: PolicyApi, run: int, lot: str | None = None) -> PlannedFiles:
    """Return every file that a dry run would delete, or those of one lot."""
    page = api.list_planned_files(run, lot=lot)
    files = list(page.planned_files)
    while page.next is not None:
        page = api.list_planned_files(run, after=page.next, lot=lot)
        files += page.planned_files
    return PlannedFiles(planned_files=files, pruned=page.pruned)
