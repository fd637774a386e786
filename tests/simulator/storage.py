"""The habits of real storage, laid over the folders that the simulator uses."""

import os
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

from lotkeeper.lots.fill import Disk
from lotkeeper.volume.storage import file_use, posix, posix_folder
from lotkeeper.volume.storage.mount_table import MountEntry

_CACHED_FOR = 60_000  # milliseconds, as on NFS


class Habits(NamedTuple):
    filesystem: str
    records_reads: bool = True
    has_birth_times: bool = True
    shows_open_files: bool = True
    caches_attributes: bool = False


LOCAL = Habits("ext4")
KINDS = [
    LOCAL,
    Habits("ceph", records_reads=False, shows_open_files=False),
    Habits("fuse.juicefs", records_reads=False, has_birth_times=False, caches_attributes=True),
]


def path_at(descriptor, name=""):
    return os.path.join(os.readlink(f"/proc/self/fd/{descriptor}"), name).rstrip("/")


class AttributeCache:
    """What one client remembers of each path. It sees its own changes, but not those of other nodes."""

    def __init__(self, clock):
        self._clock, self._remembered = clock, {}

    def stat(self, path, found):
        before, until = self._remembered.get(path, (None, 0))
        if until > self._clock.now and before.st_ino == found.st_ino:
            return before
        self._remembered[path] = found, self._clock.now + _CACHED_FOR
        return found

    def refresh(self, path):
        self._remembered.pop(path, None)

    def note_own_change(self, path):
        inode = os.lstat(path).st_ino if os.path.lexists(path) else 0
        self._remembered = {name: each for name, each in self._remembered.items() if each[0].st_ino != inode}
        self.refresh(os.path.dirname(path))


@contextmanager
def with_habits(in_runs):
    """Gives each run the storage of its disk. `in_runs` wraps a function so that only runs get its stand-in."""

    def detect(run, real, _, top):
        habits = run.disk.habits
        found = real(MountEntry("/", habits.filesystem, frozenset()), top)
        return replace(found, capabilities=replace(found.capabilities, birth_times=habits.has_birth_times))

    def birth_times(run, _, folder, names):
        paths = [path_at(folder, name) for name in names]
        return [
            run.disk.born_at(os.stat(path, follow_symlinks=False)) if os.path.lexists(path) else 0 for path in paths
        ]

    def refresh(run, _, descriptor, name=""):
        run.attributes.refresh(path_at(descriptor, name))

    def disk(run, *_):
        return Disk(0, 2**30, *run.disk.inodes())

    hooks = [
        (posix, "detect_filesystem", detect),
        (posix, "disk_of", disk),
        (posix_folder, "birth_times", birth_times),
        *((module, "refresh_attributes", refresh) for module in (posix, posix_folder, file_use)),
    ]
    with ExitStack() as stack:
        for module, name, instead in hooks:
            stack.enter_context(patch.object(module, name, in_runs(getattr(module, name), instead)))
        yield
