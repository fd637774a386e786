from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.lots.quantities import round_size


@with_target_options
def command(options: TargetOptions, output: Output = Format.TEXT) -> None:
    answer = open_target(options).get("/transfers")
    if output is Format.JSON:
        show_json(answer)
        return
    rows = [
        (each["holder"], each["path"], each["volume"], each["state"], round_size(each["bytesDone"]), each["message"])
        for each in answer["transfers"]
    ]
    table(("HOLDER", "PATH", "VOLUME", "STATE", "DONE", "DETAIL"), rows, empty="there are no transfers")
