"""When files came to the volume. Tools such as `cp -p`, tar and `curl -R` give a new file the dates of its source."""

from lotkeeper.volume.storage.base import Folder, Stat

_SECOND = 10**9
# A change to a file this long after its folder last gained one is a chown or a new link, and not the end of a download.
_LONGEST_DOWNLOAD = 86400 * _SECOND


def arrival_times(folder: Folder, names: list[str], stats: list[Stat]) -> dict[str, int]:
    """Return the arrival of each file that came after its mtime, in nanoseconds.

    Without birth times, a file came no later than its ctime, and no later than the last addition to its folder.
    """
    changed_later = {
        name: found for name, found in zip(names, stats, strict=True) if found.st_ctime_ns > found.st_mtime_ns + _SECOND
    }
    if not changed_later:
        return {}
    if folder.capabilities.birth_times:
        arrivals = folder.birth_times(list(changed_later))
    else:
        added = folder.last_addition()
        changes = (found.st_ctime_ns for found in changed_later.values())
        arrivals = [min(changed, added) if changed <= added + _LONGEST_DOWNLOAD else 0 for changed in changes]
    return {
        name: arrived
        for (name, found), arrived in zip(changed_later.items(), arrivals, strict=True)
        if arrived > found.st_mtime_ns
    }
