from lotkeeper.cli.options import Format, Output, Where, with_where
from lotkeeper.cli.output import show_holds


@with_where
def command(where: Where, output: Output = Format.TEXT) -> None:
    """List the locks on files."""
    show_holds(where.target().get("/locks"), "locks", output)
