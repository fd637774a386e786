import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from lotkeeper.answers.runs import RunInfo
from lotkeeper.cli.options import At, DryRun, Format, Output, TargetOptions, instant, with_target_options
from lotkeeper.cli.output import note
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.views.files import show_planned_files
from lotkeeper.cli.views.purges import show_purges, show_totals
from lotkeeper.client.routes import PolicyApi
from lotkeeper.errors import UserError

_FILES_SHOWN = 10  # For each volume.


@with_target_options
def command(
    options: TargetOptions,
    path: Annotated[str | None, typer.Argument(metavar="[PATH]", help="Your files at or below this path.")] = None,
    lot: Annotated[str | None, typer.Option(help="This lot's own files, not its descendants'.")] = None,
    dry_run: DryRun = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first. Evicting / requires this.")] = False,
    at: At = None,
    output: Output = Format.TEXT,
) -> None:
    judged_at = instant("--at", at)
    target = open_target(options)
    within = None if path is None else target.cache_path(path, deletes=True)
    needs_consent = not (yes or dry_run)
    if needs_consent and within == "/":
        raise UserError(f"PATH: {path!r} is the whole cache; see what would go with --dry-run, and confirm with --yes")
    if needs_consent and sys.stdin and sys.stdin.isatty():
        trials = target.run("evict", dry_run=True, path=within, lot=lot, at=judged_at)
        if all(run.succeeded and not run.lots for run in trials):
            note("there is nothing to evict")
            show_purges(trials, output)
            return
        _show_preview(target.api, trials)
        _ask(" ".join(filter(None, ("the files", lot and f"of the lot {lot}", within and f"at or below {within}"))))
    show_purges(target.run("evict", dry_run=dry_run, path=within, lot=lot, at=judged_at), output)


def _show_preview(api: PolicyApi, trials: list[RunInfo]) -> None:
    """Print the first files and the totals of the dry runs. They go to stderr, since stdout is for the result."""
    with redirect_stdout(sys.stderr):
        for run in trials:
            files = api.list_planned_files(run.run).planned_files
            show_planned_files(files[:_FILES_SHOWN])
            if len(files) > _FILES_SHOWN:
                note(f"... and more; `lotkeeper history --run {run.run}` lists them all")
            if run.message:
                note(f"{run.volume}: {run.message}")
        note("")
        show_totals(trials)


def _ask(subject: str) -> None:
    """Raise UserError unless the user agrees."""
    note(f"Delete {subject}? [y/N] ", end="")
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise UserError("the eviction was not confirmed, so nothing was deleted")
