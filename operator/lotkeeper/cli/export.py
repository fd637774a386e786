from lotkeeper.cli.options import Format, Output, Where, with_where
from lotkeeper.cli.output import note


@with_where
def command(where: Where, output: Output = Format.JSON) -> None:
    """Print the lots as LotMan's JSON."""
    from lotkeeper.manifests.importers.export import export

    text, losses = export(where.target().cache)
    print(text, end="")
    for loss in losses:
        note(f"not exported: {loss}")
