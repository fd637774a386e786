from dataclasses import asdict
from typing import Annotated

import typer

from lotkeeper.cli.diagnosis import examine_cluster, examine_folder
from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import say, show_json


@with_target_options
def command(
    options: TargetOptions,
    webhook: Annotated[bool, typer.Option("--webhook", help="Only prove that the webhook denies a bad Lot.")] = False,
    output: Output = Format.TEXT,
) -> None:

    checks = list(examine_folder(options) if options.files else examine_cluster(options, only_webhook=webhook))
    if output is Format.JSON:
        show_json({"healthy": all(check.ok for check in checks), "checks": [asdict(check) for check in checks]})
    else:
        for check in checks:
            say(f"{'ok   ' if check.ok else 'FAULT'} {check.subject}: {check.detail}")
            if check.mend:
                say(f"      mend: {check.mend}")
    if not all(check.ok for check in checks):
        raise typer.Exit(1)
