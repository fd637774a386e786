from lotkeeper.cli.options import CachePath, Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.lots.quantities import round_size


@with_target_options
def command(options: TargetOptions, path: CachePath = "/", output: Output = Format.TEXT) -> None:
    target = open_target(options)
    answer = target.api.get_folder_sizes(target.cache_path(path))
    if output is Format.JSON:
        show_json(answer)
        return
    rows = [(round_size(size.bytes), size.objects, name) for name, size in answer.folders.items()]
    rows.append((round_size(answer.bytes), answer.objects, answer.path))
    if len(answer.volumes) > 1:
        rows += [(round_size(size.bytes), size.objects, f"  on {name}") for name, size in answer.volumes.items()]
    table(("BYTES", "FILES", "PATH"), rows)
