from typing import Annotated

import typer

from lotkeeper.cli.options import At, Format, Output, TargetOptions, instant, with_target_options
from lotkeeper.cli.output import note
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.targets.pages import all_planned_files
from lotkeeper.cli.views.purges import show_purges
from lotkeeper.cli.warnings import warn_about


@with_target_options
def command(
    options: TargetOptions,
    at: At = None,
    now: Annotated[bool, typer.Option("--now", help="Plan as for `purge --now`.")] = False,
    list_files: Annotated[bool, typer.Option("--files", help="List every file and entry that would go.")] = False,
    output: Output = Format.TEXT,
) -> None:
    target = open_target(options)
    runs = target.run("purge", dry_run=True, at=instant("--at", at), now=now)
    warn_about(target.api.list_volumes())
    if not now and not any(run.lots or run.holding or run.message for run in runs):
        note("no volume is at its high mark; --now shows what would go on the way to the low one")
    plans = {run.run: all_planned_files(target.api, run.run) for run in runs} if list_files else None
    show_purges(runs, output, plans)
