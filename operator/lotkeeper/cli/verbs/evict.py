from typing import Annotated

import typer

from lotkeeper.cli.options import At, DryRun, Format, Output, TargetOptions, cache_path, instant, with_target_options
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.views.purges import show_purges


@with_target_options
def command(
    options: TargetOptions,
    path: Annotated[str | None, typer.Argument(metavar="[PATH]", help="Your files at or below this path.")] = None,
    lot: Annotated[str | None, typer.Option(help="This lot's own files, not its descendants'.")] = None,
    dry_run: DryRun = False,
    at: At = None,
    output: Output = Format.TEXT,
) -> None:
    within = None if path is None else cache_path(path)
    judged_at = instant("--at", at)
    show_purges(open_target(options).run("evict", dry_run=dry_run, path=within, lot=lot, at=judged_at), output)
