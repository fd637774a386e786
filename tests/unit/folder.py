"""A cache in a real folder, and the CLI on it."""

import io
import json
import os
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

import yaml

from lotkeeper.cli.app import main
from tests.builders import policy, require

BLOCK = 4096


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def cli(*arguments):
    out, err, code = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO(), 0
    with redirect_stdout(out), redirect_stderr(err), patch("sys.argv", ["lotkeeper", *map(str, arguments)]):
        try:
            main()
        except SystemExit as end:
            code = end.code
    out.seek(0)
    return Ran(code, out.read(), err.getvalue())


def sized(capacity, high=None, low=None, volumes=None, **spec):
    """A policy whose capacity and marks are in blocks."""
    marks = {name: f"{blocks * BLOCK}B" for name, blocks in (("high", high), ("low", low)) if blocks is not None}
    return policy(volumes={"capacity": capacity * BLOCK, **(volumes or {})}, watermarks=marks, **spec)


def failing(code):
    """Stands in for a system call that ends with that errno."""

    def call(*_, **__):
        raise OSError(code, os.strerror(code))

    return call


def blocks(count):
    return count * BLOCK


class Folder:
    def __init__(self, parent, name="cache"):
        self.root, self.manifests = parent / name, parent / "manifests.yaml"
        self.root.mkdir(exist_ok=True)

    def write(self, path, size=1, age=3600):
        """`size` is in blocks."""
        file = self.root / path.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(b"x" * BLOCK * size)
        os.utime(file, (used := time.time() - age, used))
        return file

    def fill(self, folder, count, size=1, age=3600):
        """Files 000, 001 and so on, used in that order. Returns their paths."""
        paths = [f"{folder}/{number:03}" for number in range(count)]
        for number, path in enumerate(paths):
            self.write(path, size, age + count - number)
        return set(paths)

    def entry(self, folder, size, age=3600):
        """An entry of that many blocks, each a file, and its empty marker. Returns their paths."""
        self.write(f"{folder}/.lotkeeper-entry", 0, age)
        return self.fill(f"{folder}/deep", size, age=age) | {f"{folder}/.lotkeeper-entry"}

    def files(self):
        """Without its marker."""
        found = {f"{folder}/{name}"[len(str(self.root)) :] for folder, _, names in os.walk(self.root) for name in names}
        return found - {"/.lotkeeper-volume/id"}

    def read(self, path):
        return (self.root / path[1:]).read_bytes()

    def govern(self, *manifests):
        self.manifests.write_text(yaml.safe_dump_all(manifests))

    def cli(self, *arguments):
        return cli(*arguments, "-f", self.manifests, "--root", self.root)

    def answer(self, *arguments, code=0):
        ran = self.cli(*arguments, "-o", "json")
        assert ran.code == code, ran
        return ran.json

    def usage(self):
        """Each lot's own blocks and objects."""
        lots = self.answer("scan")["lots"]
        return {
            name: (own["bytes"] / BLOCK, own["objects"])
            for name, lot in lots.items()
            if (own := lot["self"])["objects"]
        }

    def purge(self, *arguments, code=0):
        """The files that each lot gave."""
        return {
            name: gave["freedObjects"] for name, gave in self.answer("purge", *arguments, code=code)["lots"].items()
        }


def in_own_mounts(folder, script, *, capable=True):
    """Runs a shell script in the cache's folder, where $PURGE prints a purge's JSON. Returns that."""
    require(os.geteuid() == 0, "root, to mount filesystems")
    confined = "" if capable else "setpriv --bounding-set=-all --inh-caps=-all"
    purge = f"{confined} {sys.executable} -m lotkeeper purge -f {folder.manifests} --root {folder.root} -o json"
    command = ["unshare", "--mount", "bash", "-ec", script]
    done = subprocess.run(command, cwd=folder.root, env=os.environ | {"PURGE": purge}, capture_output=True, text=True)
    assert done.returncode == 0, done
    return json.loads(done.stdout) | {"stderr": done.stderr}
