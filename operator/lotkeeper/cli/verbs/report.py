import sys
from pathlib import Path
from typing import Annotated

import typer

from lotkeeper.answers.copies import CopyOverview
from lotkeeper.answers.holds import PinSummary
from lotkeeper.answers.lots import LotList
from lotkeeper.answers.runs import RunInfo
from lotkeeper.answers.volumes import VolumeInfo
from lotkeeper.cli.options import At, TargetOptions, instant_or_now, with_target_options
from lotkeeper.cli.output import note, show_json
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.errors import UserError
from lotkeeper.report.page import render


class ReportData(LotList):
    volumes: list[VolumeInfo]
    runs: list[RunInfo]
    copies: CopyOverview | None
    """null unless a lot on a cluster asks for copies."""
    pins: list[PinSummary]


@with_target_options
def command(
    options: TargetOptions,
    output: Annotated[str, typer.Option("-o", "--output", metavar="FILE", help="A file, - or json.")] = "report.html",
    days: Annotated[int, typer.Option(min=1, max=3650, help="How far back the fill is shown.")] = 30,
    at: At = None,
) -> None:

    target = open_target(options)
    now = instant_or_now(at)
    on_record = not options.files or options.root or options.state
    runs = target.api.list_runs(limit=100).runs if on_record else []
    ledger = target.ledger(now)
    volumes = target.api.list_volumes(days).volumes if on_record else []
    has_copies = not options.files and any(lot.copies for lot in ledger.tree.lots.values())
    copies = target.api.list_copies() if has_copies else None
    pins = target.pins() if on_record else []
    if output == "json":
        show_json(ReportData(lots=LotList.of(ledger, now).lots, volumes=volumes, runs=runs, copies=copies, pins=pins))
        return
    title = "/".join(filter(None, (target.cache.namespace, target.cache.name)))
    page = render(title, ledger, volumes, runs, copies, pins, now)
    if output == "-":
        sys.stdout.buffer.write(page.encode())
        return
    try:
        Path(output).write_text(page, encoding="utf-8")
    except OSError as error:
        raise UserError(f"cannot write {output} ({error.strerror}); give another place with -o") from None
    note(f"wrote {output}")
