from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.lots.quantities import round_size


@with_target_options
def command(options: TargetOptions, output: Output = Format.TEXT) -> None:
    answer = open_target(options).api.list_transfers()
    if output is Format.JSON:
        show_json(answer)
        return
    rows = [(t.holder, t.path, t.volume, t.state, round_size(t.bytes_done), t.message) for t in answer.transfers]
    table(("HOLDER", "PATH", "VOLUME", "STATE", "DONE", "DETAIL"), rows, empty="there are no transfers")
