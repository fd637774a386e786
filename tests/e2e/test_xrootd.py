"""The XRootD example's chart, on both workers."""

from concurrent.futures import ThreadPoolExecutor

import yaml

from tests.builders import MI, ROOT, eventually, lot
from tests.e2e import cluster
from tests.e2e.nodes import WORKERS, on_kind
from tests.e2e.servers import XROOTD_IMAGE, XROOTD_USER, xrootd_spec
from tests.e2e.space import OFFERED

ORIGIN = """
mkdir -p /tmp/files/kept /tmp/files/junk
for n in $(seq 0 5); do head -c 1M /dev/urandom >/tmp/files/kept/$n; done
for n in $(seq 10 29); do head -c 1M /dev/urandom >/tmp/files/junk/$n; done
"""
# Compares each file, through each replica, with the origin's.
READ = """
for path in "$@"; do
  for replica in 0 1; do xrdcp --silent "root://xcache-$replica.xcache/$path" - | cmp - "/tmp/files$path"; done
done
"""
KEEP_READING = 'until [ -e /tmp/stop ]; do sh -ec "$0" sh "$@"; echo read; done'


@on_kind
def test_real_caches_are_purged_while_they_serve(space):
    def at_the_origin(*script):
        return space.kubectl("exec", "origin", "--", "sh", "-ec", *script).stdout

    def inodes_of_kept_files():
        listing = ["ls", "-iL", "/cache/namespace/kept"]
        return [space.kubectl("exec", f"xcache-{replica}", "--", *listing).stdout for replica in (0, 1)]

    origin = space.start_pod("origin", xrootd_spec(ORIGIN))["status"]["podIP"]
    for replica in (0, 1):
        space.offer_volume(claim := f"cache-xcache-{replica}", 256)
        node, folder = space.folders[claim]
        node.run("chown", XROOTD_USER, folder)  # the kubelet applies no fsGroup to a folder that is a mount
    policy = {"watermarks": {"high": "25Mi", "low": "15Mi"}, "purge": {"grace": "1s", "minAge": "0s"}}
    values = {"image": XROOTD_IMAGE, "origin": f"{origin}:1094", "size": "256Mi", "policy": policy, "sampleLots": False}
    values["storageClassName"] = OFFERED
    install = ["helm", "install", "xcache", ROOT / "examples/xrootd", "-n", space.name, "-f", "-"]
    assert "PodSecurity" not in cluster.run(*install, given=yaml.safe_dump(values)).stderr
    space.settle(lot("kept", paths=["/kept"], dedicated="13Mi", policy="xcache"))
    space.kubectl("rollout", "status", "statefulset/xcache", "--timeout=120s")
    placed = space.kubectl("get", "pods", "-l", "app=xcache", "-o", "jsonpath={..nodeName}").stdout.split()
    assert placed == [worker.name for worker in WORKERS]
    space.expect("LotPolicy", "xcache")

    kept, junk = [f"/kept/{n}" for n in range(6)], [f"/junk/{n}" for n in range(10, 30)]
    eventually(lambda: len(at_the_origin("getent hosts xcache-0.xcache xcache-1.xcache || true").splitlines()) == 2)
    at_the_origin(READ, "sh", *kept, *junk)  # so the guaranteed files are the least recently used
    inodes = inodes_of_kept_files()
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(at_the_origin, KEEP_READING, READ, junk[0], junk[-1])
        try:
            space.ask("/runs", {"action": "scan"}, policy="xcache")
            purges = eventually(
                lambda: len(done := [p for p in space.purges("xcache") if p["freedObjects"]]) > 1 and done
            )
        finally:
            at_the_origin("touch /tmp/stop")
    assert reading.result().count("read") > 1

    assert {purge["volume"] for purge in purges} == {"cache-xcache-0", "cache-xcache-1"}
    assert all(purge["freedBytes"] >= 10 * MI and list(purge["lots"]) == ["default"] for purge in purges)
    assert inodes_of_kept_files() == inodes
    at_the_origin(READ, "sh", *kept, *junk)
