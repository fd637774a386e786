import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from lotkeeper.answers.runs import RunInfo
from lotkeeper.cli.options import At, DryRun, Format, Output, TargetOptions, instant, with_target_options
from lotkeeper.cli.output import note
from lotkeeper.cli.targets.base import Remaining, Target
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.views.files import show_planned_files
from lotkeeper.cli.views.purges import show_purges, show_totals
from lotkeeper.cli.warnings import print_warnings
from lotkeeper.client.routes import PolicyApi
from lotkeeper.errors import UserError

_FILES_SHOWN = 10  # For each volume.
_STAYING_SHOWN = 5
_NO_BAR_TO_EVICTION = ("Guarantee", "Archive", "DryRun")
_ASK_WHY = "`lotkeeper why PATH` says what protects a file"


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
    asks = needs_consent and sys.stdin and sys.stdin.isatty()
    if asks:
        trials = target.run("evict", dry_run=True, path=within, lot=lot, at=judged_at)
        _warn_about_storage(target.api, trials)
        if all(run.succeeded and not run.lots for run in trials):
            _show_result(target, trials, within, lot, judged_at, output)
            return
        _show_preview(target.api, trials)
        _ask(" ".join(filter(None, ("the files", lot and f"of the lot {lot}", within and f"at or below {within}"))))
    runs = target.run("evict", dry_run=dry_run, path=within, lot=lot, at=judged_at)
    if not asks:
        _warn_about_storage(target.api, runs)
    _show_result(target, runs, within, lot, judged_at, output)


def _warn_about_storage(api: PolicyApi, runs: list[RunInfo]) -> None:
    listed = api.list_volumes()
    volumes = {run.volume for run in runs}
    print_warnings({name: gap for name, gap in listed.storage_warnings().items() if name in volumes}, listed.unmatched)


def _show_result(
    target: Target, runs: list[RunInfo], path: str | None, lot: str | None, at: int | None, output: Format
) -> None:
    """Print what the runs took, and then what they left. A run that failed has its own message, and exits."""
    show_purges(runs, output)
    is_dry = any(run.dry_run for run in runs)
    took_nothing = not any(run.lots for run in runs)
    nothing = "nothing would be deleted" if is_dry else "nothing was deleted"
    if path is None or lot:
        if took_nothing:
            place = f" at or below {path}" if path else ""
            note(f"{nothing}: the lot {lot} has no files{place}, or they are protected; {_ASK_WHY}")
    elif took_nothing:
        left = target.remaining(path, at, _STAYING_SHOWN)
        note(f"{nothing}: {_why_nothing_went(path, left)}")
        _show_staying(left)
    elif not is_dry and (left := target.remaining(path, at, _STAYING_SHOWN)).files:
        note(f"some files at or below {path} were not deleted; {_ASK_WHY}")
        _show_staying(left)


def _why_nothing_went(path: str, left: Remaining) -> str:
    if left.exists is None:
        return f"{path} does not exist, is empty, or has only protected files; {_ASK_WHY}"
    if not left.exists:
        return f"{path} was not found in the cache; check the spelling, or see `lotkeeper why PATH` for past deletions"
    if left.files is None:
        return f"the inventory lists {path}, so its files are protected, not yours, or on another volume; {_ASK_WHY}"
    if not left.files:
        return f"the folder {path} has no files"
    return f"{path} exists, but its files have to stay; {_ASK_WHY}"


def _show_staying(left: Remaining) -> None:
    for file in left.files or ():
        # An eviction may take single files of an entry that purges leave alone.
        ignored = (*_NO_BAR_TO_EVICTION, "Entry") if file.entry and file.entry.left_alone else _NO_BAR_TO_EVICTION
        reasons = [each.detail for each in file.protections if each.kind not in ignored]
        note(f"  {file.path} stays" + (f": {'; '.join(reasons)}" if reasons else ""))
    if left.has_more:
        note("  ... and more")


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
