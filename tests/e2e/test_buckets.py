"""Buckets as volumes, on a real S3 server in a pod."""

import pytest

from tests import s3
from tests.builders import KI, MI, eventually, lot, pin
from tests.e2e import servers
from tests.e2e.nodes import on_kind
from tests.e2e.space import quick_policy
from tests.gateway import CONTESTED

pytestmark = on_kind

INVENTORY = {"enabled": True}
AT_ONCE = {"minAge": "0s"}

PUT = """
import http.client, sys
for key in sys.argv[1:]:
    connection = http.client.HTTPConnection("gateway:8333")
    connection.request("PUT", f"/open/{key}", b"" if key[-1] == "/" else b"x")
    assert connection.getresponse().status == 200
"""
RAW_LIST = "import os; print(*(os.path.join(d, n)[6:] for d, _, names in os.walk(b'/cache') for n in names), sep='\\n')"


@pytest.fixture
def store(space):
    servers.start_s3(space)
    servers.create_secret(space, "s3", **s3.WRITER_KEYS)
    with servers.buckets_of(space) as buckets:
        yield buckets


def alone(name, bucket):
    return quick_policy(name, {"claimNames": [], "buckets": [bucket | {"capacity": "20Ki"}]}, AT_ONCE)


def test_a_bucket_alone_is_purged_by_its_lots_unless_that_would_be_unsafe(space, spaces, store):
    servers.start_gateway(space, "gateway"), servers.start_gateway(space, "careless", "DELETE")
    servers.create_secret(space, "wrong", **s3.WRITER_KEYS | {"AWS_SECRET_ACCESS_KEY": "wrong"})
    store.client.create_bucket(Bucket="versioned")
    store.client.put_bucket_versioning(Bucket="versioned", VersioningConfiguration={"Status": "Enabled"})
    safe = {f"safe/{number}": b"x" * KI for number in range(8)}
    over = {f"over/{name}": b"x" * KI for name in (f"0{CONTESTED}", *(f"{number:02}" for number in range(1, 12)))}
    store.put("cache", safe, "open"), store.put("careless", safe | over, "open")
    for key, body in over.items():  # in this order
        store.put("cache", {key: body}, "open")
    space.apply(
        alone("cache", servers.bucket(space, "open/cache", server="gateway")),
        alone("versioned", servers.bucket(space, "versioned")),
        alone("wrong", servers.bucket(space, "cold/wrong", secretName="wrong")),
        alone("careless", servers.bucket(space, "open/careless", server="careless")),
        lot("safe", paths=["/safe"], dedicated="8Ki"),
    )
    assert "deleting there frees nothing" in space.expect("LotPolicy", "versioned", "Ready", "False", "BucketVersioned")
    assert "check the Secret wrong" in space.expect("LotPolicy", "wrong", "Ready", "False", "BucketDenied")
    assert "If-Match on deletes" in space.expect("LotPolicy", "careless", "Ready", "False", "ConditionsIgnored")
    assert store.keys("careless", "open") == (safe | over).keys()

    eventually(lambda: space.status()["lastPurge"]["freedObjects"] == 4)
    assert store.keys("cache", "open") == (safe | over).keys() - {f"over/{number:02}" for number in range(1, 5)}
    assert store.read(f"cache/over/0{CONTESTED}", "open") == b"written at the last moment"
    space.expect("LotPolicy", "cache")

    other = spaces()
    other.apply(alone("cache", servers.bucket(space, "open/cache/over", server="gateway")))
    assert f"the older policy {space.name}/cache" in other.expect(
        "LotPolicy", "cache", "Ready", "False", "VolumeConflict"
    )


def test_an_upload_cache_loses_a_file_only_once_the_bucket_has_it(space, store):
    def uploads(quota):
        copies = {"archive": {"volume": "cold", "quota": quota}}
        return lot("up", paths=["/up"], dedicated="1Mi", opportunistic="30Mi", copies=copies)

    def cache(**bucket):
        volumes = {"capacity": "10Mi", "buckets": [servers.bucket(space, "cold/cache", **bucket)]}
        return quick_policy(volumes=volumes, purge=AT_ONCE, inventory=INVENTORY, watermarks={"low": "30%"})

    def archived():
        return {f"/{key}" for key in store.keys("cache")}

    def shortfall_says(words):
        assert words in space.expect("LotPolicy", "cache", "PurgeShortfall")
        return True

    space.cache()
    files = space.fill("/up", 16)
    space.settle(cache(), uploads("4Mi"))
    eventually(lambda: "12 files are short" in space.expect("Lot", "up", "Replicated", "False", "ArchiveFull"))
    eventually(lambda: len(archived()) == 4 and space.files() == files - archived())
    eventually(lambda: shortfall_says("the lot's quota of 4Mi in the archive is full"))

    space.apply(cache(secretName="absent"), uploads("1Gi"))
    space.scan(volume="cache-0")
    space.expect("Lot", "up", "Replicated", "False", "ArchiveAway")
    eventually(lambda: shortfall_says("not in its archive cold (it is out of reach)"))
    assert len(space.files()) == 12

    space.apply(cache())
    space.kubectl("wait", "lot/up", "--for=condition=Replicated", "--timeout=90s")
    eventually(lambda: len(space.files()) == 3)
    assert archived() == files
    eventually(lambda: space.status("Lot", "up")["copies"] == {"shortFiles": 0, "archivedBytes": 16 * MI})

    gone = sorted(files - space.files())[:2]
    space.apply(pin("work", *gone))
    space.kubectl("wait", "lotpin/work", "--for=condition=Ready", "--timeout=90s")
    assert space.files() >= set(gone)
    assert space.python(f"print(open('/cache{gone[0]}').read().count('x'))") == f"{MI}\n"


def test_odd_keys_stay_keys_and_never_leave_their_lots_path(space, store):
    space.cache(), servers.start_gateway(space, "gateway")
    keys = ("cache/a/b//c", "cache/a/dir/", "cache/a/../x", "cache/a/../../../y")
    eventually(lambda: space.kubectl("exec", "cache-0", "--", "python3", "-c", PUT, *keys, check=False).returncode == 0)
    before = store.keys("cache", "open")
    volumes = {"buckets": [servers.bucket(space, "open/cache", server="gateway")]}
    space.settle(
        quick_policy(volumes=volumes, purge=AT_ONCE, inventory=INVENTORY),
        lot("a", paths=["/a"], dedicated="1Mi", copies={"min": 2}),
    )
    space.kubectl("wait", "lot/a", "--for=condition=Replicated", "--timeout=90s")
    on_the_claim = [b"/.lotkeeper-volume/id", b"/a/b/\xff/c", b"/a/\xff../x", b"/a/\xff../\xff../\xff../y"]
    assert set(space.python(RAW_LIST).splitlines()) == set(map(repr, on_the_claim))
    assert store.keys("cache", "open") == before
