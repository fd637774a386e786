from typing import Annotated

import typer

from lotkeeper.answers.base import Answer
from lotkeeper.answers.runs import FindingInfo, RunInfo
from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import say, show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.errors import UserError
from lotkeeper.lots.quantities import counted


class VolumeFinding(FindingInfo):
    volume: str


class ValidationResult(Answer):
    findings: list[VolumeFinding]
    runs: list[RunInfo]


@with_target_options
def command(
    options: TargetOptions,
    checksums: Annotated[bool, typer.Option("--checksums", help="Read every file, to find corrupt ones.")] = False,
    repair: Annotated[
        bool, typer.Option("--repair", help="Correct the inventory; replace or remove corrupt files.")
    ] = False,
    output: Output = Format.TEXT,
) -> None:
    runs = open_target(options).run("validate", checksums=checksums, repair=repair)
    findings = [VolumeFinding(**dict(finding), volume=run.volume) for run in runs for finding in run.findings or ()]
    if output is Format.JSON:
        show_json(ValidationResult(findings=findings, runs=runs))
    else:
        table(("VOLUME", "FINDING", "PATH", "DETAIL"), [(f.volume, f.kind, f.path, f.detail) for f in findings])
        for run in runs:
            if run.succeeded:
                say(f"{run.volume}: {_conclusion(run, repaired=repair)}")
    for run in runs:
        if not run.succeeded:
            raise UserError(f"{run.volume}: {run.message}")
    if findings and not repair:
        raise typer.Exit(1)


def _conclusion(run: RunInfo, *, repaired: bool) -> str:
    if not run.counts:
        return "the files match the inventory"
    counts = ", ".join(f"{count} {kind}" for kind, count in run.counts.items())
    removed = counted(run.freed_objects, "corrupt file")
    return f"{counts}; corrected the inventory, and removed {removed}" if repaired else counts
