"""Notes in the bucket of work that takes many requests, so that a later run can finish or undo what was cut off."""

import json
import secrets
from contextlib import suppress
from typing import NamedTuple

from pydantic import ValidationError

from lotkeeper.lots.paths import OWN_FOLDER
from lotkeeper.protocol import adapter
from lotkeeper.volume.buckets.objects import ObjectStore
from lotkeeper.volume.storage.base import Changed

_PREFIX = f"{OWN_FOLDER[1:]}/journal/"
_LONGEST = 2**16


class Intent(NamedTuple):
    """An entry is being removed or written, or a file is being uploaded in parts."""

    path: str
    hidden: str = ""  # for a removal: the path under which runs see the entry
    through: int = 0  # and the second in which the last of its objects was written. Later ones are no part of it
    upload: str = ""  # the id of an upload

    @property
    def is_writing(self) -> bool:
        return not self.hidden and not self.upload


class JournalNote(NamedTuple):
    key: str
    etag: str
    intent: Intent

    @property
    def name(self) -> str:
        return self.key.removeprefix(_PREFIX)


class Journal:
    def __init__(self, store: ObjectStore) -> None:
        self._store = store

    def add(self, intent: Intent) -> JournalNote:
        key = _PREFIX + secrets.token_hex(8)
        return JournalNote(key, self._store.put(key, json.dumps(intent).encode(), "", {}), intent)

    def remove(self, note: JournalNote) -> None:
        with suppress(FileNotFoundError):
            self._store.delete(note.key, note.etag)

    def notes(self) -> list[JournalNote]:
        notes = []
        for found in (found for page in self._store.pages(_PREFIX) for found in page):
            with suppress(FileNotFoundError, Changed, ValidationError, ValueError):  # it is done, or is none of ours
                with self._store.get(found.key, found.etag).stream as stream:
                    intent = adapter(Intent).validate_python(json.loads(stream.read(_LONGEST)))
                notes.append(JournalNote(found.key, found.etag, intent))
        return notes
