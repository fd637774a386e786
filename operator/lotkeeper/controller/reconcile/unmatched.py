"""The condition of a Lot, a pin or a policy that has a path which matches nothing. It is absent otherwise."""

from collections.abc import Iterable

from lotkeeper.answers.volumes import UnmatchedInfo
from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import UnmatchedPath

_MAX_LISTED = 3


def unmatched_by_owner(unmatched: Iterable[UnmatchedPath], kind: str) -> dict[str, Cause]:
    """Return the condition's reason and message for each owner of that kind. That of purge.keep has an empty name."""
    by_owner: dict[str, list[UnmatchedInfo]] = {}
    for each in unmatched:
        if each.kind == kind:
            by_owner.setdefault(each.owner, []).append(UnmatchedInfo.of(each))
    return {owner: _cause(paths) for owner, paths in by_owner.items()}


def _cause(paths: list[UnmatchedInfo]) -> Cause:
    messages = [each.message for each in paths[:_MAX_LISTED]]
    if len(paths) > _MAX_LISTED:
        messages.append(f"{len(paths) - _MAX_LISTED} more paths match nothing")
    return Cause(min(each.reason for each in paths), ". ".join(messages))
