"""The simulator's bucket answers as a real server does."""

import secrets
import time
from contextlib import closing

import pytest

from lotkeeper.manifests.buckets import Bucket
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.sources import SourceSettings
from lotkeeper.volume.buckets.s3 import S3Store
from lotkeeper.volume.network import Network
from lotkeeper.volume.storage.base import Changed
from tests.s3 import S3, WRITER_KEYS
from tests.simulator.copies.volumes import MemoryStore


@pytest.fixture(params=["in memory", "real"])
def store(request, monkeypatch):
    if request.param == "in memory":
        yield MemoryStore(lambda: int(time.time() * 1000))
        return
    for key, value in (WRITER_KEYS | {"AWS_SESSION_TOKEN": ""}).items():
        monkeypatch.setenv(key, value)
    with closing(S3()) as server:
        fields = {"url": f"s3://cold/{secrets.token_hex(4)}", "endpoint": server.endpoint, "capacity": 1}
        bucket = parse(Bucket, {"name": "cold", "secretName": "s3", **fields})
        with closing(S3Store(bucket, Network(SourceSettings(), None, RuntimeError))) as real:
            yield real


def test_conditions_listings_and_uploads(store):
    first = store.put("a/f", b"one", "", {"mtime": "1.5"})
    store.put("a/b/g", b"", "", {})
    other = f'"{"0" * 32}"'
    for refused in (
        lambda: store.put("a/f", b"two", "", {}),
        lambda: store.put("a/f", b"two", other, {}),
        lambda: store.put("a/absent", b"two", other, {}),
        lambda: store.get("a/f", other),
        lambda: store.delete("a/f", other),
    ):
        with pytest.raises(Changed):
            refused()
    for absent in (store.head, lambda key: store.get(key, other), lambda key: store.delete(key, other)):
        with pytest.raises(FileNotFoundError):
            absent("a/absent")
    found, metadata = store.head("a/f")
    assert (found.length, found.etag, metadata) == (3, first, {"mtime": "1.5"})
    assert [each for page in store.pages("a/f") for each in page] == [found]
    assert sorted((each.key, bool(each.etag)) for page in store.pages("a/", below=False) for each in page) == [
        ("a/b/", False),
        ("a/f", True),
    ]
    upload = store.begin_upload("a/f", {})
    parts = [store.put_part("a/f", upload, 1, b"two")]
    with pytest.raises(Changed):
        store.complete_upload("a/f", upload, parts, "")
    second = store.complete_upload("a/f", upload, parts, first)
    assert store.get("a/f", second).stream.read() == b"two"
    store.delete("a/f", second)
    assert [each.key for page in store.pages("") for each in page] == ["a/b/g"]
