from lotkeeper.answers.lots import OwnerInfo
from lotkeeper.cli.options import (
    At,
    CachePath,
    Format,
    Output,
    TargetOptions,
    instant_or_now,
    with_target_options,
)
from lotkeeper.cli.output import show_json, table
from lotkeeper.cli.targets.choice import open_target


@with_target_options
def command(options: TargetOptions, path: CachePath, at: At = None, output: Output = Format.TEXT) -> None:
    target = open_target(options)
    answer = OwnerInfo.of(target.cache.tree(), target.cache_path(path), instant_or_now(at))
    if output is Format.JSON:
        show_json(answer)
    else:
        above = ", ".join(owner for owner in answer.owners if owner != answer.owner)
        table(("PATH", "LOT", "OWNER", "OWNERS ABOVE"), [(answer.path, answer.lot, answer.owner, above)])
