from typing import Annotated

import typer

from lotkeeper.answers.files import CopyInfo, Placement
from lotkeeper.cli.options import CachePath, Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import short_time, show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.lots.quantities import round_size


@with_target_options
def command(
    options: TargetOptions,
    path: CachePath,
    for_write: Annotated[bool, typer.Option("--for-write", help="Name the volume that should take the file.")] = False,
    output: Output = Format.TEXT,
) -> None:
    target = open_target(options)
    answer = target.api.locate(target.cache_path(path), for_write=for_write)
    if output is Format.JSON:
        show_json(answer)
    elif for_write:
        rows = [(_name(place), round_size(place.room_bytes), place.url) for place in filter(None, [answer.write_to])]
        table(("VOLUME", "ROOM", "URL"), rows, empty="no volume that could take it is scanned and up")
    else:
        _show(answer.copies)
    if not (answer.write_to if for_write else answer.copies):
        raise typer.Exit(1)


def _name(place: CopyInfo | Placement) -> str:
    return f"{place.peer}/{place.volume}" if place.peer else place.volume


def _show(copies: list[CopyInfo]) -> None:
    headings = ["VOLUME", "SIZE", "WRITTEN", "CHECKSUM"]
    rows = [[_name(copy), copy.size, short_time(copy.modification_time), copy.checksum] for copy in copies]
    if any(copy.peer or copy.url for copy in copies):
        headings += ["STATE", "AS-OF", "URL"]
        for row, copy in zip(rows, copies, strict=True):
            row += ["down" if not copy.up else "away" if copy.away else "up", short_time(copy.as_of), copy.url]
    table(headings, rows, empty="no volume held it at its last scan")
