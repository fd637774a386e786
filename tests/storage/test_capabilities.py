"""Lotkeeper says what a filesystem does not show, and follows the filesystem's own quotas."""

import errno
import itertools
import os
import subprocess
import time

import pytest

from tests.builders import KI, eventually
from tests.storage.cache import DAY
from tests.storage.servers import CEPHFS


@pytest.mark.filesystems(*CEPHFS, "glusterfs")
def test_a_scan_warns_that_reads_are_not_recorded(cache):
    hot, *_ = cache.fill("data", 5)
    (cache.there / hot).read_bytes()
    assert (cache.here / hot).stat().st_atime < time.time() - DAY
    cache.govern(capacity=10)
    assert "atime" in cache.run("scan").err


@pytest.mark.filesystems("xfs")
def test_a_file_that_was_read_stays_without_a_warning_where_reads_are_recorded(cache):
    hot, cold, *others = cache.fill("data", 5)
    (cache.there / hot).read_bytes()
    cache.govern(capacity=5)
    assert "atime" not in cache.run("purge").err
    assert {hot, cold, *others} - cache.files() == {cold}


@pytest.mark.filesystems(*CEPHFS)
def test_a_cephfs_quota_on_files_starts_a_purge(cache):
    files = cache.fill("data", 38)
    os.setxattr(cache.here, "ceph.quota.max_files", b"40")
    # The MDS updates its recursive statistics lazily.
    eventually(lambda: int(os.getxattr(cache.here, "ceph.dir.rfiles")) == len(files))
    cache.govern(capacity=1000)
    freed = cache.purge()["freedObjects"]
    assert 6 <= freed <= 12  # The low mark is 32, and the quota counts folders too.
    assert cache.files() == set(files[freed:])


@pytest.mark.filesystems("xfs")
def test_entries_are_purged_from_a_full_project_quota(cache):
    project = cache.here.stat().st_ino
    commands = ["-c", f"project -s -p {cache.here} {project}", "-c", f"limit -p bhard=2m {project}"]
    subprocess.run(["xfs_quota", "-x", *commands, cache.here.parent], check=True, capture_output=True)
    entries = [f"models/models--org--name-{number:04}" for number in range(10)]
    for entry in entries:
        cache.write(f"{entry}/.lotkeeper-entry", size=0)
    weights = [cache.here / entry / "weights" for entry in entries]
    with pytest.raises(OSError, match=f"Errno ({errno.ENOSPC}|{errno.EDQUOT})"):
        append_until_full(weights)
    for number, file in enumerate(weights):
        os.utime(file, (time.time() - 9 * DAY + number,) * 2)
    cache.govern()
    freed = sum(run["freedEntries"] for run in cache.purge()["runs"])
    assert 2 <= freed <= 3
    assert cache.files() == {f"{entry}/{name}" for entry in entries[freed:] for name in ("weights", ".lotkeeper-entry")}


def append_until_full(files):
    for file in itertools.cycle(files):
        with open(file, "ab", buffering=0) as stream:
            stream.write(bytes(4 * KI))
