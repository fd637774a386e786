"""The load that a scan puts on a metadata server."""

import os

import pytest

from tests.storage.servers import mds_requests

FOLDERS, FILES_IN_EACH = 240, 100  # More than the 16,384 inodes that ceph-fuse caches.


@pytest.mark.filesystems("cephfs")
def test_a_default_scan_does_not_list_further_ahead_than_the_client_caches(cache):
    for number in range(FOLDERS):
        (folder := cache.here / f"{number % 10}/{number}").mkdir(parents=True)
        for name in range(FILES_IN_EACH):
            os.mknod(folder / str(name))

    cache.govern(capacity=1000)
    before = mds_requests().total()
    scan = cache.run("scan", "-o", "json").json
    assert scan["lots"]["default"]["self"]["objects"] == FOLDERS * FILES_IN_EACH
    assert mds_requests().total() - before <= FOLDERS * FILES_IN_EACH // 8  # Each name that it forgets costs a request.
