import typer

from lotkeeper.cli.options import CachePath, Format, Output, TargetOptions, cache_path, with_target_options
from lotkeeper.cli.output import short_time, show_json, table
from lotkeeper.cli.targets.choice import open_target


@with_target_options
def command(options: TargetOptions, path: CachePath, output: Output = Format.TEXT) -> None:
    answer = open_target(options).api.locate(cache_path(path))
    if output is Format.JSON:
        show_json(answer)
    else:
        rows = [(copy.volume, copy.size, short_time(copy.modification_time), copy.checksum) for copy in answer.copies]
        table(("VOLUME", "SIZE", "WRITTEN", "CHECKSUM"), rows, empty="no volume held it at its last scan")
    if not answer.copies:
        raise typer.Exit(1)
