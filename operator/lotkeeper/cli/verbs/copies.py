from typing import Annotated

import typer

from lotkeeper.answers.copies import CopyOverview
from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import note, show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.errors import UserError
from lotkeeper.lots.quantities import round_size

_MOST_TASKS_SHOWN = 20


@with_target_options
def command(
    options: TargetOptions,
    lot: Annotated[str | None, typer.Argument(metavar="[LOT]", help="Only this lot.")] = None,
    output: Output = Format.TEXT,
) -> None:
    if options.files:
        raise UserError("only the operator copies files between volumes; leave out -f, and ask a cluster")
    answer = open_target(options).api.list_copies(lot=lot)
    if output is Format.JSON:
        show_json(answer)
    else:
        _show(answer)
    if not all(each.replicated for each in answer.lots):
        raise typer.Exit(1)


def _show(answer: CopyOverview) -> None:
    lots = [
        (
            each.lot,
            each.reason,
            f"{sum(each.short_files.values()):,}",
            "" if each.archived_bytes is None else round_size(each.archived_bytes),
            ", ".join(f"{count:,} {reason}" for reason, count in each.short_files.items()) or each.message,
        )
        for each in answer.lots
    ]
    table(("LOT", "STATE", "SHORT", "ARCHIVED", "DETAIL"), lots, empty="no lot asks for copies")
    short = [(file.path, file.reason, file.detail) for each in answer.lots for file in each.examples]
    if stuck := [row for row in short if row[1] != "Copying"]:
        typer.echo()
        table(("PATH", "REASON", "DETAIL"), stuck)
    if shown := answer.tasks[:_MOST_TASKS_SHOWN]:
        typer.echo()
        rows = [(t.path, t.purpose, t.source or "", t.volume, round_size(t.size), t.state) for t in shown]
        table(("PATH", "PURPOSE", "FROM", "TO", "SIZE", "STATE"), rows)
    if len(answer.tasks) > len(shown):
        note(f"{answer.queued:,} tasks are queued in all; -o json lists more")
