"""A purge keeps the files that are locked, open, changed or new, whichever node uses them."""

import fcntl
import itertools
import os
import struct
import subprocess
import time
from contextlib import ExitStack

import pytest

from tests.storage.cache import DAY, SIZE
from tests.storage.servers import NFS

EVERYTHING = "1%"  # A low mark that asks for every file.
MIN_AGE = 2  # In seconds. No call can backdate a birth time, so the tests wait for this long.


def lock_open_file_description(file, mode):
    kind = fcntl.F_RDLCK if mode == fcntl.LOCK_SH else fcntl.F_WRLCK
    fcntl.fcntl(file, fcntl.F_OFD_SETLKW, struct.pack("hhqqi4x", kind, os.SEEK_SET, 0, 0, 0))


LOCKS = {"flock": fcntl.flock, "lockf": fcntl.lockf, "ofd": lock_open_file_description}
MODES = {"shared": (fcntl.LOCK_SH, "rb"), "exclusive": (fcntl.LOCK_EX, "r+b")}


def test_a_purge_takes_the_least_recently_used_files_down_to_the_low_mark(cache):
    files = cache.fill("data", 20)
    cache.govern(capacity=20)
    purge = cache.purge()
    assert (purge["freedObjects"], purge["freedBytes"]) == (4, 4 * SIZE)
    assert cache.files() == set(files[4:])


def test_every_kind_of_lock_keeps_a_file(cache):
    nodes = {"this": cache.here, "other": cache.there}
    cases = {"-".join(case): case for case in itertools.product(nodes, LOCKS, MODES)}
    for name in (*cases, "unlocked"):
        cache.write(name)
    cache.govern(capacity=13, low=EVERYTHING)
    with ExitStack() as stack:
        for name, (node, call, mode) in cases.items():
            lock_mode, open_mode = MODES[mode]
            LOCKS[call](stack.enter_context(open(nodes[node] / name, open_mode)), lock_mode)
        cache.purge()
        assert cache.files() == set(cases)


# Each script changes the file a/b/file. The path is where the data must be afterwards.
FILE_CHANGES = {
    "rewritten": ("echo new >a/b/file", "a/b/file"),
    "replaced": ("echo new >a/b/draft; mv a/b/draft a/b/file", "a/b/file"),
    "appended": ("echo more >>a/b/file", "a/b/file"),
    "moved": ("mv a/b/file a/b/moved", "a/b/moved"),
}
FOLDER_CHANGES = {
    "folder-moved": ("mv a/b a/moved", "a/moved/file"),
    "upper-folder-moved": ("mv a moved", "moved/b/file"),
}


@pytest.mark.parametrize("changes", [FILE_CHANGES, FOLDER_CHANGES], ids=["files", "folders"])
def test_what_another_node_changes_between_the_count_and_the_last_check_stays(cache, changes):
    for name in (*changes, "unchanged"):
        cache.write(f"{name}/a/b/file")
    cache.govern(capacity=len(changes) + 1, low=EVERYTHING)
    script = "\n".join(f"cd {cache.there / name}; {change}" for name, (change, _) in changes.items())
    cache.purge(after_the_count=script)
    assert cache.files() == {f"{name}/{path}" for name, (_, path) in changes.items()}


def test_files_that_arrive_with_old_timestamps_stay_for_the_minimum_age(cache, tmp_path):
    cache.fill("data", 18, days_old=30)
    for name in ("copied", "unpacked"):
        (tmp_path / name).write_bytes(b"x" * SIZE)
        os.utime(tmp_path / name, (time.time() - 400 * DAY,) * 2)
    time.sleep(2 * MIN_AGE)
    began = time.time()
    script = 'cp -p copied "$0"; tar -c unpacked | tar -x -C "$0"'
    subprocess.run(["sh", "-ec", script, cache.there / "data"], cwd=tmp_path, check=True)
    cache.govern(capacity=20, low=EVERYTHING, purge={"minAge": f"{MIN_AGE}s"})
    cache.purge(now=began + MIN_AGE / 2)
    assert cache.files() == {"data/copied", "data/unpacked"}


def test_a_recursive_chown_is_not_an_arrival(cache):
    files = cache.fill("data", 20, days_old=30)
    time.sleep(2 * MIN_AGE)
    began = time.time()
    subprocess.run(["chown", "-R", "1000:1000", cache.there / "data"], check=True)
    cache.govern(capacity=20, purge={"minAge": f"{MIN_AGE}s"})
    cache.purge(now=began + MIN_AGE / 2)
    assert cache.files() == set(files[4:])


@pytest.mark.filesystems("cephfs", "xfs")
@pytest.mark.parametrize("mode", ["rb", "ab"])
def test_a_file_that_is_open_on_the_same_mount_stays(cache, mode):
    files = cache.fill("data", 4)
    cache.govern(capacity=4, low=EVERYTHING)
    with open(cache.here / files[0], mode):
        cache.purge()
        assert cache.files() == {files[0]}


@pytest.mark.filesystems(*NFS)
@pytest.mark.parametrize("is_entry", [False, True], ids=["file", "entry"])
def test_an_open_file_that_nfs_only_renames_is_not_freed_twice_and_is_not_a_fault(cache, is_entry):
    cache.write("model/weights")
    if is_entry:
        cache.write("model/.lotkeeper-entry", size=0)
    cache.write("recent", days_old=1)
    cache.govern(capacity=2, low=EVERYTHING)
    with open(cache.here / "model/weights", "rb") as weights:
        results = [cache.run("purge", "--now", "-o", "json") for _ in range(2)]
        assert len(weights.read()) == SIZE
    first, second = (result.json for result in results)
    assert first["freedBytes"] in (SIZE, 2 * SIZE)
    assert second["freedBytes"] == 0
    assert not [result for result in results if "check the volume" in result.out + result.err]
    assert {run["state"] for purge in (first, second) for run in purge["runs"]} == {"Succeeded"}
