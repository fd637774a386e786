from typing import Annotated

import typer

from lotkeeper.cli.options import At, DryRun, Format, Output, TargetOptions, cache_path, instant, with_target_options
from lotkeeper.cli.outcomes import show_purges


@with_target_options
def command(
    options: TargetOptions,
    path: Annotated[str | None, typer.Argument(metavar="[PATH]", help="Your files at or below this path.")] = None,
    lot: Annotated[str | None, typer.Option(help="This lot's own files, not its descendants'.")] = None,
    dry_run: DryRun = False,
    at: At = None,
    output: Output = Format.TEXT,
) -> None:
    """Empty a path or a lot at once. Pins, locks, purge.keep and purge.minAge still hold."""
    request = {"path": None if path is None else cache_path(path), "lot": lot, "at": instant("--at", at)}
    show_purges(options.target().run("evict", dryRun=dry_run, **request), output)
