"""Ties the journals of an embedded database to it. Committed rows may exist only in a journal."""

from contextlib import suppress

from lotkeeper.lots.paths import join
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.walk import Listing

_JOURNALS = ("journals", "")
_SUFFIXES = ("-wal", "-shm", "-journal", ".wal")  # SQLite's, and DuckDB's.


def note_journals(spool: Spool, listing: Listing) -> None:
    """Record the names that would be journals if a database lies beside them, which another listing may show."""
    for name in [name for name in listing.names if name.endswith(_SUFFIXES) and name not in _SUFFIXES]:
        path = join(listing.folder.path, name)
        database = next(path.removesuffix(suffix) for suffix in _SUFFIXES if path.endswith(suffix))
        spool.add(_JOURNALS, [(database, path)])


class Databases:
    """The databases on a volume that have journals."""

    def __init__(self, run: VolumeRun, spool: Spool) -> None:
        self._run = run
        self._journals: dict[str, list[str]] = {}  # by database
        for database, journal in spool.read(_JOURNALS):
            if database in self._journals or self._exists(database):
                self._journals.setdefault(database, []).append(journal)
        self.paths = {*self._journals, *(path for paths in self._journals.values() for path in paths)}

    def _exists(self, path: str) -> bool:
        self._run.progress("looking for the journals of databases")
        with suppress(OSError):
            return self._run.look_at(path) is not None
        return True

    def with_journals(self, file: File) -> File | None:
        """Return a database together with its journals. Return None for a journal, or if a journal has to stay."""
        if file.journals:
            return file
        if file.path not in self._journals:
            return None
        protection = self._run.protection
        lot = protection.place_of(file.path).lot
        try:
            journals = list(filter(None, map(self._run.look_at, self._journals[file.path])))
        except OSError:
            return None
        if any(
            protection.objection(each.path, *each.times) or protection.place_of(each.path).lot != lot
            for each in journals
        ):
            return None
        return file._replace(
            size=file.size + sum(each.size for each in journals),
            objects=file.objects + len(journals),
            inodes=file.inodes + len(journals),
            journals=tuple(each.row for each in journals),
        )
