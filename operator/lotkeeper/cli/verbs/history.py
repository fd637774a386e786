from typing import Annotated

import typer

from lotkeeper.answers.runs import DeletedFiles, PlannedFiles, RunInfo
from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import note, short_time, show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.targets.pages import all_deleted_files, all_planned_files
from lotkeeper.cli.views.files import show_deleted_files, show_planned_files, warn_if_incomplete
from lotkeeper.client.routes import PolicyApi
from lotkeeper.errors import UserError
from lotkeeper.lots.quantities import round_size

_DEFAULT_LIMIT = 20
_NOTHING = "nothing is on record"


class DryRunFiles(PlannedFiles, DeletedFiles):
    """The answer for a dry run. `files` is empty, because it only ever lists deletions."""

    dry_run: bool


@with_target_options
def command(
    options: TargetOptions,
    run: Annotated[
        int | None, typer.Option(min=1, help="List the files that this run deleted, or would have if it was dry.")
    ] = None,
    lot: Annotated[
        str | None, typer.Option(help="List this lot's usage over time; with --run, only this lot's files.")
    ] = None,
    scans: Annotated[bool, typer.Option("--scans", help="List scans too.")] = False,
    limit: Annotated[
        int | None, typer.Option(min=1, max=1000, help=f"The most runs or samples to list. Default: {_DEFAULT_LIMIT}.")
    ] = None,
    output: Output = Format.TEXT,
) -> None:
    if lot == "":
        raise UserError("--lot: the name is empty; name a lot, or leave the option out")
    if scans and (run or lot):
        raise UserError("--scans applies only to the list of runs; leave it out, or leave out --run and --lot")
    if run and limit:
        raise UserError("--limit does not apply to --run, which lists all of the run's files; leave it out")
    api = open_target(options).api
    if run:
        found = api.get_run(run)
        if options.volume not in (None, found.volume):
            raise UserError(f"--volume: run {run} was on {found.volume}; leave the option out")
        if lot and lot not in found.lots:
            api.get_lot_history(lot, 1)  # It refuses a lot that neither exists nor has a history.
        _show_files(api, found, lot, output)
    elif lot:
        _show_usage(api, lot, options.volume, limit or _DEFAULT_LIMIT, output)
    else:
        _show_runs(api, options.volume, limit or _DEFAULT_LIMIT, output, scans=scans)


def _show_files(api: PolicyApi, run: RunInfo, lot: str | None, output: Format) -> None:
    empty = f"no file of the lot {lot} is on record for run {run.run}" if lot else _NOTHING
    if not run.dry_run:
        deleted = all_deleted_files(api, run.run, lot)
        if output is Format.JSON:
            show_json(deleted)
        else:
            show_deleted_files(deleted.files, empty)
        return
    planned = all_planned_files(api, run.run, lot)
    if output is Format.JSON:
        show_json(DryRunFiles(files=[], dry_run=True, **dict(planned)))
    else:
        show_planned_files(planned.planned_files, empty)
        note(f"run {run.run} was a dry run, and deleted nothing")
    warn_if_incomplete(run, planned)


def _show_usage(api: PolicyApi, lot: str, volume: str | None, limit: int, output: Format) -> None:
    answer = api.get_lot_history(lot, limit, volume=volume)
    if output is Format.JSON:
        show_json(answer)
    else:
        rows = [(short_time(s.time), s.volume, round_size(s.bytes), s.objects) for s in answer.samples]
        table(("TIME", "VOLUME", "USED", "FILES"), rows, empty=_NOTHING)


def _show_runs(api: PolicyApi, volume: str | None, limit: int, output: Format, *, scans: bool) -> None:
    answer = api.list_runs(limit, scans=scans, volume=volume)
    if output is Format.JSON:
        show_json(answer)
    else:
        headings = ("RUN", "STARTED", "VOLUME", "KIND", "TRIGGER", "STATE", "FREED", "DETAIL")
        table(headings, map(_run_row, answer.runs), empty=_NOTHING)


def _run_row(run: RunInfo) -> list[object]:
    kind = f"{run.kind} (dry)" if run.dry_run else run.kind
    detail = run.activity or run.message or (run.summary if run.lots else "")
    started = short_time(run.start_time)
    return [run.run, started, run.volume, kind, run.trigger, run.state, _freed(run), detail]


def _freed(run: RunInfo) -> str:
    size = round_size(run.freed_bytes)
    if run.dry_run and run.freed_bytes:
        return f"0 (would free {size})"
    if not run.certain:
        return f"at least {size}" if run.freed_bytes else "unknown"
    return size
