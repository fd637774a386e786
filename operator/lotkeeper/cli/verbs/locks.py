from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import show_json
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.views.holds import show_holds


@with_target_options
def command(options: TargetOptions, output: Output = Format.TEXT) -> None:
    answer = open_target(options).api.list_locks()
    if output is Format.JSON:
        show_json(answer)
    else:
        show_holds(answer.locks, empty="there are no locks")
