"""Copies between ReadWriteOnce claims on different nodes."""

import json
from collections import Counter

import pytest

from tests.builders import MI, eventually, lot
from tests.e2e import cluster, nodes
from tests.e2e.nodes import on_kind
from tests.e2e.space import quick_policy

pytestmark = on_kind

TWO, THREE = ["cache-0", "cache-1"], ["cache-0", "cache-1", "cache-2"]

ROT = """
import os, sys
before = os.stat(sys.argv[1])
open(sys.argv[1], "r+").write("rot")
os.utime(sys.argv[1], ns=(before.st_atime_ns, before.st_mtime_ns))
"""
REWRITE = """
import os, sys, time
for path in sys.argv[1:]:
    with open(path, "r+") as file:
        file.write("new")
    os.utime(path, (time.time() - 60,) * 2)
"""
FIRST_LETTERS = "import glob, sys; print(*sorted({open(path).read(3) for path in glob.glob(sys.argv[1])}))"
# In the operator's pod: gives the copy run a token that the test knows, and tells where its sender is.
BECOME_THE_RECEIVER = """
import hashlib, json, os, sys
from sqlalchemy import text
from lotkeeper.store.database import Database
with Database(os.environ.get("LOTKEEPER_DATABASE_URL")).write() as session:
    own = {"copy": int(sys.argv[1]), "send": int(sys.argv[2]), "digest": hashlib.sha256(b"known").hexdigest()}
    session.execute(text("UPDATE runs SET token_digest = :digest WHERE id = :copy"), own)
    its_volume = "(SELECT volume_id FROM runs WHERE id = :copy)"
    task = text(f"SELECT max(id) FROM copy_tasks WHERE state = :state AND volume_id = {its_volume}")
    listed, unlisted = (session.scalar(task, own | {"state": state}) for state in ("Copying", "Queued"))
    sender = session.scalar(text("SELECT CAST(sender AS TEXT) FROM runs WHERE id = :send"), own)
    print(json.dumps([json.loads(sender), listed, unlisted]))
"""
ASK_THE_SENDER = """
import json, sys
from lotkeeper.protocol import CopyOrder, SenderAddress
from lotkeeper.volume.copying.sources import CopyFailed, RemoteSource
address, listed, unlisted = json.loads(sys.argv[1])
for token, number in (("known", listed), ("another", listed), ("known", unlisted)):
    try:
        messages = RemoteSource("", SenderAddress(*address), token).read(CopyOrder(number, "", None, None), 0)
        print(sum(len(message) for message in messages if isinstance(message, bytes)))
    except CopyFailed as failure:
        print(failure)
"""


def copying(claims, capacity="60Mi", **spec):
    volumes = {"claimNames": claims, "capacity": capacity}
    return quick_policy(volumes=volumes, purge={"minAge": "0s"}, inventory={"enabled": True}, **spec)


def mirrored(dedicated="50Mi", **copies):
    return lot("a", paths=["/a"], dedicated=dedicated, copies={"min": 2, **copies})


def await_replicated(space):
    space.kubectl("wait", "lot/a", "--for=condition=Replicated", "--timeout=120s")


def test_files_reach_a_second_volume_and_are_restored_from_a_sound_copy(space):
    for claim in TWO:
        space.cache(claim)
    files = space.fill("/a", 3) | space.fill("/a/other", 1, pod="cache-1")
    space.settle(copying(TWO), mirrored())
    await_replicated(space)
    assert space.files() == space.files("cache-1") == files
    assert "each file has the copies" in space.lotkeeper("copies", "a").stdout

    space.python("import os; os.remove('/cache/a/000000')")
    space.python(ROT, "/cache/a/000001", pod="cache-1")
    (finding,) = space.as_json("validate", "--checksums", "--volume", "cache-1", check=False)["findings"]
    assert (finding["path"], finding["kind"]) == ("/a/000001", "corrupt")
    assert "/a/000001: the copy on cache-1 is corrupt" in space.expect("Lot", "a", "Replicated", "False", "Corrupt")
    told = space.lotkeeper("copies", check=False)
    assert (told.returncode, "/a/000001  Corrupt" in told.stdout) == (1, True)
    assert "/a/000001</td><td>Corrupt" in space.lotkeeper("report", "-o", "-").stdout
    assert "fix: run `lotkeeper validate --checksums --repair`" in space.lotkeeper("doctor", check=False).stdout
    series = f'lotkeeper_short_files{{namespace="{space.name}",policy="cache",reason="Corrupt"}} 1.0'
    assert series in cluster.metrics(cluster.leader())
    space.lotkeeper("validate", "--checksums", "--repair")
    eventually(lambda: space.files() == files and space.python(FIRST_LETTERS, "/cache/a/0*", pod="cache-1") == "xxx\n")
    await_replicated(space)

    space.kubectl("exec", "cache-0", "--", "find", "/cache", "-mindepth", "1", "-delete")
    space.cache("cache-2")
    space.settle(copying(THREE), mirrored(min="all"))
    eventually(lambda: space.files() == space.files("cache-2") == files)
    await_replicated(space)
    space.expect("LotPolicy", "cache")


def test_changes_reach_a_volume_that_was_away_and_popular_copies_go_first(space):
    for claim in TWO:
        space.cache(claim)
    space.fill("/a", 2), space.fill("/hot", 1)
    popular = lot("hot", paths=["/hot"], dedicated="1Mi", copies={"max": 2})
    space.settle(copying(TWO, "10Mi"), mirrored("4Mi"), popular)
    await_replicated(space)

    space.apply(copying(TWO[:1], "10Mi"))
    space.expect("Lot", "a", "Replicated", "False", "TooFewVolumes")
    space.python(REWRITE, "/cache/a/000000")
    space.lotkeeper("evict", "/a/000001")
    space.ask("/volumes/cache-0/reports", {"id": "1", "files": [{"path": "/hot/000000", "event": "read"}] * 9})
    space.apply(copying(TWO, "10Mi"))
    eventually(lambda: space.files("cache-1") == {"/a/000000", "/hot/000000"})
    await_replicated(space)
    assert (space.python(FIRST_LETTERS, "/cache/a/*", pod="cache-1"), len(space.files())) == ("new\n", 2)
    assert [each["stage"] for each in space.ask("/why", path="/a/000000")["deletions"]] == ["Superseded"]

    junk = space.fill("/junk", 7, age=9000, pod="cache-1")
    space.scan(volume="cache-1")
    eventually(lambda: space.status()["lastPurge"]["volume"] == "cache-1")
    assert space.files("cache-1") == {"/a/000000", *junk}
    assert space.status()["lastPurge"]["summary"] == "hot 1Mi in 1 file (Spare)"


def test_two_claims_on_one_folder_are_not_two_copies(space):
    folder = space.shared_cache()
    space.create_volume("cache-1", {"hostPath": {"path": f"/shared/{folder.name}", "type": "Directory"}})
    space.create_claim("cache-1")
    files = space.fill("/a", 9)
    space.settle(copying(TWO, "10Mi"), lot("a", paths=["/a"], dedicated="9Mi", counting="Unique", copies={"min": 1}))
    assert "holds the same files as" in space.expect("LotPolicy", "cache", "Ready", "False", "SameVolume")
    space.expect("LotPolicy", "cache", "PurgeShortfall")
    space.apply(mirrored())
    space.expect("Lot", "a", "Replicated", "False", "TooFewVolumes")
    assert space.files() == files


def test_a_sender_serves_one_token_its_listed_files_and_a_rewrite_meanwhile_is_not_lost(space):
    space.quirky_cache("-delay", "20ms", node=nodes.WORKERS[0])  # so that the copy takes a while
    space.cache("cache-1")
    space.settle(copying(TWO, sources={"connections": 1}), mirrored())
    await_replicated(space)
    files = space.fill("/a", 1010, size=10, pod="cache-1")  # more than a batch
    space.scan(volume="cache-1")
    eventually(lambda: any(task["state"] == "Copying" for task in space.ask("/copies")["tasks"]))
    (receiver,), (sender,) = space.job_pods("copy"), space.job_pods("send")
    assert sender["spec"]["nodeName"] != receiver["spec"]["nodeName"]
    assert sender["spec"]["containers"][0]["volumeMounts"][0] == {
        "name": "cache",
        "mountPath": "/volume",
        "readOnly": True,
    }
    with nodes.frozen(receiver):
        runs = [pod["metadata"]["name"].split("-")[3] for pod in (receiver, sender)]
        in_the_operator = ("exec", "-n", cluster.HOME, cluster.leader(), "--", "python3", "-c")
        told = cluster.kubectl(*in_the_operator, BECOME_THE_RECEIVER, *runs).stdout
        assert all(json.loads(told))
        refused = "the sender has no such file for this token"
        assert space.python(ASK_THE_SENDER, told, pod="cache-1").splitlines() == ["10", refused, refused]
        space.python(REWRITE, *(f"/cache{path}" for path in files), pod="cache-1")
        space.kubectl("exec", "cache-1", "--", "sh", "-c", "rm /cache/a/000[1-9]?? /cache/a/001???")
    eventually(lambda: space.python(FIRST_LETTERS, "/cache/a/0000*", pod="source") == "new\n", 120)
    await_replicated(space)
    assert space.python(FIRST_LETTERS, "/cache/a/0000*", pod="cache-1") == "new\n"


@pytest.mark.disruptive
def test_three_volumes_purge_at_once_while_a_job_and_a_node_die(space):
    alive, doomed = nodes.workers_by_role()
    for claim, node in zip(THREE, (doomed, alive, alive), strict=True):
        space.cache(claim, node=node, own_filesystem=False)
        files = space.fill("/a", 300, size=4096, pod=claim)
    folders = {claim: space.folders[claim] for claim in THREE}
    for node, folder in folders.values():  # the quirks lie over each folder, so that a restart shows the same files
        node.shell('mkdir "$1.source"; mount --bind "$1" "$1.source"; mount --make-private "$1.source"', folder)
        node.mount_quirkfs(f"{folder}.source", folder, "-unlink-delay", "60ms")

    def copies(claims=THREE, suffix=".source"):
        listed = (node.run("find", f"{folder}{suffix}/a", "-type", "f") for node, folder in map(folders.get, claims))
        return Counter(path[path.rindex("/a/") :] for text in listed for path in text.split())

    unique = lot("a", paths=["/a"], dedicated=600 * 4096, counting="Unique", copies={"min": 2})
    watermarks = {"high": "3Mi", "low": "1700Ki"}
    space.settle(copying(THREE, watermarks=watermarks), unique, lot("b", paths=["/b"], dedicated="50Mi"))
    await_replicated(space)
    for claim in THREE:
        space.fill("/b", 1, size=MI, pod=claim)  # so that each could give about half of its copies
    space.ask("/runs", {"action": "purge", "now": True})
    eventually(lambda: len(space.job_pods("purge")) == 3 and copies().total() < 890)
    (victim,) = [pod for pod in space.job_pods("purge") if pod["metadata"]["name"].startswith("cache-1")]
    space.kubectl("delete", "pod", victim["metadata"]["name"], "--grace-period=0", "--force")
    eventually(lambda: copies(THREE[:1]).total() < 290, 120)
    assert min(copies().values()) == 2
    with doomed.dead():
        eventually(lambda: doomed.name in space.expect("LotPolicy", "cache", status="False", reason="NodeLost"))
        # What only the lost volume made up the number for is copied again.
        eventually(lambda: copies(THREE[1:]) == dict.fromkeys(files, 2), 180)
    eventually(lambda: not space.job_pods("purge") and space.expect("LotPolicy", "cache"), 180)
    await_replicated(space)
    assert min((copies(THREE[1:]) + copies(THREE[:1], ""))[path] for path in files) >= 2
    taken = [deleted for purge in space.purges() for deleted in space.ask(f"/runs/{purge['run']}/files")["files"]]
    assert {deleted["stage"] for deleted in taken} == {"Spare"}
