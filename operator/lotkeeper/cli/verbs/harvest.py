from typing import Annotated

import typer

from lotkeeper.answers.runs import RunList
from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import say, show_json
from lotkeeper.cli.targets.cluster import ClusterTarget
from lotkeeper.errors import UserError


@with_target_options
def command(
    options: TargetOptions,
    peer: Annotated[str | None, typer.Argument(metavar="[PEER]", help="Only this peer.")] = None,
    compare: Annotated[bool, typer.Option("--compare", help="Compare all files, and not only changes.")] = False,
    output: Output = Format.TEXT,
) -> None:
    if options.files or options.root:
        raise UserError("only the operator harvests peers; leave out -f and --root, and ask a cluster")
    target = ClusterTarget(options)
    runs = [target.await_run(number) for number in target.api.add_harvests(peer, compare=compare).runs]
    if output is Format.JSON:
        show_json(RunList(runs=runs))
    else:
        for run in runs:
            if run.succeeded:
                say(f"{run.volume}: {run.message}")
    if failures := [f"{run.volume}: {run.message}" for run in runs if not run.succeeded]:
        raise UserError("\n".join(failures))
