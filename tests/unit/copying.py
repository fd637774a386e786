"""What the tests of copies share."""

import os
import time

from lotkeeper.keeper.queries.copies import overview
from tests.builders import lot
from tests.unit.folder import BLOCK, blocks, sized
from tests.unit.stage import TWO

THREE = ("cache-0", "cache-1", "cache-2")
SOON = 3000  # milliseconds after which a file that was just written may be copied
ALL_MIRRORED = lot("a", paths=["/"], dedicated="1Gi", copies={"min": 2})


def copying(capacity=100, high=90, low=50, buckets=(), **spec):
    spec = {"inventory": {"enabled": True}, "purge": {"minAge": "0s"}, **spec}
    return sized(capacity, high, low, volumes={"buckets": list(buckets)}, **spec)


def mirrored(dedicated=60, **copies):
    return lot("a", paths=["/a"], dedicated=blocks(dedicated), copies={"min": 2, **copies})


def holders(stage, path):
    return [name for name, folder in stage.folders.items() if os.path.lexists(folder.root / path[1:])]


def letters(stage, path="/a/f"):
    return "".join(
        folder.read(path)[:1].decode() if path in folder.files() else "-" for folder in stage.folders.values()
    )


def rewrite(folder, path, letter=b"y", size=1, age=1800):
    (file := folder.root / path[1:]).write_bytes(letter * BLOCK * size)
    os.utime(file, (written := time.time() - age, written))


def rot(folder, path):
    before = (file := folder.root / path[1:]).stat()
    with file.open("r+b") as opened:
        opened.write(b"rot")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def state(stage, name="a", later=0):
    report = stage.review(later)[name]
    return report.short or report.reason


def stages_of(stage, path):
    return [(each["volume"], each["stage"]) for each in stage.why(path)["deletions"]]


def listed(stage, name=None):
    with stage.database.read() as session:
        return overview(session, stage.snapshot, name)


def replicated(stage_of, *paths, volumes=TWO, manifests=None, **copies):
    stage = stage_of(*(manifests or (copying(), mirrored(**copies))), volumes=volumes)
    for path in paths:
        stage.folder.write(path)
    stage.come_to_rest()
    assert state(stage) == "Replicated"
    return stage


def once(action):
    """For a hook that several runs come to."""
    left = [action]
    return lambda: left and left.pop()()
