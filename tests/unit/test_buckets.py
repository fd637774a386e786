"""A bucket as a volume, on a real S3 server."""

import json
import secrets
import socket
import time

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from lotkeeper.keeper.usage import reports
from lotkeeper.lots.paths import is_within, normalise
from lotkeeper.manifests.bundle import Bundle
from lotkeeper.manifests.documents import Document
from lotkeeper.manifests.parsing import parse
from lotkeeper.protocol import AskNeed, Confirm, Counted, RunKind, Settle
from lotkeeper.volume.buckets.keys import key_of, path_of
from tests.builders import from_now, lot, pin, policy
from tests.s3 import KEYS, WRITER_KEYS
from tests.unit.bucket import BucketFolder
from tests.unit.folder import blocks, cli
from tests.unit.stage import Died, die
from tests.unit.stores import HASH

LOTS = (lot("safe", paths=["/safe"], dedicated=blocks(10)), lot("over", paths=["/over"], dedicated=blocks(2)))
DUE = lot("due", paths=["/due"], life=(from_now(days=-3), from_now(days=-2)))


def on(bucket, capacity=20, volume=None, **spec):
    """Its high mark is 90% of the capacity, and its low mark 50%."""
    volumes = {"claimNames": [], "buckets": [bucket.volume(capacity, **(volume or {}))]}
    return policy(volumes=volumes, watermarks={"low": "50%"}, purge={"minAge": "0s"}, **spec)


def purge(stage, **hooks):
    return stage.purge(volume="cold", **hooks)


def test_a_bucket_alone_is_scanned_and_purged_by_its_lots(stage_of, bucket):
    safe, over, junk = bucket.fill("/safe/a b+c", 8), bucket.fill("/over", 9), bucket.write("/junk", size=2)
    beside = bucket.write("-beside/over/file")
    stage = stage_of(on(bucket), *LOTS, volumes=())
    assert stage.settle() == [("scan", "Schedule"), ("purge", "Pressure")]
    assert bucket.files() == safe | set(sorted(over)[7:])
    assert bucket.read(*beside)
    assert stage.why(*junk)["deletions"][0]["volume"] == "cold"
    assert stage.run_pass().usage.fills["cold"].used == blocks(10)


def test_a_listing_of_many_pages_is_counted_whole(stage_of, s3, bucket):
    s3.put(bucket.prefix, {f"safe/{number % 50 == 1 or 'a/b'}/{number}": b"x" for number in range(1100)})
    stage = stage_of(on(bucket, 1000, inventory={"enabled": True}), *LOTS, volumes=())
    stage.scan("cold")
    assert stage.run_pass().usage.committed.own("safe")[:2] == (1100 * 512, 1100)
    assert stage.why("/safe/a/b/1098")["present"]


@pytest.mark.parametrize("moment", [Counted, Confirm])
def test_an_object_overwritten_since_the_plan_stays(stage_of, bucket, moment):
    bucket.fill("/over", 19)
    stage = stage_of(on(bucket), *LOTS, volumes=())
    outcome = purge(stage, after={moment: lambda: bucket.write("/over/000", letter=b"y")})
    assert bucket.read("/over/000").startswith(b"y")
    assert (outcome.fault, outcome.freed().objects, len(bucket.files())) == ("", 9, 10)
    assert stage.why("/over/000")["deletions"] == []


def test_an_object_that_someone_else_has_removed_is_no_deletion_of_ours(stage_of, bucket):
    bucket.fill("/over", 19)
    stage = stage_of(on(bucket), *LOTS, volumes=())
    assert purge(stage, after={Confirm: lambda: bucket.remove("/over/000")}).freed().objects == 8
    assert len(bucket.files()) == 10


def test_recorded_uses_count_for_the_order_and_holds_protect(stage_of, bucket):
    files = sorted(bucket.fill("/over", 19))
    stage = stage_of(on(bucket), LOTS[0], lot("over", paths=["/over"]), pin("keep", files[2]), volumes=())
    time.sleep(1)
    read = parse(reports.Report, {"id": "1", "files": [{"path": files[0], "event": "read"}]})
    reports.receive(stage.database, stage.snapshot, "cold", read)
    stage.lock(files[1], lease=1)
    stage.settle()
    assert bucket.files() == {*files[:3], *files[12:]}
    assert stage.run_pass().pins["keep"].held_bytes == blocks(1)


def test_a_versioned_bucket_is_refused(stage_of, s3):
    s3.client.create_bucket(Bucket=(name := f"versioned-{secrets.token_hex(4)}"))
    bucket = BucketFolder(s3, bucket=name)
    files = bucket.fill("/over", 19)
    stage = stage_of(on(bucket), *LOTS, volumes=())
    for status in ("Enabled", "Suspended"):
        s3.client.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": status})
        outcome = purge(stage)
        assert (outcome.fault, bucket.files()) == ("BucketVersioned", files)
        assert "deleting there frees nothing" in outcome.message


@pytest.mark.parametrize(
    ("keys", "fault", "words"),
    [
        (WRITER_KEYS | {"AWS_SECRET_ACCESS_KEY": "wrong"}, "BucketDenied", "SignatureDoesNotMatch"),
        (WRITER_KEYS | {"AWS_ACCESS_KEY_ID": "AKIANOBODY"}, "BucketDenied", "check the Secret s3"),
        ({}, "BucketDenied", "the Secret s3 is missing, or has no AWS_ACCESS_KEY_ID"),
        (KEYS, "DeleteFailed", "let the bucket's key write and delete there"),
    ],
)
def test_keys_that_will_not_do_give_a_fault_that_says_so(stage_of, bucket, keys, fault, words):
    files = bucket.fill("/over", 19)
    stage = stage_of(on(bucket), *LOTS, volumes=())
    stage.bucket_keys = keys
    outcome = purge(stage)
    assert (outcome.fault, bucket.files()) == (fault, files)
    assert words in outcome.message


def test_a_key_that_only_reads_can_scan_and_plan(stage_of, bucket):
    bucket.fill("/over", 19)
    stage = stage_of(on(bucket), *LOTS, volumes=())
    stage.bucket_keys = KEYS
    assert purge(stage, dry_run=True).freed().objects == 9


def test_a_wrong_place_gives_a_fault_that_says_so(stage_of, bucket, server):
    stage = stage_of(on(bucket, volume={"url": "s3://absent/cache"}), volumes=())
    assert stage.scan("cold").fault == "BucketNotFound"
    stage.govern(on(bucket, volume={"endpoint": server.url.rstrip("/")}))
    assert stage.scan("cold").fault == "BucketUnreachable"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        stage.govern(on(bucket, volume={"endpoint": f"http://127.0.0.1:{closed.getsockname()[1]}"}))
        assert "cannot be reached" in stage.scan("cold").message


@pytest.mark.parametrize(("method", "words"), [("DELETE", "If-Match on deletes"), ("PUT", "If-None-Match on writes")])
def test_a_server_that_ignores_conditions_loses_nothing(stage_of, gateway, gated_bucket, method, words):
    files = gated_bucket.fill("/over", 19)
    gateway.ignoring = {method}
    stage = stage_of(on(gated_bucket), *LOTS, volumes=())
    assert words in purge(stage).message
    stage.scan("cold")
    assert (stage.volume_row("cold").fault, gated_bucket.files()) == ("ConditionsIgnored", files)


def test_a_listing_that_breaks_off_is_not_taken_for_an_empty_bucket(stage_of, gateway, gated_bucket):
    gated_bucket.fill("/safe", 3)
    stage = stage_of(on(gated_bucket, inventory={"enabled": True}), *LOTS, volumes=())
    stage.scan("cold")
    gateway.on_request = lambda _, path: 403 if "list-type" in path and "journal" not in path else None
    assert stage.scan("cold").fault == "BucketDenied"
    assert stage.why("/safe/000")["present"]
    assert stage.run_pass().usage.committed.own("safe").objects == 3


def test_one_object_that_may_not_be_deleted_does_not_stop_the_rest(stage_of, gateway, gated_bucket):
    gated_bucket.fill("/due/locked", 1), gated_bucket.fill("/due/free", 3)
    gateway.on_request = lambda method, path: 403 if method == "DELETE" and "locked" in path else None
    outcome = purge(stage_of(on(gated_bucket), DUE, volumes=()))
    assert (outcome.fault, gated_bucket.files()) == ("DeleteFailed", {"/due/locked/000"})
    assert "the bucket's key could not delete /due/locked/000" in outcome.message


@pytest.mark.parametrize(("seconds_to_answer", "fault"), [(0, ""), (7, "BucketUnreachable")])
def test_a_delete_is_sent_again_only_while_its_batch_cannot_be_over(
    stage_of, gateway, gated_bucket, seconds_to_answer, fault
):
    files = gated_bucket.write("/due/f")
    refusals = [503]

    def refuse_once(method, path):
        if method == "DELETE" and "/due/" in path and refusals:
            time.sleep(seconds_to_answer)
            return refusals.pop()
        return None

    gateway.on_request = refuse_once
    assert purge(stage_of(on(gated_bucket), DUE, volumes=())).fault == fault
    assert gated_bucket.files() == (files if fault else set())


def test_odd_keys_stay_keys_and_count_for_the_lot_that_they_start_in(stage_of, gated_bucket):
    odd = gated_bucket.write("/due/a//b", "/due/../safe/x", "/due/./y", "/due/..", "/due/f", "/due/f/g", "/due/\x01\n")
    staying = gated_bucket.write("/safe/x", "/safe/../due/z", "/../due/z", "//due/z")
    staying |= gated_bucket.write("/due/dir/", size=0)
    stage = stage_of(on(gated_bucket), *LOTS, DUE, volumes=())
    outcome = purge(stage)
    assert (outcome.fault, outcome.freed("due").objects) == ("", len(odd))
    assert gated_bucket.files() == staying
    assert stage.run_pass().usage.committed.own("safe").objects == 2


@given(st.lists(st.sampled_from(["", ".", "..", "a", "...", "\0", "é", ".a"]), min_size=1, max_size=5))
def test_each_key_has_a_path_of_its_own_below_its_folders(segments):
    path = path_of(key := "/".join(["lot", *segments]))
    assert (normalise(path), key_of(path)) == (path, key)
    assert is_within(path, "/lot")


def test_a_path_that_no_key_has_is_not_taken_for_another():
    assert [key_of(path) for path in ("/\udcffa", "/\udc80", "/a\udcff")] == [None] * 3


def test_an_entry_goes_whole_with_its_markers_first(stage_of, gateway, gated_bucket):
    gated_bucket.entry("/over/old", 10)
    gated_bucket.write("/over/old/empty/", "/over/old/a", "/over/old/zarr.json", size=0)
    time.sleep(1)
    new = gated_bucket.entry("/over/new", 9)
    deleted = []
    gateway.on_request = lambda method, path: deleted.append(path) if method == "DELETE" and "/over/" in path else None
    assert purge(stage_of(on(gated_bucket), *LOTS, volumes=())).entries == 1
    assert [path.rpartition("/old/")[2] for path in deleted[:2]] == [".lotkeeper-entry", "zarr.json"]
    assert len(set(deleted)) == len(deleted)
    assert (gated_bucket.files(), gated_bucket.notes()) == (new, set())


def test_the_journal_finishes_a_removal_that_was_cut_off_and_leaves_what_came_since(stage_of, bucket):
    parts = bucket.entry("/over/model", 19) - {"/over/model/.lotkeeper-entry"}
    stage = stage_of(on(bucket), *LOTS, volumes=())
    with pytest.raises(Died):
        stage.carry_out(run := stage.begin(volume="cold"), "cold", after={Settle: die})
    assert (bucket.files(), len(bucket.notes())) == (parts, 1)
    stage.amend(run, finished_at=1, slot=None)
    time.sleep(1)
    since = bucket.write("/over/model/deep/000", "/over/model/new")
    stage.settle()
    assert (bucket.files(), bucket.notes()) == (since, set())


@pytest.mark.parametrize("path", ["/over/model/deep/003", "/over/model/more"])
def test_an_entry_that_was_written_to_since_the_plan_stays(stage_of, bucket, path):
    files = bucket.entry("/over/model", 19)
    purge(stage_of(on(bucket), *LOTS, volumes=()), after={Confirm: lambda: bucket.write(path, letter=b"y")})
    assert bucket.files() == files | {path}


def test_an_entry_whose_marker_is_written_at_the_last_moment_stays(stage_of, s3, gateway, gated_bucket):
    files = gated_bucket.entry("/over/model", 19)
    marker = {"over/model/.lotkeeper-entry": b"anew"}
    gateway.on_request = lambda method, path: (
        method == "PUT" and "journal" in path and not s3.put(gated_bucket.prefix, marker, "open")
    )
    assert purge(stage_of(on(gated_bucket), *LOTS, volumes=())).entries == 0
    assert (gated_bucket.files(), gated_bucket.notes()) == (files, set())


def test_a_folder_that_has_become_an_entry_since_the_listing_stays_whole(stage_of, bucket):
    files = bucket.fill("/over/model", 19)
    stage = stage_of(on(bucket), *LOTS, volumes=())
    purge(stage, after={AskNeed: lambda: files.update(bucket.write("/over/model/.lotkeeper-entry", size=0))})
    assert bucket.files() == files


@pytest.mark.parametrize("is_named_anew", [False, True])
def test_a_blob_follows_its_manifest_unless_a_new_one_names_it(stage_of, bucket, is_named_anew):
    def write_manifest(name):
        manifest = {"config": {}, "layers": [{"digest": f"sha256:{HASH}"}]}
        bucket.server.put(bucket.prefix, {f"over/manifests/host/{name}/model/1": json.dumps(manifest).encode()})

    blob = bucket.write(f"/over/blobs/sha256-{HASH}", size=19)
    write_manifest("old")
    stage = stage_of(on(bucket), *LOTS, volumes=())
    outcome = purge(stage, after={Confirm: lambda: is_named_anew and write_manifest("new")})
    assert (outcome.fault, outcome.entries) == ("", 1)
    assert bucket.files() == ({*blob, "/over/manifests/host/new/model/1"} if is_named_anew else set())


def test_a_validation_reads_the_objects(stage_of, bucket):
    bucket.fill("/safe", 2)
    stage = stage_of(on(bucket, inventory={"enabled": True}), *LOTS, volumes=())
    stage.scan("cold")
    stage.carry_out(stage.begin(RunKind.VALIDATE, "cold", checksums=True), "cold")
    assert stage.locate("/safe/000")["cold"].checksum.startswith("sha256:a2e659da")


def test_the_cli_works_on_a_bucket_without_a_cluster(bucket, tmp_path, monkeypatch):
    bucket.fill("/over", 19)
    (manifests := tmp_path / "lots.yaml").write_text(yaml.safe_dump_all([on(bucket), *LOTS]))
    options = ("-f", manifests, "--root", bucket.url)
    for key in (*WRITER_KEYS, "AWS_SESSION_TOKEN"):
        monkeypatch.delenv(key, raising=False)
    assert "the environment has no AWS_ACCESS_KEY_ID" in cli("scan", *options).err
    for key, value in WRITER_KEYS.items():
        monkeypatch.setenv(key, value)
    assert cli("scan", *options, "-o", "json").json["lots"]["over"]["self"]["objects"] == 19
    assert cli("purge", *options, "-o", "json").json["freedObjects"] == 9
    answer = cli("why", "/over/000", *options, "-o", "json").json
    assert (answer["present"], answer["deletions"][0]["stage"]) == (False, "OverDedicated")
    assert cli("why", "/over/018", *options, "-o", "json").json["present"]
    assert "has no bucket with the url s3://cold/other" in cli("scan", *options[:3], "s3://cold/other").err


COLD = {"name": "cold", "url": "s3://cold/a", "endpoint": "https://s3.example", "secretName": "s3", "capacity": "1Ti"}


@pytest.mark.parametrize(
    ("manifests", "field"),
    [
        ([policy(volumes={"buckets": [COLD | {"url": "https://cold/a"}]})], "spec.volumes.buckets[0].url"),
        ([policy(volumes={"buckets": [COLD | {"url": "s3://cold/a/../b"}]})], "spec.volumes.buckets[0].url"),
        ([policy(volumes={"buckets": [COLD | {"url": "s3://cold/%ff"}]})], "spec.volumes.buckets[0].url"),
        ([policy(volumes={"buckets": [COLD | {"name": "cache-0"}]})], "spec.volumes.buckets[0].name"),
        (
            [policy(volumes={"buckets": [COLD, COLD | {"name": "b", "url": "s3://cold"}]})],
            "spec.volumes.buckets[1].url",
        ),
        ([policy(volumes={"buckets": [COLD], "layout": "XRootD"})], "spec.volumes.buckets"),
        ([policy(volumes={"buckets": [COLD]}, watermarks={"high": "2Ti"})], "spec.watermarks.high"),
    ],
)
def test_a_bucket_that_cannot_work_is_refused(manifests, field):
    assert [finding.violation.field for finding in Bundle(map(Document, manifests)).findings] == [field]


def test_nothing_is_fetched_to_a_bucket(stage_of, bucket):
    fetching = pin("work", files=[{"path": "/safe/f", "source": "file:///safe/g"}])
    stage = stage_of(
        on(bucket, allowedSources=["file:///"]), *LOTS, fetching, pin("p", "/safe", volume="cold"), volumes=()
    )
    pins = stage.run_pass().pins
    assert "the policy has only buckets" in pins["work"].message
    assert "cold is a bucket" in pins["p"].message
