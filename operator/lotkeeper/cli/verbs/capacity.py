from typing import Annotated

import typer

from lotkeeper.answers.lots import CapacityInfo
from lotkeeper.cli.options import Format, Output, TargetOptions, instant, with_target_options
from lotkeeper.cli.output import show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.lots.model import AXES, AXIS_FIELDS, format_amount


@with_target_options
def command(
    options: TargetOptions,
    lot: Annotated[str, typer.Argument(metavar="LOT", help="The parent.")],
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help="Default: the beginning.")] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="Default: for ever.")] = None,
    output: Output = Format.TEXT,
) -> None:

    answer = CapacityInfo.of(open_target(options).cache.tree(), lot, instant("--from", start), instant("--to", end))
    if output is Format.JSON:
        show_json(answer)
        return
    peak = answer.peak.amounts()
    available = answer.available.amounts()
    rows = [(AXIS_FIELDS[axis], format_amount(axis, peak[axis]), format_amount(axis, available[axis])) for axis in AXES]
    table(("AXIS", "PEAK RESERVED", "AVAILABLE"), rows)
