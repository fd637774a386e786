from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import note


@with_target_options
def command(options: TargetOptions, output: Output = Format.JSON) -> None:
    """Print the lots as LotMan's JSON."""
    from lotkeeper.manifests.importers.export import export

    text, losses = export(options.target().cache)
    print(text, end="")
    for loss in losses:
        note(f"not exported: {loss}")
