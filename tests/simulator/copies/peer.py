"""Another site: its API, which tells of its last scan, and its server, which has the files as they are."""

import hashlib
import io
import threading
from typing import ClassVar

from lotkeeper.answers.peers import InventoryDigests, InventorySummary
from lotkeeper.protocol import PeerFile, bucket_of
from lotkeeper.store import listings
from lotkeeper.volume.fetching.sources.base import FetchFailed, Opened
from tests.simulator.copies.oracle import item_of


class Peer:
    SERVED_AT = "https://west.example"
    SPEC: ClassVar = {
        "name": "west",
        "url": SERVED_AT,
        "namespace": "n",
        "policy": "p",
        "secretName": "s",
        "interval": "9d",
    }

    def __init__(self, clock):
        self._clock, self._cursor = clock, 1
        self._files = {}  # by path: its content and its date
        self._listed = {}  # by bucket, also those that are empty by now

    def contents(self):
        return {path: content for path, (content, _) in self._files.items()}

    def write(self, contents):
        """None removes a file."""
        self._clock.tick()
        self._files |= {path: (content, self._clock.now) for path, content in contents.items()}
        self._files = {path: file for path, file in self._files.items() if file[0] is not None}

    def scan(self):
        """Only the files of entries have checksums. Without those, two versions of one length cannot be told apart."""
        rows, entries = [], {}
        for path, (content, written) in self._files.items():
            entry = item_of(path) if item_of(path) != path else None
            rows.append(
                PeerFile(path, len(content), written, entry and f"sha256:{hashlib.sha256(content).hexdigest()}", entry)
            )
            entries.setdefault(entry, []).append(rows[-1])
        for entry, parts in (each for each in entries.items() if each[0]):
            length, written = sum(part.length for part in parts), max(part.written_at for part in parts)
            rows.append(PeerFile(entry, length, written, None, entry, len(parts)))
        self._listed = {bucket: [] for bucket in self._listed}
        for row in rows:
            self._listed.setdefault(bucket_of(row.path), []).append(row)
        self._cursor += 1

    def get(self, shape, _, query=None):
        if shape is InventorySummary:
            state = {"up": True, "roomBytes": 0, "scannedAt": 0, "epoch": "", "cursor": self._cursor}
            return shape(policy_uid="west", volumes=[{"name": "cache", "url": self.SERVED_AT, **state}])
        if shape is InventoryDigests:
            buckets = listings.buckets_from(query["from"])
            return shape(digests=listings.digests((bucket, self._listed.get(bucket, [])) for bucket in buckets))
        buckets = sorted(bucket for bucket in self._listed if query["from"] <= bucket < query["to"])
        files = [row._asdict() | {"size": row.length} for bucket in buckets for row in self._listed[bucket]]
        return shape(buckets=buckets, files=files, next=None)

    def open(self, address, *_):
        threading.current_thread().pause("copying")
        if address.destination not in self._files:
            raise FetchFailed("it answered 404")
        content, _ = self._files[address.destination]
        return Opened(io.BytesIO(content), 0, len(content), None)

    def without_secrets(self, text):
        return text

    def close(self):
        pass
