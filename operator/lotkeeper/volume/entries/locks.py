"""Takes the locks of a cache's own tool, and never waits for one."""

from collections.abc import Iterator
from contextlib import ExitStack

from lotkeeper.lots.paths import split
from lotkeeper.volume.layouts.base import InUse
from lotkeeper.volume.storage.base import GONE, Storage


class ToolLocks(ExitStack):
    """They are held until its block ends. A lock whose file is absent is free, and the file is not made."""

    def __init__(self, cache: Storage) -> None:
        super().__init__()
        self._cache = cache

    def take(self, path: str, *, as_record: bool = False) -> None:
        """An flock, or with `as_record` an fcntl lock. Raises InUse."""
        folder, name = split(path)
        try:
            self.enter_context(self._cache.open(folder).lock(name, as_record=as_record))
        except BlockingIOError:
            raise InUse from None
        except OSError as error:
            if error.errno not in GONE:
                raise

    def check_free(self, path: str) -> None:
        """For locks that are too many to hold at once."""
        with ToolLocks(self._cache) as briefly:
            briefly.take(path)

    def files_in(self, folder: str) -> Iterator[str]:
        """Their names. A folder that is absent has none."""
        try:
            pieces = list(self._cache.open(folder).names())
        except OSError as error:
            if error.errno not in GONE:
                raise
            return
        for piece in pieces:
            yield from piece.files
