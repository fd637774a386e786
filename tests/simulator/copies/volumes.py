"""A claim and a bucket, and what writers do to them. `look` gives each file's content by its path."""

import hashlib
import io
import itertools
import shutil
import threading
from pathlib import Path

from lotkeeper.volume.buckets.objects import ObjectInfo, ObjectStore, OpenObject
from lotkeeper.volume.storage.base import Changed
from tests.simulator.disk import Disk
from tests.simulator.oracle import BATCH_TIME, BLOCK
from tests.simulator.runs import Killed
from tests.simulator.storage import LOCAL

OWN = "/.lotkeeper-volume/"


def content_of(tag, blocks):
    return tag.encode().ljust(BLOCK * blocks, b" ") if blocks else b""


def tag_of(content):
    return content[:100].decode().strip()


def is_rotten(content):
    return content.endswith(b"!")


class Claim(Disk):
    def contents(self):
        self.look()
        return {path: (self.root / path[1:]).read_bytes() for path in self.files}

    def write(self, path, content, age, *, in_place=False):
        (self.root / path[1:] if in_place else self._make_way(path)).write_bytes(content)
        self._date(path, age)

    def rot(self, path):
        before, content = self.files[path].written, (self.root / path[1:]).read_bytes()
        if content:
            self.write(path, content[:-1] + b"!", self._clock.now + 1 - before, in_place=True)

    def wipe(self):
        self.root.mkdir(exist_ok=True)
        for child in self.root.iterdir():
            shutil.rmtree(child)


class MemoryStore(ObjectStore):
    url, prefix = "s3://cold", ""

    def __init__(self, now):
        self.objects = {}  # by key: its ObjectInfo, content and metadata
        self._now, self._uploads, self._numbers = now, {}, itertools.count()

    def pages(self, prefix, *, below=True, most=1000):
        found = {}
        for key in sorted(key for key in self.objects if key.startswith(prefix)):
            folder, slash, _ = key[len(prefix) :].partition("/")
            name = key if below or not slash else f"{prefix}{folder}/"
            found[name] = self.objects[key][0] if below or not slash else ObjectInfo(name, 0, 0, "")
        yield list(found.values())

    def head(self, key):
        if key not in self.objects:
            raise FileNotFoundError(2, "no such key")
        return self.objects[key][::2]

    def get(self, key, etag):
        self._check(key, etag, is_needed=True)
        return OpenObject(io.BytesIO(self.objects[key][1]), self.objects[key][2])

    def _check(self, key, etag, is_needed=False):
        if is_needed:
            MemoryStore.head(self, key)
        if etag != (self.objects[key][0].etag if key in self.objects else ""):
            raise Changed

    def store(self, key, body, metadata=()):
        etag = f'"{hashlib.md5(body).hexdigest()}"'
        self.objects[key] = ObjectInfo(key, len(body), self._now() // 1000, etag), body, dict(metadata)
        return etag

    def put(self, key, body, etag, metadata):
        self._check(key, etag)
        return self.store(key, body, metadata)

    def begin_upload(self, key, metadata):
        self._uploads[upload := str(next(self._numbers))] = metadata, {}
        return upload

    def put_part(self, key, upload, number, body):
        self._uploads[upload][1][str(number)] = body
        return str(number)

    def complete_upload(self, key, upload, parts, etag):
        metadata, bodies = self._uploads[upload]
        return self.put(key, b"".join(map(bodies.get, parts)), etag, metadata)

    def abort_upload(self, key, upload):
        del self._uploads[upload]

    def delete(self, key, etag):
        self._check(key, etag, is_needed=True)
        del self.objects[key]

    def is_versioned(self):
        return False

    def close(self):
        pass


class Bucket(MemoryStore):
    """A run pauses before each request, and the world judges each that changes something."""

    root = Path("/no-folder")
    # Its copy runs call a claim's sender in their own thread, and so reach the hooks for folders.
    habits, room_for_names = LOCAL, "anywhere"
    inodes = staticmethod(lambda: (0, 0))
    born_at = staticmethod(lambda seen: seen.st_mtime_ns)

    def __init__(self, clock):
        super().__init__(lambda: clock.now)
        self._clock = clock

    def changed_at(self, _):
        return self._clock.now

    def contents(self):
        files = {f"/{key}": body for key, (_, body, _) in self.objects.items() if key[-1] != "/"}
        return {path: body for path, body in files.items() if not path.startswith(OWN)}

    def write(self, path, content, age, *, in_place=False):
        self._clock.tick()
        self.store(path[1:], content)

    def remove(self, path):
        del self.objects[path[1:]]

    def wipe(self):
        self.objects.clear()

    def _pause(self, key, moment):
        run = threading.current_thread()
        if "/probe-" not in key and not key.endswith("/id"):
            run.pause(moment)
        return run

    def _send(self, key, moment):
        """A request that is held up until its batch has lapsed times out, and its run ends."""
        sent, run = self._clock.now, self._pause(key, moment)
        if run.batch and sent <= run.batch.at + BATCH_TIME + 1000 < self._clock.now:
            raise Killed
        return run

    def pages(self, prefix, **options):
        if options.get("most") != 1:
            self._pause(prefix, "walking")
        return super().pages(prefix, **options)

    def get(self, key, etag):
        self._pause(key, "copying")
        return super().get(key, etag)

    def put(self, key, body, etag, metadata):
        run = self._send(key, "copying")
        self._check(key, etag)
        with run.world.putting(run, f"/{key}", body):
            return self.store(key, body, metadata)

    def delete(self, key, etag):
        run = self._send(key, "deleting")
        self._check(key, etag, is_needed=True)
        with run.world.removal(run, f"/{key}"):
            del self.objects[key]
