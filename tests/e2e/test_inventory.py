"""The inventory across volumes."""

from tests.builders import MI, eventually, lot, pin
from tests.e2e.space import pod_spec, quick_policy

BOTH = {"claimNames": ["cache-0", "cache-1"]}
INVENTORY = {"enabled": True}

MEDDLE = """
import os
os.chdir("/cache/data")
open("added", "w").write("new")
os.remove("000000")
os.truncate("000001", 5)
before = os.stat("000002")
open("000002", "r+").write("rot")
os.utime("000002", ns=(before.st_atime_ns, before.st_mtime_ns))
"""


def test_validate_finds_what_changed_behind_its_back(space):
    space.cache()
    space.fill("/data", 4)
    space.apply(quick_policy(inventory=INVENTORY))
    space.expect("LotPolicy", "cache")
    assert "the files match the inventory" in space.lotkeeper("validate", "--checksums").stdout
    space.python(MEDDLE)
    found = {each["path"]: each["kind"] for each in space.as_json("validate", "--checksums", check=False)["findings"]}
    assert found == {
        "/data/added": "unknown",
        "/data/000000": "missing",
        "/data/000001": "resized",
        "/data/000002": "corrupt",
    }
    assert "removed 1 corrupt file" in space.lotkeeper("validate", "--checksums", "--repair").stdout
    assert space.files() == {"/data/added", "/data/000001", "/data/000003"}
    assert space.as_json("du", "/data")["objects"] == 3
    assert space.ask("/why", path="/data/000002")["deletions"][0]["stage"] == "Corrupt"


def test_two_volumes_purging_at_once_keep_one_copy(space):
    for claim in BOTH["claimNames"]:
        space.cache(claim)
        files = space.fill("/data", 10, pod=claim)
    data = lot("data", paths=["/data"], dedicated="10Mi", counting="Unique")
    settings = {"volumes": BOTH | {"capacity": "10Mi"}, "inventory": INVENTORY, "watermarks": {"low": "20%"}}
    space.settle(quick_policy(purge={"suspend": True}, **settings), data)
    eventually(lambda: space.status("Lot", "data")["used"] == "10Mi")
    eventually(lambda: all(copy["checksum"] for path in files for copy in space.ask("/locate", path=path)["copies"]))
    assert [copy["volume"] for copy in space.as_json("locate", "/data/000003")["copies"]] == BOTH["claimNames"]

    space.apply(quick_policy(**settings))
    first, second = eventually(lambda: len(ended := [p for p in space.purges() if p["endTime"]]) >= 2 and ended[:2])
    assert first["startTime"] == second["startTime"]
    assert sorted(purge["lots"]["data"]["stages"]["Spare"]["freedBytes"] for purge in (first, second)) == [
        2 * MI,
        8 * MI,
    ]
    assert space.files("cache-0") ^ space.files("cache-1") == files


def test_a_file_is_fetched_from_another_volumes_own_endpoint(space):
    space.cache()
    space.claim("cache-1")
    server = pod_spec(["sh", "-c", "cd /cache && echo shared >file && exec python3 -m http.server 8000"], "cache-1")
    peer = f"http://{space.start_pod('cache-1', server)['status']['podIP']}:8000"
    copy = pin("copy", volume="cache-0", files=[{"path": "/file", "source": f"{peer}/file"}])
    space.apply(quick_policy(volumes=BOTH, inventory=INVENTORY, allowedSources=[peer]), copy)
    space.expect("LotPin", "copy")
    assert space.python("print(open('/cache/file').read(), end='')") == "shared\n"
    eventually(lambda: len(space.ask("/locate", path="/file")["copies"]) == 2)
