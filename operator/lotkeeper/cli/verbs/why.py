from lotkeeper.cli.options import At, CachePath, Format, Output, TargetOptions, cache_path, instant, with_target_options
from lotkeeper.cli.output import say, short_time, show_json
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.lots.quantities import round_size


@with_target_options
def command(options: TargetOptions, path: CachePath, at: At = None, output: Output = Format.TEXT) -> None:
    answer = open_target(options).why(cache_path(path), instant("--at", at))
    if output is Format.JSON:
        show_json(answer)
        return
    for deletion in answer["deletions"]:
        verb = "was deleted" if deletion["certain"] else "was about to be deleted when the run was cut off,"
        asked = f", asked for by {deletion['requestedBy']}" if deletion["requestedBy"] else ""
        when_and_where = f"at {short_time(deletion['time'])} on {deletion['volume']}"
        say(f"{answer['path']} {verb} {when_and_where} (run {deletion['run']}{asked})")
        say(f"  lot {deletion['lot']}, {round_size(deletion['bytes'])}, stage {deletion['stage']}: {deletion['rule']}")
    if answer["present"] is False and not answer["deletions"]:
        say(f"{answer['path']} is not there, and no purge on record deleted it")
    elif answer["present"] or not answer["deletions"]:
        say(
            f"{answer['path']} belongs to the lot {answer['lot']}"
            + ", and no purge on record deleted it" * (not answer["present"])
        )
        for protection in answer["protections"]:
            say(f"  protected ({protection['kind']}): {protection['detail']}")
        if answer["risk"]:
            say(f"  {'otherwise ' * bool(answer['protections'])}not protected: {answer['risk']}")
