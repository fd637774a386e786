from typing import Annotated

import typer

from lotkeeper.answers.base import Answer
from lotkeeper.answers.runs import DeletedFiles, RunInfo
from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import short_time, show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.client.routes import PolicyApi
from lotkeeper.lots.quantities import round_size


@with_target_options
def command(
    options: TargetOptions,
    run: Annotated[int | None, typer.Option(min=1, help="List the files and entries that this run deleted.")] = None,
    lot: Annotated[str | None, typer.Option(help="List this lot's usage over time.")] = None,
    scans: Annotated[bool, typer.Option("--scans", help="List scans too.")] = False,
    limit: Annotated[int, typer.Option(min=1, max=1000, help="The most runs or samples to list.")] = 20,
    output: Output = Format.TEXT,
) -> None:
    api = open_target(options).api
    answer: Answer
    rows: list[list[object]]
    if run:
        answer = _deleted_files(api, run)
        headings = ["PATH", "LOT", "STAGE", "BYTES"]
        rows = [[f.path, f.lot, f.stage if f.certain else f"{f.stage}?", f.bytes] for f in answer.files]
        if any(file.entry_kind for file in answer.files):
            headings.append("ENTRY")
            for row, file in zip(rows, answer.files, strict=True):
                row.append(file.entry_kind and f"{file.entry_kind}, {file.objects} files")
    elif lot:
        answer = api.get_lot_history(lot, limit)
        headings = ["TIME", "VOLUME", "USED", "FILES"]
        rows = [[short_time(s.time), s.volume, round_size(s.bytes), s.objects] for s in answer.samples]
    else:
        answer = api.list_runs(limit, scans=scans)
        headings = ["RUN", "STARTED", "VOLUME", "KIND", "TRIGGER", "STATE", "FREED", "DETAIL"]
        rows = [_run_row(each) for each in answer.runs if options.volume in (None, each.volume)]
    if output is Format.JSON:
        show_json(answer)
    else:
        table(headings, rows, empty="nothing is on record")


def _deleted_files(api: PolicyApi, run: int) -> DeletedFiles:
    page = api.list_deleted_files(run)
    files = list(page.files)
    while page.next is not None:
        page = api.list_deleted_files(run, after=page.next)
        files += page.files
    return DeletedFiles(files=files)


def _run_row(run: RunInfo) -> list[object]:
    kind = f"{run.kind} (dry)" if run.dry_run else run.kind
    detail = run.activity or run.message or (run.summary if run.lots else "")
    started = short_time(run.start_time)
    freed = round_size(run.freed_bytes)
    return [run.run, started, run.volume, kind, run.trigger, run.state, freed, detail]
