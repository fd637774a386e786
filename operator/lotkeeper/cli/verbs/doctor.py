from typing import Annotated

import typer

from lotkeeper.answers.base import Answer
from lotkeeper.cli.diagnosis import Check, examine_cluster, examine_folder
from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import say, show_json


class Diagnosis(Answer):
    healthy: bool
    checks: list[Check]


@with_target_options
def command(
    options: TargetOptions,
    webhook: Annotated[bool, typer.Option("--webhook", help="Only prove that the webhook denies a bad Lot.")] = False,
    output: Output = Format.TEXT,
) -> None:

    checks = list(examine_folder(options) if options.files else examine_cluster(options, only_webhook=webhook))
    diagnosis = Diagnosis(healthy=all(check.ok for check in checks), checks=checks)
    if output is Format.JSON:
        show_json(diagnosis)
    else:
        for check in checks:
            verdict = "warn" if check.warning else "ok" if check.ok else "FAULT"
            say(f"{verdict:5} {check.subject}: {check.detail}")
            if check.fix:
                say(f"      fix: {check.fix}")
    if not diagnosis.healthy:
        raise typer.Exit(1)
