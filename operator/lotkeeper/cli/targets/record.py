"""The SQLite file in which the CLI records its runs on a folder.

On a machine with one disk, the record shares the filesystem that a purge has to free. When that is nearly full, the
CLI works on a copy of the record on another filesystem, and writes the copy back after each run. The purge therefore
still knows which lots earlier purges have emptied, and whether one was cut off.
"""

import os
import shutil
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path

from lotkeeper.cli.output import note
from lotkeeper.errors import UserError
from lotkeeper.store.database import Database, DatabaseUnavailable
from lotkeeper.store.schema import migrate
from lotkeeper.volume.scratch import free_bytes, roomier_folder

_LOG_SUFFIX = "-wal"
_MIN_ROOM_BESIDE_COPY = 4 * 2**20


class LocalRecord:
    """The open and migrated record of one folder. Its errors name the file and the way out."""

    def __init__(self, file: Path, cache_root: str | None) -> None:
        self.file = file
        self.cache_root = cache_root
        self._version = _version_of(file)
        self._copy = self._copy_if_disk_is_full(cache_root)
        if not self._copy:
            self._make_folder()
        remedy = (
            f"it is the record {file}. If that is damaged, move it away, which loses the history but no cached file; "
            "if its disk is full or read-only, give another file with --state"
        )
        self.database = Database(self._copy or file, remedy)
        try:
            migrate(self.database)
        except DatabaseUnavailable:
            raise
        except UserError as error:
            raise UserError(f"the record {file}: {error}, or give another file with --state") from None

    def save(self, *, warns: bool = True) -> None:
        """Write the working copy back, if there is one. Failing to do so costs only history, so it is a warning."""
        if not self._copy:
            return
        try:
            if _version_of(self.file) != self._version:
                raise UserError("another lotkeeper has written to it meanwhile")
            self._make_folder()
            self.database.copy_to(self.file)
        except UserError as error:
            if warns:
                fix = "give a file on another disk with --state"
                note(f"warning: this run is not recorded in {self.file} ({error}); {fix}")
        else:
            self._version = _version_of(self.file)

    def _make_folder(self) -> None:
        folder = self.file.parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"cannot keep the record in {folder} ({error.strerror}); give --state FILE") from None

    def _copy_if_disk_is_full(self, cache_root: str | None) -> Path | None:
        home = next(folder for folder in self.file.absolute().parents if os.path.exists(folder))
        spare = roomier_folder(str(home), cache_root)
        size = self._version[1] + self._version[2]
        if not spare or free_bytes(spare) < size + _MIN_ROOM_BESIDE_COPY:
            return None
        try:
            folder = tempfile.mkdtemp(prefix="lotkeeper-", dir=spare)
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            copy = Path(folder, "record.sqlite")
            # Even reading through SQLite needs room for its shared-memory file, so the files are copied as they are.
            for suffix in ("", _LOG_SUFFIX):
                with suppress(FileNotFoundError):
                    shutil.copyfile(f"{self.file}{suffix}", f"{copy}{suffix}")
        except OSError:
            return None
        if _version_of(self.file) != self._version:  # Another process is writing, so the copy may be torn.
            return None
        note(f"note: the disk of the record {self.file} is nearly full, so a copy in {spare} is used")
        return copy


def _version_of(file: Path) -> tuple[int, int, int]:
    """Return the record's modification time, its size and the size of its log. Any write changes one of them."""
    modified = size = log_size = 0
    with suppress(OSError):
        found = file.stat()
        modified, size = found.st_mtime_ns, found.st_size
        log_size = os.path.getsize(f"{file}{_LOG_SUFFIX}")
    return modified, size, log_size
