"""Counts the metadata requests for each deleted file on real storage, for the last release and for this checkout.

Usage: python -m benchmarks.metadata_requests [--checkout-only] [FILESYSTEM...]

The figure for Lotkeeper is the requests of a purge minus those of a scan, each of a tree that the client has not seen.
The figure for `find -delete` includes its listing. All come from the servers' counters. Those of nfsd leave out the
lock requests of NFS 3, which go to another service. An NFS 4 request is a compound of several operations.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks.measure import heading, row
from tests.builders import ROOT, released_versions, unpack_release
from tests.storage import servers
from tests.storage.cache import SIZE, Cache

TITLES = {"cephfs": "CephFS, ceph-fuse", "kcephfs": "CephFS, kernel", "nfs3": "NFS 3", "nfs4": "NFS 4.2"}
CHECKOUT = "this checkout"
FOLDERS, FILES_IN_EACH = 8, 50
FILES = FOLDERS * FILES_IN_EACH
SETTLING_SECONDS = 2  # Clients send some requests, such as CLOSE, after the system call has returned.

# By their numbers in RFC 1813 and RFC 8881. Of NFS 4's operations, those that only select a file are left out.
NFS3_PROCEDURES = {1: "getattr", 2: "setattr", 3: "lookup", 4: "access", 6: "read", 7: "write", 8: "create"}
NFS3_PROCEDURES |= {9: "mkdir", 12: "remove", 13: "rmdir", 14: "rename", 16: "readdir", 17: "readdirplus", 18: "fsstat"}
NFS4_OPERATIONS = {3: "access", 4: "close", 8: "delegreturn", 9: "getattr", 12: "lock", 13: "lockt", 14: "locku"}
NFS4_OPERATIONS |= {15: "lookup", 18: "open", 26: "readdir", 28: "remove", 29: "rename", 45: "free_stateid"}
TOTAL = "total"


def read_counters(filesystem):
    """Return the server's requests so far by operation, and their total."""
    if filesystem in servers.CEPHFS:
        requests = servers.mds_requests()
        return Counter({**requests, TOTAL: requests.total()})
    lines = servers.nfsd_counters()
    if filesystem == "nfs3":
        names, counts, total = NFS3_PROCEDURES, lines["proc3"], sum(lines["proc3"])
    else:
        names, counts, total = NFS4_OPERATIONS, lines["proc4ops"], sum(lines["proc4"])
    return Counter({name: counts[number] for number, name in names.items()} | {TOTAL: total})


def requests_of(filesystem, action):
    """Have one client write a new tree, and return the requests that an action on the other client then causes."""
    there = Path(tempfile.mkdtemp(dir=servers.MOUNTS / filesystem / "b"))
    here = servers.MOUNTS / filesystem / "a" / there.name
    with tempfile.TemporaryDirectory() as scratch:
        writer = Cache(filesystem, there, here, Path(scratch))
        for number in range(FOLDERS):
            writer.fill(f"data/{number}", FILES_IN_EACH)
        cache = Cache(filesystem, here, there, Path(scratch))
        cache.govern(capacity=FILES, low=f"{SIZE // 2}B")
        time.sleep(SETTLING_SECONDS)
        before = read_counters(filesystem)
        action(cache)
        time.sleep(SETTLING_SECONDS)
        return read_counters(filesystem) - before


def scan(cache):
    cache.run("scan")


def purge(cache):
    freed = cache.purge()["freedObjects"]
    assert freed == FILES, f"the purge deleted {freed} of {FILES} files"


def find_delete(cache):
    subprocess.run(["find", cache.here / "data", "-delete"], check=True)


def report(filesystem, program, requests):
    each = {name: count / FILES for name, count in requests.most_common()}
    total = each.pop(TOTAL)
    operations = ", ".join(f"{name} {count:.1f}" for name, count in each.items() if count >= 0.05)
    row(TITLES[filesystem], program, f"{total:.1f}", operations)


def measure(program):
    """Print the rows of the filesystems that are mounted, for the Lotkeeper that this process imports."""
    for filesystem in servers.mounted():
        report(filesystem, program, requests_of(filesystem, purge) - requests_of(filesystem, scan))
        if program == CHECKOUT:
            report(filesystem, "`find -delete`", requests_of(filesystem, find_delete))


def measure_beside_storage(filesystems, program, source):
    compileall.compile_dir(source / "operator", quiet=1)
    command = ["env", f"PYTHONPATH={source / 'operator'}", sys.executable, "-m", __spec__.name, "--measure", program]
    for group in ({"cephfs"} & filesystems, filesystems - {"cephfs"}):  # The second group is mounted in a guest.
        if group:
            subprocess.run([ROOT / "hack/with-storage.sh", ",".join(sorted(group)), *command], check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filesystems", nargs="*", metavar="FILESYSTEM", help=f"any of {', '.join(TITLES)}")
    parser.add_argument("--checkout-only", action="store_true", help="leave out the last release")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(options.measure)
        return
    filesystems = set(options.filesystems or TITLES)
    if unknown := filesystems - set(TITLES):
        parser.error(f"there are no request counters for {', '.join(sorted(unknown))}")
    os.chdir(ROOT)
    heading("Metadata requests for each deleted file", "Storage", "Program", "Requests", "By operation")
    measure_beside_storage(filesystems, CHECKOUT, ROOT)
    if not options.checkout_only:
        last = released_versions()[-1]
        with tempfile.TemporaryDirectory() as folder:
            measure_beside_storage(filesystems, last, unpack_release(last, Path(folder)))


if __name__ == "__main__":
    main()
