"""Copies between claims: real folders, and real senders on loopback."""

import os
import shutil
import stat

import pytest

from lotkeeper.lots.ownership import Caller
from lotkeeper.manifests.bundle import Bundle
from lotkeeper.manifests.documents import Document
from lotkeeper.protocol import CompareBuckets, NextCopies, NoteCopies, RunKind
from lotkeeper.volume.copying import claim, reading
from tests.builders import from_now, lot, policy
from tests.unit.copying import (
    THREE,
    copying,
    holders,
    listed,
    mirrored,
    once,
    replicated,
    rewrite,
    rot,
    stages_of,
    state,
)
from tests.unit.folder import BLOCK, Folder, blocks
from tests.unit.stage import TWO, Stage, die


def test_new_files_reach_a_second_volume_as_they_are(database, tmp_path):
    stage = Stage(database, tmp_path, copying(), mirrored(), lot("b", paths=["/b"]), volumes=TWO)
    first, second = stage.folders.values()
    odd = os.fsdecode(b"/a/deep/\xff'\n;")
    files = first.fill("/a/deep", 3, size=2) | {odd, "/a/empty", "/a/link"}
    first.write(odd).chmod(0o640), first.write("/a/empty", 0), first.write("/b/other"), second.write("/a/back")
    (first.root / "a/deep").chmod(0o2750), (first.root / "a/link").symlink_to("deep/000")
    os.utime(first.root / "a/link", (0, 0), follow_symlinks=False)
    assert state(stage) == "Scanning"
    stage.come_to_rest()
    assert state(stage) == "Replicated"
    assert (second.files(), first.files()) == (files | {"/a/back"}, files | {"/a/back", "/b/other"})
    for path in (*files, "/a/deep"):
        source, copy = ((folder.root / path[1:]).lstat() for folder in (first, second))
        assert copy.st_mode == source.st_mode
        assert stat.S_ISDIR(copy.st_mode) or (copy.st_size, copy.st_mtime_ns) == (source.st_size, source.st_mtime_ns)
    assert (second.read(odd), os.readlink(second.root / "a/link")) == (first.read(odd), "deep/000")
    assert len({copy.checksum for copy in stage.locate(odd).values()} - {None}) == 1
    assert stage.run_pass().usage.shown.own("a")[:2] == (blocks(16), 14)
    assert stage.come_to_rest() == [("scan", name) for name in TWO]


@pytest.mark.parametrize("volume", TWO)
def test_a_copy_that_is_lost_is_restored(stage_of, volume):
    stage = replicated(stage_of, "/a/f")
    (stage.folders[volume].root / "a/f").unlink()
    stage.come_to_rest()
    assert (holders(stage, "/a/f"), state(stage)) == (list(TWO), "Replicated")


def test_a_volume_that_was_wiped_is_filled_again(stage_of):
    stage = replicated(stage_of, "/a/f", "/a/g")
    shutil.rmtree(stage.folder.root), stage.folder.root.mkdir()
    stage.come_to_rest()
    assert (stage.folder.files(), state(stage)) == ({"/a/f", "/a/g"}, "Replicated")


def test_a_volume_out_of_reach_holds_nothing_and_uses_no_quota(stage_of):
    stage = replicated(stage_of, "/a/f", volumes=THREE, dedicated=2)
    stage.away = {"cache-0"}
    stage.come_to_rest()
    assert (holders(stage, "/a/f"), state(stage)) == (list(THREE), "Replicated")
    stage.away = {"cache-0", "cache-1"}
    stage.come_to_rest()
    assert state(stage) == {"VolumeAway": 1}


def test_all_fills_a_claim_that_is_added_later(stage_of, tmp_path):
    stage = replicated(stage_of, "/a/f", min="all")
    stage.folders["cache-2"] = Folder(tmp_path, "cache-2")
    stage.govern(*stage.manifests)
    assert state(stage) == "Scanning"
    stage.come_to_rest()
    assert (holders(stage, "/a/f"), state(stage)) == (list(THREE), "Replicated")


def test_only_the_selected_volumes_get_copies_and_count(stage_of):
    stage = stage_of(copying(), volumes=(*THREE, "cache-3"))
    stage.labels = {"cache-1": {"site": "west"}, "cache-2": {"site": "east"}, "cache-3": {"site": "east"}}
    stage.govern(copying(), mirrored(volumeSelector={"matchLabels": {"site": "east"}}))
    stage.folder.write("/a/f")
    stage.come_to_rest()
    assert (holders(stage, "/a/f"), state(stage)) == (["cache-0", "cache-2", "cache-3"], "Replicated")
    stage.govern(copying(), mirrored(min=3, volumeSelector={"matchLabels": {"site": "east"}}))
    assert state(stage) == {"TooFewVolumes": 1}


def test_a_corrupt_copy_is_reported_and_a_repair_takes_a_sound_one(stage_of):
    stage = replicated(stage_of, "/a/f")
    rot(stage.folder, "/a/f")
    stage.ask_for(action="validate", checksums=True)
    stage.come_to_rest()
    assert (state(stage), stage.folder.read("/a/f")[:3]) == ({"Corrupt": 1}, b"rot")
    stage.ask_for(action="validate", checksums=True, repair=True)
    stage.come_to_rest()
    assert (state(stage), stage.folder.read("/a/f")) == ("Replicated", b"x" * BLOCK)
    assert stages_of(stage, "/a/f") == [("cache-0", "Corrupt")]


def test_a_corrupt_last_copy_is_not_copied_and_stays(stage_of):
    stage = replicated(stage_of, "/a/f")
    rot(stage.folder, "/a/f"), (stage.folders[TWO[1]].root / "a/f").unlink()
    stage.come_to_rest()
    assert (holders(stage, "/a/f"), state(stage)) == (["cache-0"], {"Corrupt": 1})
    stage.ask_for(action="validate", checksums=True, repair=True)
    stage.come_to_rest()
    assert holders(stage, "/a/f") == ["cache-0"]
    assert "no volume has a sound copy" in stage.review()["a"].message


@pytest.mark.parametrize(
    ("manifests", "copied", "reason"),
    [
        ((copying(), mirrored(dedicated=13)), 3, "OverQuota"),
        ((copying(), lot("a", paths=["/a"], dedicated="1Gi", objects=14, copies={"min": 2})), 4, "OverQuota"),
        (
            (copying(), lot("a", paths=["/a"], dedicated=blocks(13), counting="Unique", copies={"min": 2})),
            3,
            "OverQuota",
        ),
        ((copying(high=26, low=10), mirrored()), 5, "NoRoom"),
    ],
)
def test_copies_stop_short_of_what_would_call_for_a_purge(stage_of, manifests, copied, reason):
    stage = stage_of(*manifests, volumes=TWO)
    stage.folder.fill("/a", 10), stage.folders[TWO[1]].fill("/junk", 20)
    assert "purge" not in dict(stage.come_to_rest())
    assert (len(stage.folders[TWO[1]].files()), state(stage)) == (20 + copied, {reason: 10 - copied})


def test_tasks_that_wait_are_dropped_once_the_lot_has_outgrown_its_quota(stage_of):
    stage = replicated(stage_of, dedicated=20)
    stage.folder.fill("/a", 10), stage.scan(), stage.review()
    assert listed(stage).queued == 10
    stage.folder.fill("/a/more", 10), stage.scan()
    stage.come_to_rest()
    assert stage.folders[TWO[1]].files() == set()


def test_a_volume_that_has_filled_since_the_review_gets_no_copy(stage_of):
    stage = replicated(stage_of)
    stage.folder.write("/a/f", 5), stage.scan(), stage.review()
    stage.amend_volume(TWO[1], file_bytes=blocks(86))
    stage.run_jobs(before={NoteCopies: pytest.fail})
    assert "has filled since" in listed(stage).tasks[0].message


def test_a_file_waits_until_it_is_no_longer_being_written(stage_of):
    stage = stage_of(copying(purge={"minAge": "1m"}), mirrored(), volumes=TWO)
    stage.folder.write("/a/f", age=0)
    stage.come_to_rest()
    assert (holders(stage, "/a/f"), state(stage)) == (["cache-0"], {"BeingWritten": 1})
    assert state(stage, later=61_000) == {"Copying": 1}


def test_a_lot_that_has_expired_gets_no_copies(stage_of):
    life = (from_now(days=-2), from_now(days=-1), from_now(days=1))
    stage = stage_of(copying(), lot("a", paths=["/a"], dedicated="1Gi", life=life, copies={"min": 2}), volumes=TWO)
    stage.folder.write("/a/f")
    stage.come_to_rest()
    assert holders(stage, "/a/f") == ["cache-0"]


def test_copies_that_are_there_already_are_compared_and_not_made_again(stage_of):
    stage = stage_of(copying(), mirrored(), volumes=TWO)
    for age, folder in enumerate(stage.folders.values()):
        folder.write("/a/same", age=3600 + age), folder.write("/a/other")
    rewrite(stage.folder, "/a/other")
    assert "send" not in dict(stage.come_to_rest())
    assert state(stage) == {"Conflict": 1}
    assert "/a/other: it differs on cache-0, cache-1" in stage.review()["a"].message


def test_two_claims_on_one_folder_are_not_two_copies(stage_of):
    stage = stage_of(copying(high=12, low=2), mirrored(dedicated=15), volumes=TWO)
    stage.folders[TWO[1]] = stage.folder
    files = stage.folder.fill("/a", 10)
    stage.come_to_rest()
    assert state(stage) == {"TooFewVolumes": 10}
    assert "cache-1 holds the same files as cache-0" in stage.run_pass().usage.twins["cache-1"]
    stage.folder.fill("/junk", 3)
    assert [name for kind, name in stage.come_to_rest() if kind == "purge"] == ["cache-0"]
    assert stage.folder.files() == files
    assert stage.run_pass().usage.shown.own("a").objects == 10


def test_what_is_in_the_way_is_left_alone_and_another_volume_is_tried(stage_of):
    stage = stage_of(copying(), mirrored(), volumes=THREE)
    stage.folder.write("/a/dir/f"), stage.folders["cache-2"].write("/junk", 5)
    (outside := stage.folder.root.parent / "outside").mkdir()
    (stage.folders["cache-1"].root / "a").symlink_to(outside)
    stage.govern(copying(), lot("a", paths=["/a/dir"], dedicated="1Gi", copies={"min": 2}))
    stage.come_to_rest()
    assert (holders(stage, "/a/dir/f"), list(outside.iterdir())) == (["cache-0", "cache-2"], [])


def test_a_copy_that_fails_says_why_and_is_tried_again_later(stage_of):
    stage = stage_of(copying(), mirrored(), volumes=TWO)
    stage.folder.write("/a/f"), (stage.folders[TWO[1]].root / "a/f/g").mkdir(parents=True)
    stage.come_to_rest()
    assert "1 CopyFailed, such as /a/f: on cache-1: /a/f is there already" in stage.review()["a"].message
    shutil.rmtree(stage.folders[TWO[1]].root / "a")
    stage.come_to_rest(later=11_000)
    assert state(stage) == "Replicated"


@pytest.mark.parametrize("spoil", [rot, rewrite])
def test_a_file_that_fails_does_not_fail_those_that_were_asked_for_with_it(stage_of, spoil):
    stage = replicated(stage_of)
    files = stage.folder.fill("/a", 5)
    stage.come_to_rest()
    shutil.rmtree(stage.folders[TWO[1]].root / "a"), stage.scan(TWO[1]), spoil(stage.folder, "/a/002")
    runs = {stage.begin(RunKind.SEND): TWO[0], stage.begin(RunKind.COPY, TWO[1]): TWO[1]}
    stage.review(), stage.carry_out_together(runs)
    assert stage.folders[TWO[1]].files() == files - {"/a/002"}


def test_each_copy_is_on_disk_before_it_gets_its_name(stage_of, monkeypatch):
    stage, synced, were_synced = replicated(stage_of), set(), []
    fsync, link = os.fsync, os.link

    def link_and_note(source, *arguments, **options):
        were_synced.append(os.lstat(source, dir_fd=options["src_dir_fd"]).st_ino in synced)
        link(source, *arguments, **options)

    monkeypatch.setattr(os, "fsync", lambda descriptor: (fsync(descriptor), synced.add(os.fstat(descriptor).st_ino)))
    monkeypatch.setattr(os, "link", link_and_note)
    stage.folder.fill("/a", 3)
    stage.come_to_rest()
    assert were_synced == [True] * 3


def test_a_run_that_dies_after_it_has_published_leaves_no_doubt(stage_of):
    stage = replicated(stage_of)
    stage.folder.write("/a/f"), stage.scan()
    stage.run_jobs(before={NoteCopies: once(die)})
    stage.come_to_rest()
    rewrite(stage.folder, "/a/f")
    stage.come_to_rest()
    assert (stage.folders[TWO[1]].read("/a/f")[:1], state(stage)) == (b"y", "Replicated")


def test_a_large_file_is_resumed_where_a_run_was_cut_off(stage_of, monkeypatch):
    stage = replicated(stage_of, manifests=(copying(9000, 8000, 7000), mirrored(5000)))
    stage.folder.write("/a/f", 0).write_bytes(content := os.urandom(5 * 2**20)), stage.scan()
    offsets, read_item, write = [], reading.read_item, claim._IncomingToClaim.write
    monkeypatch.setattr(
        "lotkeeper.volume.copying.sender.read_item", lambda *given: (offsets.append(given[3]), read_item(*given))[1]
    )

    def write_a_part(self, file, attributes, pieces):
        monkeypatch.setattr(claim._IncomingToClaim, "write", write)
        write(self, file, attributes, (piece if number < 2 else die() for number, piece in enumerate(pieces)))

    monkeypatch.setattr(claim._IncomingToClaim, "write", write_a_part)
    stage.come_to_rest(later=3000, scan=False)
    assert (offsets, stage.folders[TWO[1]].files()) == ([0, 2 * 2**20], {"/a/f"})
    assert stage.folders[TWO[1]].read("/a/f") == content


def test_a_scan_that_began_before_a_copy_does_not_strike_it_out(stage_of):
    stage = replicated(stage_of)
    stage.folder.write("/a/f"), stage.scan(), stage.review()
    copy, send = stage.begin(RunKind.COPY, TWO[1]), stage.begin(RunKind.SEND)
    meanwhile = {CompareBuckets: lambda: stage.carry_out_together({copy: TWO[1], send: TWO[0]})}
    stage.carry_out(stage.begin(RunKind.SCAN, TWO[1]), TWO[1], before=meanwhile)
    assert stage.locate("/a/f")[TWO[1]].checksum
    assert "copy" not in dict(stage.come_to_rest())


def test_a_task_is_dropped_when_its_lot_no_longer_asks_for_it(stage_of):
    stage = replicated(stage_of)
    stage.folder.write("/a/f"), stage.scan()
    stage.run_jobs(before={NextCopies: lambda: stage.govern(copying(), mirrored(min=1))})
    assert (holders(stage, "/a/f"), listed(stage).tasks) == (["cache-0"], [])


def test_a_store_that_keeps_its_own_index_is_not_copied(stage_of):
    stage = stage_of(copying(), lot("default", dedicated="1Gi", copies={"min": 2}), volumes=TWO)
    for name in ("ac.v2/00/x", "cas.v2/00/y", "raw.v2/00/z"):
        stage.folder.write(f"/{name}")
    stage.come_to_rest()
    assert stage.folders[TWO[1]].files() == set()


@pytest.mark.parametrize(
    ("manifests", "field", "words"),
    [
        ([policy(), mirrored()], "spec.copies", "set the policy's inventory.enabled"),
        ([policy(volumes={"layout": "XRootD"}, inventory={"enabled": True}), mirrored()], "spec.copies", "XRootD"),
        ([copying(), mirrored(min=0)], "spec.copies.min", "from 1 to 999, or all"),
        ([copying(), mirrored(min=True)], "spec.copies.min", "from 1 to 999, or all"),
        ([copying(), mirrored(max=1)], "spec.copies.max", "below min"),
        ([copying(), mirrored(min="all", max=3)], "spec.copies.max", "below min"),
        ([copying(), mirrored(archive={"volume": "cold"})], "spec.copies.archive.quota", ""),
    ],
)
def test_copies_that_cannot_work_are_refused(manifests, field, words):
    bundle = Bundle(map(Document, manifests))
    (finding,) = bundle.findings or bundle.caches[0].violations(0)
    assert finding.violation.field == field
    assert words in finding.violation.message


def archive(quota, volume="cold"):
    return {"archive": {"volume": volume, "quota": quota}}


@pytest.mark.parametrize(
    ("before", "after", "refused"),
    [
        ({}, {"min": 3}, None),
        ({}, {"max": 3}, "spec.copies.max"),
        ({"max": 3}, {"max": 2}, None),
        ({}, archive("1Ti"), "spec.copies.archive"),
        (archive("1Ti"), archive("2Ti"), "spec.copies.archive"),
        (archive("1Ti"), archive("1Ti", "other"), "spec.copies.archive"),
        (archive("2Ti"), archive("1Ti"), None),
        (archive("1Ti"), {}, None),
    ],
)
def test_an_owner_cannot_grant_their_own_lot_free_space(before, after, refused):
    def cache_with(copies):
        lots = (lot("root", paths=["/"], owner="boss"), lot("a", "root", "a", paths=["/a"], copies=copies))
        return Bundle(map(Document, (copying(), *lots))).caches[0]

    findings = cache_with(after).violations(0, cache_with(before), Caller("owner"))
    assert [finding.violation.field for finding in findings] == ([refused] if refused else [])
    assert cache_with(after).violations(0, cache_with(before), Caller("someone", administrator=True)) == []
