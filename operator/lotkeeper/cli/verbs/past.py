from enum import StrEnum
from typing import Annotated

import typer

from lotkeeper.answers.lots import LotNames
from lotkeeper.cli.options import At, Format, Output, TargetOptions, instant_or_now, with_target_options
from lotkeeper.cli.output import say, show_json
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.errors import UserError


class Limit(StrEnum):
    DEDICATED = "dedicated"
    OPPORTUNISTIC = "opportunistic"
    OBJECTS = "objects"
    EXPIRATION = "expiration"
    DELETION = "deletion"


@with_target_options
def command(
    options: TargetOptions,
    limit: Annotated[Limit, typer.Argument(help="The limit.")],
    children: Annotated[
        bool, typer.Option("--children", help="Count descendants' usage; for times, list them.")
    ] = False,
    hierarchical: Annotated[bool, typer.Option("--hierarchical", help="Add each child's overage.")] = False,
    at: At = None,
    output: Output = Format.TEXT,
) -> None:
    if options.files and not options.root and limit not in (Limit.EXPIRATION, Limit.DELETION):
        raise UserError("manifests alone tell no usage; add --root DIR")
    now = instant_or_now(at)
    names = open_target(options).ledger(now).past(limit, now, children=children, hierarchical=hierarchical)
    if output is Format.JSON:
        show_json(LotNames(lots=names))
        return
    for name in names:
        say(name)
