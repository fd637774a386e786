"""Whether what looks like the halves of XRootD objects may be taken for orphans."""

from lotkeeper.volume.scanning.totals import Census

_MOST_ORPHANS = 1000


def doubt_about_orphans(census: Census) -> tuple[str, str] | None:
    """A condition's reason and message, if no orphan may be collected."""
    if census.unresolved:
        return "LinksUnresolved", (
            f"no orphans are collected, since {census.unresolved} links cannot be resolved, such as "
            f"{census.unresolved_example}; set spec.volumes.mountPath, and keep each oss.space on this claim"
        )
    if census.halves and census.unreadable:
        return "FoldersUnreadable", (
            f"no orphans are collected, since their links may be in a folder that was not read, such as "
            f"{census.unreadable_example}"
        )
    # A crash leaves a few. More are the sign of a wrong setting.
    if census.halves > (min(max(census.pairs // 5, 2), _MOST_ORPHANS) if census.pairs else 0):
        return "TooManyOrphans", (
            f"no orphans are collected, since {census.halves} files lack their other half and only {census.pairs} "
            "have it; check spec.volumes.layout and subPath"
        )
    return None


def may_be_storage(census: Census, name: str) -> bool:
    """Whether a half may be the content of a sound object whose link was not followed. Then no stage takes it."""
    if census.unresolved or census.unreadable:
        return True
    return name.endswith("%") and doubt_about_orphans(census) is not None  # so XRootD names the files of a space
