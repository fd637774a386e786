from typing import Annotated

import typer

from lotkeeper.cli.options import At, Format, Output, TargetOptions, instant, with_target_options
from lotkeeper.cli.outcomes import show_purges
from lotkeeper.cli.output import note


@with_target_options
def command(
    options: TargetOptions,
    at: At = None,
    now: Annotated[bool, typer.Option("--now", help="Plan as for `purge --now`.")] = False,
    output: Output = Format.TEXT,
) -> None:
    """Show what a purge would take from each lot, and why. Deletes nothing."""
    runs = options.target().run("purge", dryRun=True, at=instant("--at", at), now=now)
    if not now and not any(run["lots"] or run["holding"] or run["message"] for run in runs):
        note("no volume is at its high mark; --now shows what would go on the way to the low one")
    show_purges(runs, output)
