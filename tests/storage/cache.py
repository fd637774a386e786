"""A cache folder on real storage, as two clients see it."""

import json
import os
import time

from tests.builders import KI, policy
from tests.storage.cli import lotkeeper

DAY = 86400
SIZE = 64 * KI


class Cache:
    """Lotkeeper runs on the client that has the folder at `here`. The other client has it at `there`."""

    def __init__(self, filesystem, here, there, scratch):
        self.filesystem = filesystem
        self.here = here
        self.there = there
        self._manifest = scratch / "policy.json"
        self._state = scratch / "state.sqlite"

    def write(self, path, days_old=10, size=SIZE):
        """Create a file through Lotkeeper's client, with access and modification times in the past."""
        file = self.here / path
        file.parent.mkdir(parents=True, exist_ok=True)
        with open(file, "wb") as stream:
            stream.write(b"x" * size)
            stream.flush()
            os.fsync(stream.fileno())
        os.utime(file, (time.time() - days_old * DAY,) * 2)

    def fill(self, folder, count, days_old=10):
        """Create files that were used in the order of their names, and return their paths in that order."""
        paths = [f"{folder}/{number:03}" for number in range(count)]
        for number, path in enumerate(paths):
            self.write(path, days_old - number / 1000)
        return paths

    def files(self):
        """Return the paths of all files, without Lotkeeper's own marker."""
        found = {
            os.path.relpath(f"{folder}/{name}", self.here) for folder, _, names in os.walk(self.here) for name in names
        }
        return found - {".lotkeeper-volume/id"}

    def govern(self, capacity=None, low=None, **spec):
        """Write the policy. `capacity` is a number of files, and every setting that is not given keeps its default."""
        volumes = {"capacity": capacity * SIZE} if capacity else {}
        marks = {"watermarks": {"low": low}} if low else {}
        self._manifest.write_text(json.dumps(policy(volumes=volumes, **marks, **spec)))

    def run(self, *arguments, **options):
        """Run a verb on the cache. A purge may fall short, which is its exit status 3."""
        result = lotkeeper(*arguments, "-f", self._manifest, "--root", self.here, "--state", self._state, **options)
        assert result.code in (0, 3), result.out + result.err
        return result

    def purge(self, **options):
        return self.run("purge", "-o", "json", **options).json
