from typing import Annotated

import typer

from lotkeeper.cli.options import At, DryRun, Format, Output, TargetOptions, instant, with_target_options
from lotkeeper.cli.output import note
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.views.purges import show_purges
from lotkeeper.cli.warnings import warn_about
from lotkeeper.errors import UserError


@with_target_options
def command(
    options: TargetOptions,
    at: At = None,
    dry_run: DryRun = False,
    now: Annotated[bool, typer.Option("--now", help="Go down to the low mark, even from below the high one.")] = False,
    output: Output = Format.TEXT,
) -> None:
    # A forgotten -f must not purge whichever cluster the kubeconfig points at.
    if not (options.files or options.root or now or dry_run):
        raise UserError(
            "on a cluster the operator purges by itself; add --now to start one, or -f and --root for a folder"
        )
    target = open_target(options)
    if target.cache.policy.purge.suspend and not dry_run:
        note("spec.purge.suspend is set, so nothing is purged")
        show_purges([], output)
    else:
        runs = target.run("purge", dry_run=dry_run, at=instant("--at", at), now=now)
        warn_about(target.api.list_volumes())
        show_purges(runs, output)
