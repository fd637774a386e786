"""Whether what looks like the halves of XRootD objects may be taken for orphans."""

from lotkeeper.lots.violations import Cause
from lotkeeper.volume.scanning.totals import ScanTotals

_MOST_ORPHANS = 1000


def why_orphans_stay(totals: ScanTotals) -> Cause | None:
    """None if orphans may be collected."""
    if totals.unresolved:
        return Cause(
            "LinksUnresolved",
            f"no orphans are collected, since {totals.unresolved} links cannot be resolved, such as "
            f"{totals.unresolved_example}; set spec.volumes.mountPath, and keep each oss.space on this claim",
        )
    if totals.halves and totals.unreadable:
        return Cause(
            "FoldersUnreadable",
            f"no orphans are collected, since their links may be in a folder that was not read, such as "
            f"{totals.unreadable_example}",
        )
    # A crash leaves a few. More are the sign of a wrong setting.
    if totals.halves > (min(max(totals.pairs // 5, 2), _MOST_ORPHANS) if totals.pairs else 0):
        return Cause(
            "TooManyOrphans",
            f"no orphans are collected, since {totals.halves} files lack their other half and only {totals.pairs} "
            "have it; check spec.volumes.layout and subPath",
        )
    return None


def may_be_storage(totals: ScanTotals, name: str) -> bool:
    """Whether a half may be the content of a sound object whose link was not followed. Then no stage takes it."""
    if totals.unresolved or totals.unreadable:
        return True
    return name.endswith("%") and why_orphans_stay(totals) is not None  # so XRootD names the files of a space
