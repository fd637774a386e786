from typing import Annotated

import typer

from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import short_time, show_json, table
from lotkeeper.cli.targets.base import Target
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.jsontypes import Json
from lotkeeper.lots.quantities import round_size


@with_target_options
def command(
    options: TargetOptions,
    run: Annotated[int | None, typer.Option(min=1, help="List the files that this run deleted.")] = None,
    lot: Annotated[str | None, typer.Option(help="List this lot's usage over time.")] = None,
    scans: Annotated[bool, typer.Option("--scans", help="List scans too.")] = False,
    limit: Annotated[int, typer.Option(min=1, max=1000, help="The most runs or samples to list.")] = 20,
    output: Output = Format.TEXT,
) -> None:
    target = open_target(options)
    if run:
        answer = _deleted_files(target, run)
        headings = ["PATH", "LOT", "STAGE", "BYTES"]
        rows = [[f["path"], f["lot"], f["stage"] + "?" * (not f["certain"]), f["bytes"]] for f in answer["files"]]
    elif lot:
        answer = target.get("/lots/{lot}/history", {"lot": lot}, limit=limit)
        headings = ["TIME", "VOLUME", "USED", "FILES"]
        rows = [[short_time(s["time"]), s["volume"], round_size(s["bytes"]), s["objects"]] for s in answer["samples"]]
    else:
        answer = target.get("/runs", limit=limit, scans=scans)
        headings = ["RUN", "STARTED", "VOLUME", "KIND", "TRIGGER", "STATE", "FREED", "DETAIL"]
        rows = [_run_row(each) for each in answer["runs"] if options.volume in (None, each["volume"])]
    if output is Format.JSON:
        show_json(answer)
    else:
        table(headings, rows, empty="nothing is on record")


def _deleted_files(target: Target, run: int) -> Json:
    files, after = [], 0
    while after is not None:
        page = target.get("/runs/{run}/files", {"run": run}, after=after)
        files += page["files"]
        after = page["next"]
    return {"files": files}


def _run_row(run: Json) -> list[object]:
    kind = run["kind"] + " (dry)" * run["dryRun"]
    detail = run["activity"] or run["message"] or (run["summary"] if run["lots"] else "")
    identity = [run["run"], short_time(run["startTime"]), run["volume"], kind, run["trigger"]]
    return [*identity, run["state"], round_size(run["freedBytes"]), detail]
