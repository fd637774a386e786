from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.views.holds import show_holds


@with_target_options
def command(options: TargetOptions, output: Output = Format.TEXT) -> None:
    show_holds(open_target(options).get("/locks"), "locks", output)
