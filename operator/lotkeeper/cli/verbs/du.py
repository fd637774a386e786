from lotkeeper.cli.options import CachePath, Format, Output, TargetOptions, cache_path, with_target_options
from lotkeeper.cli.output import show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.lots.quantities import round_size


@with_target_options
def command(options: TargetOptions, path: CachePath = "/", output: Output = Format.TEXT) -> None:
    answer = open_target(options).get("/du", path=cache_path(path))
    if output is Format.JSON:
        show_json(answer)
        return
    parts = [*answer["folders"].items(), (answer["path"], answer)]
    parts += [(f"  on {name}", part) for name, part in answer["volumes"].items() if len(answer["volumes"]) > 1]
    table(("BYTES", "FILES", "PATH"), [(round_size(part["bytes"]), part["objects"], name) for name, part in parts])
