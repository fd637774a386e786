from typing import Annotated

import typer

from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import say, show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.errors import UserError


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
    findings = [finding | {"volume": run["volume"]} for run in runs for finding in run["findings"]]
    if output is Format.JSON:
        show_json({"findings": findings, "runs": runs})
    else:
        table(
            ("VOLUME", "FINDING", "PATH", "DETAIL"),
            [(f["volume"], f["kind"], f["path"], f["detail"]) for f in findings],
        )
        for run in (run for run in runs if run["state"] == "Succeeded"):
            counts = ", ".join(f"{count} {kind}" for kind, count in run["counts"].items())
            mended = f"; corrected the inventory, and removed {run['freedObjects']} corrupt files" * repair
            say(f"{run['volume']}: {counts}{mended}" if counts else f"{run['volume']}: the files match the inventory")
    for run in (run for run in runs if run["state"] != "Succeeded"):
        raise UserError(f"{run['volume']}: {run['message']}")
    if findings and not repair:
        raise typer.Exit(1)
