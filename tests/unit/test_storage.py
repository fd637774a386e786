"""Storage that misbehaves, through real system calls: hack/quirkfs, and btrfs and XFS on loop devices."""

import os
import signal
import sys

import pytest

from tests.builders import MI, eventually, from_now, lot, policy

ANY_AGE = {"minAge": "0s"}


def test_cephs_free_inodes_are_no_figure(folder, storage):
    folder.govern(policy(purge=ANY_AGE))
    storage.format("mkfs.ext4", "16M")
    storage.sh("fill junk 10 4K")
    storage.show_through_quirkfs("-ceph-inodes")
    assert storage.run("purge")["freedObjects"] == 0
    assert storage.run("purge", "--now")["freedObjects"] == 0
    fill = storage.run("scan")["volumes"]["cache-0"]
    assert (fill["inodes"], fill["pressure"]) == (0, False)


@pytest.mark.parametrize("volumes", [{}, {"capacity": "1Gi"}])
def test_inodes_start_a_purge_only_if_the_cache_holds_most(folder, storage, volumes):
    folder.govern(policy(volumes={"subPath": "cache", **volumes}, purge=ANY_AGE))
    storage.format("mkfs.ext4 -b 4096 -N 1024", "16M")
    storage.sh("mkdir cache neighbour; touch cache/{1..400} neighbour/{1..560}")
    answer = storage.run("purge", "--now")
    assert (answer["freedObjects"], storage.percent("ipcent")) == (0, 96)
    assert "most are not the cache's" in answer["told"]
    storage.sh("rm neighbour/{1..200}; touch cache/{401..600}")
    assert storage.run("plan")["freedObjects"] == storage.run("purge")["freedObjects"] > 0
    assert storage.percent("ipcent") == 80


def test_space_that_df_does_not_show_is_not_freed_again(folder, storage):
    folder.govern(policy(purge=ANY_AGE))
    storage.format("mkfs.ext4 -b 4096 -m 0 -O ^has_journal", "16M")
    storage.sh("fill junk 110 128K")
    assert storage.percent() > 90
    storage.show_through_quirkfs("-stuck-df")
    first = storage.run("purge")
    assert "have not shown in df" in first["told"]
    left = storage.files()
    assert 90 < left < 110
    for flags in ([], [], ["--now"]):
        again = storage.run("purge", *flags, code=3)
        assert "have not shown in df" in again["runs"][0]["holding"]
        assert storage.files() == left
    storage.sh(f"fill new {110 - left} 128K")  # the same again is due once as much has been written
    assert storage.run("purge")["freedObjects"] == first["freedObjects"]


def test_open_files_stay_and_others_make_the_room(folder, storage):
    folder.govern(policy(purge=ANY_AGE))
    storage.format("mkfs.ext4 -b 4096 -m 0 -O ^has_journal", "16M")
    storage.sh("fill junk 110 128K")
    holder = storage.sh(
        "(for file in junk/0[0-4]?; do exec {n}<$file; done; exec sleep inf) >&- 2>&- & echo $!; sleep 0.5"
    )
    try:
        assert storage.run("purge")["told"] == ""
    finally:
        os.kill(int(holder), signal.SIGKILL)
    assert (storage.percent() <= 80, storage.files("junk/0[0-4]?")) == (True, 49)


def test_a_stale_folder_is_reported_and_keeps_its_lot_due(folder, storage):
    due = lot("due", paths=["/due"], life=(from_now(days=-9), from_now(days=-1)))
    folder.govern(policy(volumes={"capacity": "1Gi"}, purge=ANY_AGE), due)
    storage.sh("fill due/gone-stale 3 4K; fill due/fine 2 4K")
    storage.show_through_quirkfs("-stale", "gone-stale")
    answer = storage.run("purge")
    assert "1 folders of cache-0 could not be read, such as /due/gone-stale: Stale file handle" in answer["told"]
    assert answer["freedObjects"] == 2
    storage.sh(f"mv {folder.root}/due/gone-stale {folder.root}/due/back")
    assert storage.run("purge")["freedObjects"] == 3


def test_slow_storage_is_purged_by_the_same_rules(folder, storage):
    folder.govern(policy(volumes={"capacity": "400Ki"}, purge=ANY_AGE), lot("kept", paths=["/kept"], dedicated="200Ki"))
    storage.sh("fill kept 50 4K; fill junk 50 4K")
    storage.show_through_quirkfs("-delay", "2ms")
    assert storage.run("purge")["freedObjects"] == 20
    assert (storage.files("kept"), storage.sh("ls junk | head -1")) == (50, "21\n")


def test_btrfs_subvolumes_are_counted_and_their_snapshots_are_not(folder, storage):
    lots = lot("a", paths=["/a"], dedicated="10Mi"), lot("b", paths=["/b"], dedicated="2Mi")
    folder.govern(policy(volumes={"capacity": "20Mi"}, purge=ANY_AGE), *lots)
    storage.format("mkfs.btrfs", "128M")
    # Both subvolumes number their inodes from 257, so these hard links have the same numbers.
    storage.sh(
        """for name in a b; do btrfs -q subvolume create $name; fill $name 10 1M; ln $name/01 $name/link; done
        btrfs -q subvolume snapshot -r a a/yesterday
        mkdir b/mounted; mount -t tmpfs none b/mounted; echo x >b/mounted/file"""
    )
    used = {name: each["self"]["bytes"] for name, each in storage.run("scan")["lots"].items()}
    assert used == {"a": 10 * MI, "b": 10 * MI, "default": 0}
    answer = storage.run("purge")
    assert (list(answer["lots"]), answer["freedBytes"], answer["runs"][0]["state"]) == (["b"], 4 * MI, "Succeeded")
    storage.sh("umount b/mounted; rmdir b/mounted; btrfs -q subvolume create b/inner; fill b/inner 1 1M")
    storage.run("evict", "/b")
    assert storage.sh("ls b; ls a/yesterday | wc -l").split() == ["inner", "11"]


@pytest.mark.parametrize(
    ("mkfs", "size", "keep_the_blocks"),
    [
        ("mkfs.btrfs --mixed", "128M", "btrfs -q subvolume snapshot -r . .hidden"),
        ("mkfs.btrfs --mixed", "128M", "cp -a --reflink=always cache clone"),
        ("mkfs.xfs", "300M", "cp -a --reflink=always cache clone"),
    ],
    ids=["btrfs snapshot", "btrfs reflinks", "XFS reflinks"],
)
def test_files_whose_blocks_are_shared_are_not_purged_without_end(folder, storage, mkfs, size, keep_the_blocks):
    folder.govern(policy(volumes={"subPath": "cache"}, watermarks={"high": "70%", "low": "60%"}, purge=ANY_AGE))
    storage.format(mkfs, size)
    storage.sh(f"fill cache $(($(df --output=avail -m . | tail -1) * 3 / 4)) 1M; {keep_the_blocks}; sync -f .")
    before = storage.files("cache")
    storage.run("purge")
    left = storage.files("cache")
    assert before * 0.6 < left < before
    for _ in range(2):
        storage.sh("sync -f .")
        storage.run("purge", code=3)
    assert storage.files("cache") == left
    storage.sh(
        "rm -rf clone; test ! -e .hidden || btrfs -q subvolume delete -c .hidden; btrfs -q subvolume sync . || :"
    )
    eventually(lambda: storage.sh("sync -f .") or storage.percent() <= 62)
    assert (storage.run("purge")["told"], storage.files("cache")) == ("", left)


def test_btrfs_frees_late_and_is_purged_once(folder, storage):
    folder.govern(policy(watermarks={"high": "70%", "low": "60%"}, purge=ANY_AGE))
    storage.format("mkfs.btrfs --mixed", "128M")
    storage.sh("mount -o remount,commit=300 .; fill junk 100 1M")
    freed = storage.run("purge")["freedObjects"]
    storage.sh(f"{sys.executable} -m lotkeeper purge -f {folder.manifests} --root . || test $? = 3; sync -f .")
    assert storage.files() == 100 - freed
    assert 57 <= storage.percent() <= 61


def test_a_full_xfs_looks_short_of_inodes_and_loses_no_small_files_for_that(folder, storage):
    folder.govern(policy(purge=ANY_AGE))
    storage.format("mkfs.xfs", "300M")
    storage.sh(
        """mkdir small large; touch small/{1..6000}
        for size in 4M 64K 4K; do n=0; while fallocate -l $size large/$size-$((++n)) 2>&-; do :; done; done
        touch -d yesterday large/*; sync -f ."""
    )
    assert storage.percent("ipcent") >= 90
    storage.run("purge")
    assert storage.files("small") == 6000
    eventually(lambda: 77 <= storage.percent() <= 80)
