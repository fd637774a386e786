from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import show_holds


@with_target_options
def command(options: TargetOptions, output: Output = Format.TEXT) -> None:
    """List the locks on files."""
    show_holds(options.target().get("/locks"), "locks", output)
