from lotkeeper.answers.files import DeletionInfo, Explanation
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
    for deletion in answer.deletions:
        _show_deletion(answer.path, deletion)
    if answer.present is False and not answer.deletions:
        say(f"{answer.path} is not there, and no purge on record deleted it")
    elif answer.present or not answer.deletions:
        _show_protections(answer)


def _show_deletion(path: str, deletion: DeletionInfo) -> None:
    verb = "was deleted" if deletion.certain else "was about to be deleted when the run was cut off,"
    asked = f", asked for by {deletion.requested_by}" if deletion.requested_by else ""
    say(f"{path} {verb} at {short_time(deletion.time)} on {deletion.volume} (run {deletion.run}{asked})")
    if deletion.entry:
        say(f"  with all of the {deletion.entry_kind} {deletion.entry}")
    say(f"  lot {deletion.lot}, {round_size(deletion.bytes)}, stage {deletion.stage}: {deletion.rule}")


def _show_protections(answer: Explanation) -> None:
    belongs = f"{answer.path} belongs to the lot {answer.lot}"
    say(belongs if answer.present else f"{belongs}, and no purge on record deleted it")
    if entry := answer.entry:
        figures = f"{round_size(entry.bytes)} in {entry.objects} files, last used {short_time(entry.last_use_time)}"
        say(f"  it goes or stays with all of the {entry.kind} {entry.path} ({figures})")
    for protection in answer.protections:
        say(f"  protected ({protection.kind}): {protection.detail}")
    if answer.risk:
        verdict = "otherwise not protected" if answer.protections else "not protected"
        say(f"  {verdict}: {answer.risk}")
