"""A volume in a real folder, what writers do to it, and its change times by the simulated clock."""

import fcntl
import os
import shutil
import stat
from pathlib import Path

from tests.simulator.entries import lock_of, uv_cache_of
from tests.simulator.oracle import BLOCK, File
from tests.simulator.storage import LOCAL

EPOCH = 3_786_912_000_000  # 2090-01-01, in milliseconds
MILLISECOND = 10**6

# Sparse, so that they take no room until they are fetched. The last is larger than a volume.
SOURCES = {"f0": BLOCK, "f1": 2 * BLOCK - 100, "f2": 3 * BLOCK, "f3": 40 * BLOCK}
SOURCE_FOLDER = {"f0": BLOCK, "new": BLOCK, "x/f1": 2 * BLOCK}  # /source/folder


class Clock:
    def __init__(self):
        self.now = EPOCH
        self.error = 0  # By how much the operator's clock is wrong.

    @property
    def shown(self):
        return self.now + self.error

    def tick(self, milliseconds=1):
        self.now += milliseconds


class Disk:
    def __init__(self, root, clock, habits=LOCAL):
        self.root, self._clock, self.habits = Path(root), clock, habits
        self.inode_limit = 0  # 0 for none
        self.room_for_names = "anywhere"  # Or "above" an entry's own folder, or "nowhere" until a file is deleted.
        self.files = {}  # each path's File, as of the last `look`
        self.folders = []
        self._changes = {}  # by inode: what it was like, and since when
        self._rotten = {}  # the mtime of each inode whose content has rotted
        self._flocked = {}  # descriptors, by inode
        self._opened = {}
        self._arrivals = {}  # By inode, for the files that came with old dates.
        self.wipe()

    def look(self):
        """Reads the whole volume. The kernel's change times cannot be set, so the simulated ones are kept here."""
        found, shapes, self.folders, pending = {}, {}, [], [""]
        while pending:
            folder = pending.pop()
            self.folders.append(folder or "/")
            own, names = os.lstat(f"{self.root}{folder}"), sorted(os.listdir(f"{self.root}{folder}"))
            for name in (name for name in names if name != ".lotkeeper-volume"):
                seen = self._stat(f"{folder}/{name}")
                shapes.setdefault(own.st_ino, []).append((name, seen.st_ino))
                shapes.setdefault(seen.st_ino, []).append((own.st_ino, name))
                if stat.S_ISDIR(seen.st_mode):
                    pending.append(f"{folder}/{name}")
                else:
                    found[f"{folder}/{name}"] = seen
                    shapes[seen.st_ino].append((seen.st_size, seen.st_mtime_ns))
        for inode, shape in shapes.items():
            if inode not in self._changes or self._changes[inode][0] != shape:
                self._changes[inode] = (shape, self._clock.now)
        self.files = {path: self._file(path, seen) for path, seen in found.items()}

    def _stat(self, path):
        seen = os.lstat(f"{self.root}{path}")
        if not stat.S_ISDIR(seen.st_mode) and seen.st_mtime_ns < EPOCH * MILLISECOND // 10 * 9:
            self._date(path, 0)  # written by a fetch, under the real clock
            return os.lstat(f"{self.root}{path}")
        return seen

    def _file(self, path, seen):
        target = os.readlink(f"{self.root}{path}") if stat.S_ISLNK(seen.st_mode) else None
        return File(
            inode=seen.st_ino,
            size=seen.st_blocks * 512,
            length=seen.st_size,
            written=seen.st_mtime_ns // MILLISECOND,
            changed=self.changed_at(seen.st_ino),
            target=target and os.path.normpath(os.path.join(os.path.dirname(path), target)),
            rotten=self._rotten.get(seen.st_ino) == seen.st_mtime_ns,
            flocked=seen.st_ino in self._flocked,
            is_open=seen.st_ino in self._opened and self.habits.shows_open_files,
            arrived=self._arrivals.get(seen.st_ino, 0),
        )

    def born_at(self, seen):
        """In nanoseconds. A file that did not `arrive` has been there since the date that it was given."""
        return self._arrivals.get(seen.st_ino, 0) * MILLISECOND or seen.st_mtime_ns

    def inodes(self):
        """The used and the free ones."""
        if not self.inode_limit:
            return 0, 0
        used = sum(1 + len(names) for _, _, names in os.walk(self.root))
        return used, max(self.inode_limit - used, 0)

    def changed_at(self, inode):
        return self._changes[inode][1] if inode in self._changes else self._clock.now

    def _date(self, path, age):
        self._clock.tick()
        when = (self._clock.now - age) * MILLISECOND
        os.utime(f"{self.root}{path}", ns=(when, when), follow_symlinks=False)

    def _make_way(self, path):
        (file := self.root / path[1:]).parent.mkdir(parents=True, exist_ok=True)
        file.unlink(missing_ok=True)
        return file

    def add(self, path, blocks, age):
        self._make_way(path).write_bytes(b"x" * BLOCK * blocks)
        self._date(path, age)

    def arrive(self, path, blocks):
        """Add a file that arrives now with timestamps that are 400 days old, as `cp -p` leaves them."""
        self.add(path, blocks, 400 * 86_400_000)
        self._arrivals[os.lstat(f"{self.root}{path}").st_ino] = self._clock.now

    def add_folder(self, path):
        (self.root / path[1:]).mkdir(parents=True, exist_ok=True)

    def hold_open(self, path):
        if not self.files[path].target and self.files[path].inode not in self._opened:
            self._opened[self.files[path].inode] = os.open(f"{self.root}{path}", os.O_RDONLY)

    def rewrite(self, path, blocks, age):
        """In place. Without `blocks`, at the same length."""
        if not self.files[path].target:
            length = self.files[path].length if blocks is None else blocks * BLOCK
            (self.root / path[1:]).write_bytes(self._clock.now.to_bytes(8).ljust(length, b"y")[:length])
            self._date(path, age)

    def rot(self, path):
        if self.files[path].size and not self.files[path].target:
            before = (file := self.root / path[1:]).stat()
            with file.open("r+b") as opened:
                opened.write(b"rot" + self._clock.now.to_bytes(8))
            os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
            self._rotten[before.st_ino] = before.st_mtime_ns

    def read(self, path):
        if not self.habits.records_reads:
            return
        times = (self._clock.now * MILLISECOND, self.files[path].written * MILLISECOND)
        os.utime(f"{self.root}{path}", ns=times, follow_symlinks=False)

    def remove(self, path):
        (self.root / path[1:]).unlink()

    def move(self, path, destination):
        if not f"{destination}/".startswith(f"{path}/"):
            os.rename(f"{self.root}{path}", self._make_way(destination))

    def link(self, path, name):
        if name != path and not self.files[path].target:
            os.link(f"{self.root}{path}", self._make_way(name))

    def symlink(self, path, name, age):
        if name != path:
            self._make_way(name).symlink_to(os.path.relpath(path, os.path.dirname(name)))
            self._date(name, age)

    def flock(self, path):
        if not self.files[path].target and not self._is_locked(path):
            descriptor = self._flocked[self.files[path].inode] = os.open(f"{self.root}{path}", os.O_RDONLY)
            fcntl.flock(descriptor, fcntl.LOCK_EX)

    def _is_locked(self, path):
        """By a writer, or by a run that is paused."""
        with open(f"{self.root}{path}") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    def hold_download_lock(self, entry):
        if lock_of(entry) in self.files:
            self.flock(lock_of(entry))

    def download(self, repository, blob, age):
        """As huggingface_hub does it. Two repositories with the same `blob` share it."""
        hub, _, name = repository.rpartition("/")
        path = f"{hub}/blobs/{blob[:2]}/{blob}"
        if f"{repository}/blobs/etag" in self.files:
            return
        for own in (f"{hub}/blobs/.huggingface-shared-blobs", lock_of(repository)):
            if own not in self.files:
                self.add(own, 0, age)
        if path not in self.files:
            self.add(path, 2, age)
        with open(f"{self.root}{path}.refs", "a") as refs:
            refs.write(f"{name}/blobs/etag\n")
        self._date(f"{path}.refs", age)
        self.symlink(path, f"{repository}/blobs/etag", age)
        self.add(f"{repository}/refs/main", 1, age)
        self.look()

    def install(self, wheel, blob, age):
        """As uv does it, which waits while a run has its lock. Two wheels with the same `blob` share it."""
        lock = lock_of(wheel)
        path = f"{uv_cache_of(wheel)}/files-v0/{blob[:2]}/{blob}"
        if lock not in self.files:
            self.add(lock, 0, age)
        elif f"{wheel}/shared" in self.files or (self._is_locked(lock) and not self.files[lock].flocked):
            return
        if path not in self.files:
            self.add(path, 2, age)
        os.link(f"{self.root}{path}", self._make_way(f"{wheel}/shared"))
        self.add(f"{wheel}/it.dist-info/METADATA", 1, age)
        self.look()

    def wipe(self):
        self.root.mkdir(exist_ok=True)
        for child in self.root.iterdir():
            shutil.rmtree(child)
        for name, length in (SOURCES | {f"folder/{name}": length for name, length in SOURCE_FOLDER.items()}).items():
            self._make_way(f"/source/{name}").touch()
            os.truncate(self.root / "source" / name, length)
            self._date(f"/source/{name}", 10**7)

    def close(self):
        for descriptors in (self._flocked, self._opened):
            while descriptors:
                os.close(descriptors.popitem()[1])
