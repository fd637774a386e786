"""What a purge takes, on real folders. Sizes are in blocks."""

import os
import re

import pytest

from tests.builders import day, from_now, lot, pin
from tests.unit.folder import BLOCK, blocks, sized

EXPIRED = (from_now(days=-9), from_now(days=-1), 0)
DUE = (from_now(days=-9), from_now(days=-2), from_now(days=-1))


def owning(name, *parents, dedicated=0, opportunistic=None, **more):
    quota = {"dedicated": blocks(dedicated), "opportunistic": opportunistic and blocks(opportunistic)}
    return lot(name, *parents, **{"paths": [f"/{name}"], **quota, **more})


def test_below_the_high_mark_nothing_goes_and_at_it_the_purge_stops_at_the_low_one(folder):
    folder.govern(sized(100))
    files = folder.fill("/a", 89)
    assert folder.purge() == {}
    folder.write("/a/last", age=1000)
    assert folder.purge() == {"default": 10}
    assert folder.files() == {*sorted(files)[10:], "/a/last"}


def test_the_lot_furthest_over_gives_until_it_is_level_with_the_next(folder):
    folder.govern(sized(100, high=100, low=50), owning("a", dedicated=10), owning("b", dedicated=10))
    folder.fill("/a", 70), folder.fill("/b", 30)
    assert folder.purge("--dry-run") == {"a": 45, "b": 5}
    assert len(folder.files()) == 100
    assert folder.purge() == {"a": 45, "b": 5}


def test_stages_never_count_the_same_excess_twice(folder):  # xrootd-lotman 0.0.2
    folder.govern(sized(30, low=0), owning("a", dedicated=10, opportunistic=10))
    folder.fill("/a", 30)
    answer = folder.answer("purge", code=3)
    assert {stage: gave["freedObjects"] for stage, gave in answer["lots"]["a"]["stages"].items()} == {
        "OverOpportunistic": 10,
        "OverDedicated": 10,
    }
    assert (answer["shortfallBytes"], len(folder.files())) == (blocks(10), 10)


def test_only_within_dedicated_takes_guaranteed_files_and_it_comes_last(folder):
    folder.govern(sized(20, low=10, purge={"order": ["OverDedicated", "WithinDedicated"]}), owning("a", dedicated=16))
    folder.fill("/a", 16, age=9000), folder.fill("/junk", 4)
    assert folder.purge() == {"default": 4, "a": 6}


def test_the_order_of_the_stages_is_the_policys(folder):
    lots = owning("old", dedicated=9, life=EXPIRED), owning("over", dedicated=1)
    folder.fill("/old", 5), folder.fill("/over", 5)
    for order, giver in ((["Expired", "OverDedicated"], "old"), (["OverDedicated", "Expired"], "over")):
        folder.govern(sized(10, low=7, purge={"order": order}), *lots)
        assert folder.purge("--dry-run") == {giver: 3}


def test_a_lot_under_a_parent_that_is_within_its_share_gives_last(folder):
    family = owning("parent", dedicated=50), owning("child", "parent", dedicated=5)
    folder.fill("/child", 40), folder.fill("/stranger", 10)
    folder.govern(sized(50, low=42), *family)
    assert folder.purge("--dry-run") == {"default": 8}
    folder.govern(sized(50, low=35), *family)
    assert folder.purge() == {"default": 10, "child": 5}


def test_a_parent_keeps_what_its_children_do_not_use_of_their_shares(folder):
    children = owning("modest", "parent", dedicated=10), owning("greedy", "parent", dedicated=5)
    folder.govern(sized(50, low=0), owning("parent", dedicated=20), *children)
    folder.fill("/parent", 20), folder.fill("/modest", 3), folder.fill("/greedy", 27)
    folder.purge(code=3)
    assert folder.usage() == {"parent": (12, 12), "modest": (3, 3), "greedy": (5, 5)}


def test_only_the_lot_over_its_object_limit_gives(folder):  # JuiceFS 5478
    crumbs = owning("crumbs", dedicated=100, objects=10), owning("pooled", "crumbs", dedicated=50)
    folder.govern(sized(60, low=30), *crumbs, owning("calm", dedicated=20))
    folder.fill("/crumbs", 4), folder.fill("/pooled", 36), folder.fill("/calm", 20, age=9000)
    assert folder.purge() == {"pooled": 30}


def test_limits_are_enforced_without_pressure_only_on_request(folder):
    lots = (
        owning("big", dedicated=2, opportunistic=2),
        owning("many", dedicated=99, objects=3),
        owning("old", life=EXPIRED),
    )
    for name in ("big", "many", "old"):
        folder.fill(f"/{name}", 6)
    folder.govern(sized(100), *lots)
    assert folder.purge() == {}
    folder.govern(sized(100, purge={"enforceLimits": True}), *lots)
    assert folder.purge() == {"big": 2, "many": 3}


def test_a_lot_is_emptied_once_at_its_deletion_time(folder):
    folder.govern(sized(100), owning("top", dedicated=50, paths=["/"]), owning("a", "top", dedicated=9, life=(0, 1, 2)))
    folder.fill("/a/deep/er", 3)
    assert folder.purge("--at", day(1).isoformat()) == {}
    assert folder.purge("--at", day(2).isoformat()) == {"a": 3}
    assert os.listdir(folder.root / "a") == [], "emptied folders go, and the lot's own stays"
    later = folder.fill("/a", 2)
    assert folder.purge("--at", day(3).isoformat()) == {}
    assert folder.files() == later


def test_a_renewal_inherits_the_files(folder):
    folder.govern(sized(100), lot("old", paths=["/a"], life=DUE), lot("new", paths=["/a"], life=(DUE[1], 0)))
    folder.fill("/a", 3)
    assert (folder.purge(), folder.usage()) == ({}, {"new": (3, 3)})


def test_the_later_of_reading_and_writing_counts_as_use(folder):
    folder.govern(sized(3, low=2))
    read, _, _ = (folder.write(name, age=age) for name, age in (("read", 9000), ("oldest", 8000), ("newest", 7000)))
    os.utime(read, (read.stat().st_mtime + 5000, read.stat().st_mtime))
    folder.purge()
    assert folder.files() == {"/read", "/newest"}


def test_what_is_shielded_stays_and_the_shortfall_names_it(folder):  # Kubernetes 71869
    keep = ["*.db", "/conf/**/x", "index"]
    folder.govern(sized(9, low=0, purge={"keep": keep}), pin("work", "/pinned", files=[{"path": "/one"}]))
    shielded = {"/a/b.db", "/conf/x", "/conf/a/b/x", "/deep/index/f", "/lost+found/1", "/pinned/sub/f", "/one"}
    for path in (*shielded, "/pinned2", "/a/conf/x"):
        folder.write(path)
    folder.write("/young", age=60)
    answer = folder.answer("purge", code=3)
    assert folder.files() == shielded | {"/young"}
    assert answer["shortfallBytes"] == blocks(7)  # The filesystem's own folder is not counted.
    told = "16Ki in files matching purge.keep; 8Ki in files pinned or locked; 4Ki in files younger than purge.minAge"
    assert answer["runs"][0]["holding"] == told
    kinds = {path: folder.answer("why", path)["protections"][0]["kind"] for path in ("/a/b.db", "/one", "/young")}
    assert kinds == {"/a/b.db": "Keep", "/one": "Pin", "/young": "MinAge"}
    assert folder.answer("scan")["lots"]["default"]["self"]["bytesBeingWritten"] == BLOCK


def test_a_pin_ends_with_its_ttl_and_with_its_lot(folder):
    ended = pin("ended", "/x", ttl="1h")
    ended["metadata"]["creationTimestamp"] = from_now(hours=-2).isoformat()
    folder.govern(sized(2, low=0), owning("due", life=DUE), ended, pin("wide", "/due"))
    folder.write("/x"), folder.write("/due/f")
    assert folder.purge() == {"default": 1, "due": 1}


def test_a_date_far_ahead_does_not_keep_a_file_for_ever(folder):
    folder.govern(sized(1, low=0, purge={"minAge": "0s"}))
    folder.write("/forged", age=-10 * 365 * 86400)
    assert folder.purge() == {"default": 1}


@pytest.mark.parametrize("setting", ["dryRun", "suspend"])
def test_the_policy_can_hold_a_purge_back(folder, setting):
    folder.govern(sized(4, low=1, purge={setting: True}))
    files = folder.fill("/a", 4)
    assert folder.purge() == ({"default": 3} if setting == "dryRun" else {})
    assert folder.files() == files


def test_a_trailing_slash_and_a_longer_name(folder):  # Pelican 2434
    folder.govern(sized(9), lot("a", paths=["/a/", "/named.txt"]), lot("flat", paths=["/flat/*"]))
    for path in ("/a/x", "/ab/x", "/named.txt", "/flat/x", "/flat/below/x"):
        folder.write(path)
    assert folder.usage() == {"a": (2, 2), "flat": (1, 1), "default": (2, 2)}


def test_bytes_are_allocated_blocks(folder):  # bazel-remote 636
    folder.govern(sized(9), lot("tiny", paths=["/tiny"]), lot("sparse", paths=["/sparse"]))
    folder.write("/tiny").write_bytes(b"x")
    os.truncate(folder.write("/sparse"), 2**30)
    assert folder.usage() == {"tiny": (1, 1), "sparse": (1, 1)}


def test_hard_links_count_once_and_go_together_or_stay(folder):
    folder.govern(sized(10, low=0), owning("b", dedicated=9), owning("a"))
    os.link(folder.write("/a/first", 4), folder.root / "a/second")
    os.link(folder.write("/b/kept", 6), folder.root / "a/shared")
    assert sum(size for size, _ in folder.usage().values()) == 10
    answer = folder.answer("purge", code=3)
    assert (answer["freedBytes"], answer["shortfallBytes"]) == (blocks(4), blocks(6))
    assert folder.files() == {"/a/shared", "/b/kept"}
    assert answer["runs"][0]["holding"] == "24Ki in files with a hard link that has to stay"


def test_evict_why_and_history(folder):
    folder.govern(sized(100), owning("a", dedicated=50), owning("b", "a", paths=["/a/b"]), pin("work", "/a/x/001"))
    folder.fill("/a/x", 2), folder.fill("/a/xy", 1), folder.fill("/a/b", 1)
    assert folder.answer("evict", "/a/x", "--dry-run")["freedBytes"] == BLOCK
    assert len(folder.files()) == 4
    folder.answer("evict", "/a/x")
    assert folder.files() == {"/a/x/001", "/a/xy/000", "/a/b/000"}
    run = folder.answer("evict", "--lot", "a")["runs"][0]["run"]
    assert folder.files() == {"/a/x/001", "/a/b/000"}
    assert re.search(
        rf"/a/xy/000 was deleted at .* \(run {run}\)\n  lot a, 4Ki, stage Evicted", folder.cli("why", "/a//xy/000").out
    )
    assert [file["path"] for file in folder.answer("history", "--run", run)["files"]] == ["/a/xy/000"]
    assert "no purge on record deleted it" in folder.cli("why", "/never").out
    assert "b has nothing dedicated" in folder.cli("why", "/a/b/000").out
    assert [sample["objects"] for sample in folder.answer("history", "--lot", "a")["samples"]] == [1, 2, 3]


def test_misleading_set_ups_are_named_and_delete_nothing(folder):  # XRootD 871, 264
    files = folder.fill("/a", 4)
    folder.govern(sized(4, high=2, low=3))
    assert "spec.watermarks.low: it is not below high" in folder.cli("purge").err
    folder.govern(sized(4, low=4))
    assert "make low less than high" in folder.cli("purge").err
    folder.govern(sized(4, volumes={"subPath": "absent"}))
    assert "correct spec.volumes.subPath" in folder.cli("scan").err
    folder.govern(sized(4), lot("broken", "nobody", paths=["/a"], dedicated="1Gi"))
    assert folder.cli("purge").code == 1
    assert folder.files() == files
    folder.govern(sized(4))
    folder.root = folder.root / "not-mounted"
    assert "check that the volume is mounted" in folder.cli("purge").err


def test_only_the_sub_path_is_the_caches(folder):
    folder.govern(sized(2, low=0, volumes={"subPath": "inner/"}), lot("a", paths=["/a"]))
    folder.fill("/inner/a", 2), folder.write("/outer")
    assert (folder.purge(), folder.files()) == ({"a": 2}, {"/outer"})
