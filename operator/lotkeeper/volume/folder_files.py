"""The files of one folder, as a fetch sees them."""

from collections.abc import Iterator
from contextlib import closing, suppress

from lotkeeper.lots.paths import is_unfinished, join, split
from lotkeeper.volume.storage.base import Stat, Storage
from lotkeeper.volume.walk import Walker


def files_below(cache: Storage, top: str) -> Iterator[tuple[str, Stat]]:
    """Links too, by their paths from `top`. None that a purge or a fetch has hidden. Raises OSError."""

    def give_up(folder: str, error: OSError) -> None:
        raise OSError(error.errno, error.strerror, folder)

    with closing(cache.reopened()) as storage:
        for listing in Walker(storage, give_up).walk(top):
            for name, found in zip(listing.names, listing.stats, strict=True):
                below = join(listing.folder.path, name)[len(top) :].lstrip("/")
                if not is_unfinished(below):
                    yield below, found


def stat_at(cache: Storage, path: str) -> Stat | None:
    """None if it is absent. Raises OSError if that cannot be seen."""
    folder, name = split(path)
    with suppress(FileNotFoundError, NotADirectoryError):
        opened = cache.open(folder)
        return opened.stat_of(name) if name else opened.stat()
    return None
