"""The warnings of `scan`, `plan`, `purge` and `evict`: what the storage hides, and which paths match nothing."""

from collections.abc import Iterator, Mapping, Sequence

from lotkeeper.answers.volumes import UnmatchedInfo, VolumeList
from lotkeeper.cli.output import note

MAX_LISTED = 10


def warn_about(listed: VolumeList) -> None:
    """Print the warnings about a policy's volumes to stderr."""
    print_warnings(listed.storage_warnings(), listed.unmatched)


def print_warnings(gaps: Mapping[str, str], unmatched: Sequence[UnmatchedInfo]) -> None:
    """Print each volume's warning about its storage, if it has one, and the first unmatched paths."""
    by_gap: dict[str, list[str]] = {}
    for volume, gap in gaps.items():
        by_gap.setdefault(gap, []).append(volume)
    for gap in filter(None, by_gap):
        note(f"warning: {', '.join(by_gap[gap])}: {gap}")
    for message in unmatched_messages(unmatched):
        note(f"warning: {message}")


def unmatched_messages(unmatched: Sequence[UnmatchedInfo]) -> Iterator[str]:
    """Yield the messages of the first paths, and then a count of the rest. Likely mistakes come first."""
    ranked = sorted(unmatched, key=lambda each: each.path.startswith(each.nearest.rstrip("/") + "/"))
    yield from (each.message for each in ranked[:MAX_LISTED])
    if len(ranked) > MAX_LISTED:
        yield f"at least {len(ranked) - MAX_LISTED} more paths match nothing"
