"""The filesystems that hack/with-storage.sh has mounted, and the request counters of their servers."""

import json
import os
import socket
from collections import Counter
from pathlib import Path

MOUNTS = Path(folder) if (folder := os.environ.get("LOTKEEPER_TEST_STORAGE")) else None
CEPHFS = ("cephfs", "kcephfs")
NFS = ("nfs3", "nfs4")
SHARED = (*CEPHFS, *NFS, "glusterfs")

_MDS_COUNTERS = ("10.79.0.1", 16790)  # See hack/storage/cephfs.sh.


def mounted():
    """Return the names of the filesystems that are available to this process."""
    return sorted(os.listdir(MOUNTS)) if MOUNTS else []


def mds_requests():
    """Return how many requests CephFS's metadata server has answered, by operation."""
    with socket.create_connection(_MDS_COUNTERS) as connection, connection.makefile() as answer:
        counters = json.load(answer)["mds_server"]
    requests = {name: value for name, value in counters.items() if name.startswith("req_")}
    return Counter({name.split("_")[1]: value["avgcount"] for name, value in requests.items()})


def nfsd_counters():
    """Return the lines of the NFS server's statistics, each as the list of counters that follows its length."""
    lines = map(str.split, Path("/proc/net/rpc/nfsd").read_text().splitlines())
    return {name: list(map(int, values[1:])) for name, *values in lines if name.startswith("proc")}
