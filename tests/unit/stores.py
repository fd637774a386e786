"""Models of one block each, that share five: in a Hugging Face cache, in Ollama's or uv's store, or by hard links."""

import json
import os
import time

from tests.builders import lot
from tests.unit.folder import blocks

HASH = "ab" * 32


class Hub:
    """Each model has one block of its own. The blob has four, and its .refs file one."""

    place = "/blobs/ab/{}"

    def __init__(self, folder, digest=HASH):
        self.folder, self.digest, self.blob = folder, digest, self.place.format(digest)

    def path(self, name):
        return f"/models--{name}--model/"

    def claim(self, name):
        return f"/models--{name}--~"

    def add(self, name, age):
        root = self.folder.root
        (link := root / f"{self.path(name)[1:]}blobs/etag").parent.mkdir(parents=True)
        link.symlink_to(f"../..{self.blob}")
        self.folder.write(f"{self.path(name)}refs/main", 0 if link.lstat().st_blocks else 1, age)
        if not (root / self.blob[1:]).exists():
            self.folder.write(self.blob, 4, age=age)
            self.folder.write("/blobs/.huggingface-shared-blobs", 0)
        with open(f"{root}{self.blob}.refs", "a") as refs:
            refs.write(f"{self.path(name)[1:]}blobs/etag\n")
        for path in (link, f"{root}{self.blob}.refs"):
            os.utime(path, (time.time() - 9999,) * 2, follow_symlinks=False)

    def has_blob(self):
        return self.blob in self.folder.files()


class Ollama(Hub):
    place = "/blobs/sha256-{}"

    def path(self, name):
        return f"/manifests/host/{name}/model/latest"

    def claim(self, name):
        return f"/manifests/host/{name}"

    def add(self, name, age):
        manifest = self.folder.write(self.path(name))
        manifest.write_text(json.dumps({"config": {}, "layers": [{"digest": f"sha256:{self.digest}"}]}))
        os.utime(manifest, (time.time() - age,) * 2)
        if not self.has_blob():
            self.folder.write(self.blob, 5, age=age)


class Wheels(Hub):
    place = "/files-v0/ab/{}"

    def path(self, name):
        return f"/archive-v0/{name}-wheel/"

    def claim(self, name):
        return f"/archive-v0/{name}-~"

    def add(self, name, age):
        self.folder.write(f"{self.path(name)}own", age=age)
        if not self.has_blob():
            self.folder.write(self.blob, 5, age=age)
        os.link(f"{self.folder.root}{self.blob}", f"{self.folder.root}{self.path(name)}shared")


class HardLinks(Hub):
    def path(self, name):
        return f"/{name}/model/"

    def claim(self, name):
        return f"/{name}"

    def add(self, name, age):
        self.folder.write(f"{self.path(name)}.lotkeeper-entry", age=age)
        if other := next(self.folder.root.rglob("shared"), None):
            os.link(other, f"{self.folder.root}{self.path(name)}shared")
        else:
            self.folder.write(f"{self.path(name)}shared", 5, age=9999)

    def has_blob(self):
        return any(self.folder.root.rglob("shared"))


def two_models(stage_of, kind, marks, *, a=None, b=None, more=()):
    """`a` and `b` are the dedicated blocks of their lots, if they have any. The first is the colder."""
    lots = [
        lot(name, paths=[kind(None).claim(name)], dedicated=blocks(size))
        for name, size in (("a", a), ("b", b))
        if size is not None
    ]
    stage = stage_of(marks, *lots, *more)
    store = kind(stage.folder)
    store.add("a", 9000)
    store.add("b", 8000)
    return stage, store
