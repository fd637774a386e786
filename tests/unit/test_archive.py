"""An upload cache, with a real bucket as its archive."""

import os
import time

import pytest

from lotkeeper.protocol import Confirm, Counted, NoteCopies
from lotkeeper.volume.copying import bucket as writing
from tests.builders import from_now, lot, pin
from tests.unit.bucket import BucketFolder
from tests.unit.copying import SOON, copying, holders, listed, mirrored, once, rewrite, stages_of, state
from tests.unit.folder import BLOCK, blocks
from tests.unit.stage import TWO, Stage, die


def uploads(quota=100, dedicated=2, opportunistic=50, **spec):
    archive = {"volume": "cold", "quota": blocks(quota)}
    quotas = {"dedicated": blocks(dedicated), "opportunistic": blocks(opportunistic)}
    return lot("a", paths=["/a"], copies={"archive": archive}, **quotas, **spec)


def with_archive(bucket, **spec):
    """Each volume's high mark is 90% of its capacity, and its low mark 25%."""
    manifest = copying(20, buckets=[bucket.volume(1000)], **spec)
    manifest["spec"]["watermarks"] = {"low": "25%"}
    return manifest


def test_a_lot_far_above_its_quota_loses_a_file_only_once_that_version_is_in_the_bucket(database, tmp_path, bucket):
    stage = Stage(database, tmp_path, with_archive(bucket), uploads())
    files = stage.folder.fill("/a", 30)
    stage.listen(lambda asked: isinstance(asked, Confirm) and [bucket.read(file.path) for file in asked.files])
    stage.come_to_rest()
    assert (bucket.files(), stage.folder.files()) == (files, set(sorted(files)[25:]))
    assert (state(stage), stage.review()["a"].archived_bytes) == ("Replicated", blocks(30))
    assert (stage.run_pass().usage.shown.own("a").bytes, stage.volume_row().shortfall) == (blocks(5), "")
    assert "Archive" in [each["kind"] for each in stage.why("/a/029")["protections"]]


def test_a_file_rewritten_since_it_was_archived_stays_until_the_new_version_is_there(stage_of, bucket):
    stage = stage_of(with_archive(bucket), uploads())
    stage.folder.fill("/a", 10)
    stage.come_to_rest()
    rewrite(stage.folder, "/a/000", age=3500), stage.folder.fill("/junk", 10, age=0)
    outcome = stage.purge(after={Counted: lambda: stage.scan("cold")})
    assert (outcome.freed("a").objects, holders(stage, "/a/000")) == (7, ["cache-0"])
    stage.come_to_rest()
    assert (bucket.read("/a/000"), stages_of(stage, "/a/000")) == (b"y" * BLOCK, [("cold", "Superseded")])


@pytest.mark.parametrize("change", ["removed", "overwritten"])
def test_what_the_bucket_has_lost_since_is_not_taken(stage_of, bucket, change):
    stage = stage_of(with_archive(bucket), uploads(dedicated=0))
    stage.folder.fill("/a", 2, size=5)
    stage.come_to_rest()
    bucket.remove("/a/000") if change == "removed" else bucket.write("/a/000", size=5, letter=b"z")
    stage.folder.write("/a/new", 10, age=0)
    stage.purge(after={Counted: lambda: stage.scan("cold")})
    assert stage.folder.files() == {"/a/new"} | ({"/a/000"} if change == "removed" else set())


def test_the_last_check_keeps_what_the_archive_lacks_whatever_a_job_asks(stage_of, bucket, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.scanning.candidates.Candidates.keep_unarchived", lambda *_: None)
    stage = stage_of(with_archive(bucket), uploads(quota=3))
    files = stage.folder.fill("/a", 30)
    stage.come_to_rest()
    assert stage.folder.files() == files - bucket.files() != files


def test_with_the_quota_full_nothing_else_goes_and_the_shortfall_says_why(stage_of, bucket, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.scanning.candidates._PAGE", 7)
    stage = stage_of(with_archive(bucket), uploads(quota=4))
    files = stage.folder.fill("/a", 30)
    stage.come_to_rest()
    assert (len(bucket.files()), stage.folder.files()) == (4, files - bucket.files())
    assert state(stage) == {"ArchiveFull": 26}
    why = "104Ki in files of a that are not in its archive cold (the lot's quota of 16Ki in the archive is full)"
    assert why in stage.volume_row().shortfall


def test_with_the_bucket_away_nothing_goes_and_the_shortfall_says_why(stage_of, gateway, gated_bucket):
    stage = stage_of(with_archive(gated_bucket), uploads())
    files = stage.folder.fill("/a", 10)
    stage.come_to_rest()
    gateway.on_request = lambda *_: 403
    files |= stage.folder.fill("/a/new", 10)
    stage.come_to_rest()
    assert (stage.folder.files(), state(stage)) == (files, {"ArchiveAway": 20})
    assert "not in its archive cold (it is out of reach)" in stage.volume_row().shortfall
    gateway.on_request = lambda *_: None
    stage.come_to_rest()
    assert (gated_bucket.files(), len(stage.folder.files())) == (files, 5)


def test_no_pressure_takes_what_is_archived_but_the_deletion_time_and_an_eviction_do(stage_of, bucket):
    small = copying(
        20, 18, 5, buckets=[bucket.volume(20)], purge={"minAge": "0s", "order": ["Expired", "WithinDedicated"]}
    )
    life = (from_now(days=-2), from_now(days=-1))
    stage = stage_of(small, uploads(life=(*life, from_now(days=1))))
    files = stage.folder.fill("/a", 10)
    stage.come_to_rest()
    bucket.fill("/junk", 10)
    stage.come_to_rest()
    assert bucket.files() == files
    assert "that a has archived here" in stage.volume_row("cold").shortfall
    stage.ask_for(action="evict", path="/a/000")
    stage.come_to_rest()
    assert bucket.files() == stage.folder.files() == files - {"/a/000"}
    stage.govern(small, uploads(life=life))
    stage.come_to_rest()
    assert bucket.files() == stage.folder.files() == set()


def archived_and_purged(stage_of, bucket, volumes=("cache-0",), **quota):
    stage = stage_of(with_archive(bucket), uploads(**quota), volumes=volumes)
    files = stage.folder.fill("/a/old", 4, age=9000) | stage.folder.entry("/a/old/model", 2, age=9000)
    (stage.folder.root / "a/old/model/empty").mkdir(), (stage.folder.root / "a/old/000").chmod(0o600)
    stage.folder.fill("/a/new", 14)
    stage.come_to_rest()
    assert stage.folder.files().isdisjoint(files)
    return stage, files


def pinned(stage, *paths, **spec):
    stage.govern(*stage.manifests[:2], pin("work", *paths, **spec))
    reasons = []
    stage.listen(lambda asked: isinstance(asked, NoteCopies) and reasons.append(stage.run_pass().pins["work"].reason))
    stage.come_to_rest(SOON), stage.come_to_rest(SOON)
    assert set(reasons) <= {"Fetching"}
    return stage.run_pass(11_000).pins["work"]


def test_a_pin_brings_files_back_as_they_were(stage_of, bucket):
    stage, files = archived_and_purged(stage_of, bucket)
    kept = pinned(stage, "/a/old")
    assert (kept.reason, kept.held_bytes) == ("Pinned", blocks(6))
    assert files <= stage.folder.files()
    restored = (stage.folder.root / "a/old/000").stat()
    assert (restored.st_mode & 0o777, restored.st_mtime < time.time() - 8000) == (0o600, True)
    assert (stage.folder.root / "a/old/model/empty").is_dir()


def test_a_pin_on_a_file_of_an_entry_brings_back_all_of_it_to_the_pins_volume(stage_of, bucket):
    stage, files = archived_and_purged(stage_of, bucket, TWO)
    assert pinned(stage, "/a/old/model/deep/000", volume=TWO[1]).reason == "Pinned"
    assert stage.folders[TWO[1]].files() == {path for path in files if "model" in path}


def test_a_pin_has_room_made_for_its_files(stage_of, bucket):
    stage, files = archived_and_purged(stage_of, bucket)
    stage.folder.fill("/junk", 11)
    assert pinned(stage, "/a/old").reason == "Pinned"
    assert files <= stage.folder.files()


def test_a_pin_above_the_cap_brings_back_nothing(stage_of, bucket):
    stage, files = archived_and_purged(stage_of, bucket, opportunistic=3)
    refused = pinned(stage, "/a/old")
    assert (refused.reason, stage.folder.files() & files) == ("OverCap", set())
    assert refused.message.startswith("with its files from the archive, the pins and locks of a would hold")


def test_a_pin_waits_for_an_archive_that_is_away(stage_of, gateway, gated_bucket):
    stage, _ = archived_and_purged(stage_of, gated_bucket)
    assert pinned(stage, "/a/old/001").reason == "Pinned"
    (stage.folder.root / "a/old/001").unlink()
    gateway.on_request = lambda *_: 403
    stage.come_to_rest(SOON)
    assert "it is only on cold, which is out of reach" in stage.run_pass(11_000).pins["work"].message


def test_what_a_bucket_cannot_hold_stays_and_status_says_so(stage_of, bucket):
    stage = stage_of(with_archive(bucket), uploads(dedicated=0))
    (
        stage.folder.entry("/a/linked", 9),
        stage.folder.write(os.fsdecode(b"/a/\xff../x"), 9),
        stage.folder.write("/a/b\\c"),
    )
    os.symlink("deep/000", link := stage.folder.root / "a/linked/link"), os.utime(link, (1, 1), follow_symlinks=False)
    files = stage.folder.files()
    stage.come_to_rest()
    assert (stage.folder.files(), bucket.files(), bucket.notes()) == (files, set(), set())
    assert sorted(each.detail for each in listed(stage).lots[0].examples) == [
        "on cold: /a/linked/link is a symlink, which a bucket cannot hold",
        "on cold: its name has a backslash, which some S3 servers turn into a slash",
        "on cold: its name is not UTF-8, as a key has to be",
    ]


def test_odd_keys_never_leave_their_lots_path_on_a_claim(stage_of, gated_bucket):
    keys = gated_bucket.write("/a/b//c", "/a/../x", "/a/../../y", "/a/./z") | gated_bucket.write("/a/dir/", size=0)
    stage = stage_of(with_archive(gated_bucket), lot("a", paths=["/a"], dedicated="1Gi", copies={"min": "all"}))
    stage.come_to_rest(SOON)
    assert (state(stage, later=SOON), gated_bucket.files()) == ("Replicated", keys)
    on_disk = {b"/a/b/\xff/c", b"/a/\xff../x", b"/a/\xff../\xff../y", b"/a/\xff./z"}
    assert set(map(os.fsencode, stage.folder.files())) == on_disk
    assert sorted(os.listdir(stage.folder.root)) == [".lotkeeper-volume", "a"]


def test_objects_are_copied_through_a_proxy_that_drops_their_length(stage_of, gateway, gated_bucket):
    gateway.streams = True
    files = gated_bucket.fill("/a", 2)
    stage = stage_of(copying(buckets=[gated_bucket.volume()]), mirrored())
    stage.come_to_rest(SOON)
    assert (stage.folder.files(), state(stage)) == (files, "Replicated")


def test_an_entry_gets_its_marker_last_and_one_that_was_cut_off_is_begun_anew(
    stage_of, gateway, gated_bucket, monkeypatch
):
    stage = stage_of(with_archive(gated_bucket), uploads())
    files = stage.folder.entry("/a/model", 3)
    publish, seen = writing._IncomingToBucket.publish, []

    def die_before_the_marker(*_):
        monkeypatch.setattr(writing._IncomingToBucket, "publish", publish)
        stage.scan("cold")
        seen.extend([gated_bucket.files(), stage.locate("/a/model/deep/000").keys()])
        (stage.folder.root / "a/model/deep/002").unlink()
        die()

    monkeypatch.setattr(writing._IncomingToBucket, "publish", die_before_the_marker)
    stage.come_to_rest()
    stage.come_to_rest(11_000)
    assert seen == [files - {"/a/model/.lotkeeper-entry"}, {"cache-0"}]
    assert (gated_bucket.files(), gated_bucket.notes()) == (files - {"/a/model/deep/002"}, set())


def test_a_large_file_goes_in_parts_and_an_upload_that_was_cut_off_is_aborted(stage_of, s3, bucket, monkeypatch):
    stage = stage_of(copying(20000, 18000, 9000, buckets=[bucket.volume(20000)]), uploads(quota=20000))
    stage.folder.write("/a/f", 0).write_bytes(content := os.urandom(17 * 2**20))
    finish, cut_off = writing.Upload.finish, once(die)
    monkeypatch.setattr(writing.Upload, "finish", lambda *given: cut_off() or finish(*given))
    stage.come_to_rest(SOON)
    assert (bucket.read("/a/f") == content, bucket.notes()) == (True, set())
    assert s3.client.list_multipart_uploads(Bucket="cold", Prefix=bucket.prefix).get("Uploads", []) == []


def test_an_object_that_is_written_during_a_copy_is_not_overwritten(stage_of, bucket):
    stage = stage_of(with_archive(bucket), uploads())
    stage.folder.write("/a/f")
    stage.come_to_rest()
    rewrite(stage.folder, "/a/f", size=2), stage.scan()
    stage.run_jobs(after={Confirm: lambda: bucket.write("/a/f", letter=b"z")})
    stage.come_to_rest(SOON)
    assert (bucket.read("/a/f")[:1], state(stage, later=SOON)) == (b"z", {"Conflict": 1})


def test_a_rewritten_entry_replaces_the_one_in_the_bucket(stage_of, bucket):
    stage = stage_of(with_archive(bucket), uploads())
    stage.folder.entry("/a/model", 3)
    stage.come_to_rest()
    (stage.folder.root / "a/model/deep/002").unlink(), stage.folder.write("/a/model/new", age=600)
    stage.come_to_rest()
    assert (bucket.files(), bucket.notes(), state(stage)) == (stage.folder.files(), set(), "Replicated")


def test_files_are_copied_from_one_bucket_to_another(stage_of, s3, bucket):
    other = BucketFolder(s3)
    files = bucket.entry("/a/model", 2) | bucket.write("/a/f")
    both = copying(buckets=[bucket.volume(), other.volume(name="other")])
    stage = stage_of(both, lot("a", paths=["/a"], dedicated="1Gi", copies={"min": 2}), volumes=())
    stage.come_to_rest(SOON)
    assert (other.files(), state(stage, later=SOON)) == (files, "Replicated")
