from lotkeeper.answers.files import DeletionInfo, DeletionsBelow, Explanation
from lotkeeper.cli.options import At, CachePath, Format, Output, TargetOptions, instant, with_target_options
from lotkeeper.cli.output import say, short_time, show_json
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.lots.quantities import counted, round_size
from lotkeeper.lots.stages import Stage


@with_target_options
def command(options: TargetOptions, path: CachePath, at: At = None, output: Output = Format.TEXT) -> None:
    judged_at = instant("--at", at)
    target = open_target(options)
    answer = target.why(target.cache_path(path), judged_at)
    if output is Format.JSON:
        show_json(answer)
        return
    for deletion in answer.deletions:
        _show_deletion(answer.path, deletion)
    for deletions in answer.deletions_below:
        _show_deletions_below(answer.path, deletions)
    if presence := _presence(answer):
        say(presence)
    if answer.present or (answer.present is None and not answer.deletions):
        _show_protections(answer)


def _origin(deletion: DeletionInfo | DeletionsBelow) -> str:
    asked = f", asked for by {deletion.requested_by}" if deletion.requested_by else ""
    return f"at {short_time(deletion.time)} on {deletion.volume} (run {deletion.run}{asked})"


def _show_deletion(path: str, deletion: DeletionInfo) -> None:
    verb = "was deleted" if deletion.certain else "was about to be deleted when the run was cut off,"
    say(f"{path} {verb} {_origin(deletion)}")
    if deletion.entry:
        say(f"  with all of the {deletion.entry_kind} {deletion.entry}")
    size = round_size(deletion.bytes)
    if not deletion.bytes and deletion.stage in (Stage.ENTRY_PART, Stage.HARD_LINK):
        size = "size counted with what it belonged to"
    say(f"  lot {deletion.lot}, {size}, stage {deletion.stage}: {deletion.rule}")


def _show_deletions_below(path: str, deletions: DeletionsBelow) -> None:
    files = f"{counted(deletions.objects, 'file')} below {path}"
    size = round_size(deletions.bytes)
    if deletions.certain:
        say(f"{files} {'was' if deletions.objects == 1 else 'were'} deleted {_origin(deletions)}")
    else:
        say(f"an unknown number of files below {path} were deleted {_origin(deletions)}")
        chosen = counted(deletions.objects, "file")
        say(f"  the run had chosen {chosen} and did not finish; a later run that took the rest counts those again")
        size = f"at most {size}"
    listing = f"`lotkeeper history --run {deletions.run}` lists the files"
    say(f"  {size}, stage {', '.join(deletions.stages)}; {listing}")


def _presence(answer: Explanation) -> str:
    """Return what is known about whether the path exists, or an empty string if it plainly does."""
    path = answer.path
    has_lost_files = bool(answer.deletions or answer.deletions_below)
    no_record = "" if has_lost_files else ", and no purge on record deleted it"
    if answer.present is None:
        claim = "is there now" if has_lost_files else "exists or ever did"
        return f"it is not known whether {path} {claim}{no_record} ({answer.unknown_because})"
    source = f" (by the inventory of {short_time(answer.as_of)})" if answer.as_of else ""
    if not answer.present:
        return f"{path} is not there{source}{no_record}"
    emptied = {deletion.volume for deletion in answer.deletions if deletion.certain}
    if not answer.volumes:
        return f"{path} is there again" if emptied else ""
    places = [
        f"{state} on {', '.join(names)}"
        for state, names in (
            ("there again", [name for name in answer.volumes if name in emptied]),
            ("there", [name for name in answer.volumes if name not in emptied]),
        )
        if names
    ]
    return f"{path} is {' and '.join(places)}{source}"


def _show_protections(answer: Explanation) -> None:
    condition = "" if answer.present else "if it is there, "
    say(f"{condition}{answer.path} belongs to the lot {answer.lot}")
    if (entry := answer.entry) and not entry.left_alone:
        files = counted(entry.objects, "file")
        figures = f"{round_size(entry.bytes)} in {files}, last used {short_time(entry.last_use_time)}"
        say(f"  it goes or stays with all of the {entry.kind} {entry.path} ({figures})")
    for protection in answer.protections:
        say(f"  protected ({protection.kind}): {protection.detail}")
    if answer.risk:
        verdict = "otherwise not protected" if answer.protections else "not protected"
        say(f"  {verdict}: {answer.risk}")
