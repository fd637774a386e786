"""A real CephFS for the workers, each of which has a ceph-fuse client of its own.

The servers and the clients run in the namespaces of hack/with-storage.sh. Each client's mount is attached to its
worker, as a CSI driver would do it, so the nodes need neither Ceph's programs nor a route to its servers.
"""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

from tests.builders import MI, ROOT, require
from tests.e2e import nodes
from tests.e2e.cluster import USER, run

# The clients mount a folder with a quota, as ceph-csi's do, so that df shows the size of the volume.
_SERVE = """
folder=$LOTKEEPER_TEST_STORAGE/cephfs/a/volume
install -d -o "$1" -g "$1" "$folder"
python3 -c 'import os, sys; os.setxattr(sys.argv[1], "ceph.quota.max_bytes", sys.argv[2].encode())' "$folder" "$2"
for node in "${@:3}"; do hack/storage/cephfs.sh mount "/run/$node" -r /volume; done
echo ready
read -r _ || true
"""


@contextmanager
def mounted_on_the_workers(space, mebibytes):
    """Start CephFS, and yield the folder at which every worker has a volume of that size."""
    require(os.geteuid() == 0 and shutil.which("ceph-fuse"), "root on Linux, and Ceph")
    names = [worker.name for worker in nodes.WORKERS]
    command = ["hack/with-storage.sh", "cephfs", "bash", "-ec", _SERVE, "bash", str(USER), str(mebibytes * MI), *names]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as ceph:
        assert ceph.stdout.readline() == "ready\n", "CephFS did not start"
        for worker in nodes.WORKERS:
            folder = worker.make_folder(f"{space.name}-cephfs")
            space.folders[f"CephFS on {worker.name}"] = worker, folder
            node = run("docker", "inspect", "--format={{.State.Pid}}", worker.name).stdout.strip()
            run(sys.executable, ROOT / "hack/storage/attach_mount.py", ceph.pid, f"/run/{worker.name}", node, folder)
        yield folder
