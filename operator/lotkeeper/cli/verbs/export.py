from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import note
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.manifests.importers.export import export


@with_target_options
def command(options: TargetOptions, output: Output = Format.JSON) -> None:

    text, losses = export(open_target(options).cache)
    print(text, end="")
    for loss in losses:
        note(f"not exported: {loss}")
